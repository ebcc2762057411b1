"""Setting given devices and controls on the AC model: solve, round, solve again, verify."""
