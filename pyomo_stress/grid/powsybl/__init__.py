"""CGMES, IIDM, UCTE and IEEE CDF files, through pypowsybl, which is an optional extra."""
