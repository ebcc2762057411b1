"""MATPOWER cases: their files, their checks, and the Grid they describe."""
