"""Choosing sites on the AC model, for any objective."""
