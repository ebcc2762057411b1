"""How large an input may be. The largest public cases have 82,000 buses and files of 27 MB."""

GRID_BYTES = 512 * 2**20  # a grid file, and what a compressed one unpacks to
TABLE_BYTES = 64 * 2**20
TABLE_CELLS = 20_000_000
BUSES = 1_000_000
NESTING = 40  # brackets, signs and blocks inside one another in a .m file
ARRAY_CELLS = 50_000_000  # any one array of a .m or .mat file
COMPUTED_CELLS = 500_000_000  # all the arithmetic of one .m file
