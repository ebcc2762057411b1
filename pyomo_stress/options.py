"""The choices that the functions, the command line and study files all offer. The first of each is the default."""

from typing import Literal

QLimits = bool | Literal["matpower"]

NETWORKS = ("effective", "lossless")
OBJECTIVES = ("stress", "excess", "margin", "losses")
DISPATCH_METHODS = ("linear", "nonconvex", "ac")
PLACEMENT_METHODS = ("exact", "reweighted", "milp", "ac")
CONTROLS = ("set_points", "taps", "shunts")
GAP = 1e-4
ALGORITHMS = ("accelerated", "dual-ascent", "droop")
PLANTS = ("ac", "decoupled", "linear")
SHARPNESS = 20.0
EPSILON = 1.0
