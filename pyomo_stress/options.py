"""The choices that the functions, the command line and study files all offer. The first of each is the default."""

NETWORKS = ("effective", "lossless")
OBJECTIVES = ("stress", "excess")
DISPATCH_METHODS = ("linear", "nonconvex", "ac")
PLACEMENT_METHODS = ("exact", "reweighted", "milp")
GAP = 1e-4
ALGORITHMS = ("accelerated", "dual-ascent")
PLANTS = ("ac", "decoupled", "linear")
SHARPNESS = 20.0
EPSILON = 1.0
