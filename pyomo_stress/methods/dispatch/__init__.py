"""Setting the devices at given sites: on the linear, the nonconvex or the AC equations."""
