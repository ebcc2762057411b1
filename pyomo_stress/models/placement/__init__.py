"""Choosing sites and sizes: the blocks that the decoupled and the AC models share, and the master problem."""
