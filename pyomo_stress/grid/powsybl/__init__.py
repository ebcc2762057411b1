"""CGMES, IIDM and UCTE files, through pypowsybl, which is an optional extra."""
