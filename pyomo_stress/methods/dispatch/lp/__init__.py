"""The linear problem, solved as a sequence of warm LPs."""
