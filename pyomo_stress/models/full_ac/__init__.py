"""The models on the full AC equations."""
