"""How large an input may be. The largest public cases have 82,000 buses and files of 27 MB."""

GRID_BYTES = 512 * 2**20  # a grid file, and what a compressed one unpacks to
TABLE_BYTES = 64 * 2**20
TABLE_CELLS = 20_000_000
TABLE_COLUMNS = 1_000  # of one of a net's tables
NET_TABLES = 500  # in a pandapower file, which has about 100
SPARSENESS = 10  # the cells of a table in a pandapower file, for each one that is written
SCENARIOS = 20_000  # two years, hour by hour
SCENARIO_BUSES = 20_000_000  # scenarios times buses
STATES = 1_000_000  # scenarios times outages
BUSES = 1_000_000
NESTING = 40  # brackets, signs and blocks inside one another in a .m file
ARRAY_CELLS = 50_000_000  # any one array of a .m or .mat file
COMPUTED_CELLS = 500_000_000  # all the arithmetic of one .m file
