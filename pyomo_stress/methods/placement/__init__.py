"""Choosing the sites."""
