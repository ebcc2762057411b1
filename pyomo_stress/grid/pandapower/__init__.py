"""pandapower nets: their files, their checks, and the Grid they describe. Importing pandapower takes seconds."""
