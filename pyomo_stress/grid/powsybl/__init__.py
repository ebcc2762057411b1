"""PSS/E and CGMES files, through pypowsybl, which is an optional extra."""
