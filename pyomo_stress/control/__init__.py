"""The distributed feedback controller: its agents, the plants that they act on, and the closed loop."""
