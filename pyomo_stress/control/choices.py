"""The controller's own choices and defaults, which the command line reads without NumPy. The first is the default."""

MEASURES = ("injection", "voltage")
AGENTS = ("all", "devices")
SUGGESTED = "suggested"  # in place of a list of sensors
NEIGHBOURS = 6
DEAD_BAND = 0.25  # of a bank's step
SWITCH_DELAY = 5  # controller steps
DROOP_CURVE = (0.92, 0.98, 1.02, 1.08)  # p.u.: the default of IEEE 1547-2018 for its category B
