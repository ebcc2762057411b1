"""What a grid or a plan is like: its weak buses and its distance to collapse."""
