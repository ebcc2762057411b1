"""What is asked of a grid: its band, the candidate sites, and the operating states that a plan must serve."""
