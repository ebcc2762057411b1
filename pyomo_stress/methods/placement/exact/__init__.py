"""Placement on the linear model, with a proof."""
