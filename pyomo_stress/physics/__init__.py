"""Power flow equations and what follows from them. Nothing here optimises."""
