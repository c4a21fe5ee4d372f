"""Limits set well above real use. Past them jaxprice refuses at once, rather than stall."""

EDGES_PER_TRIP = 100_000
DRAWS = 10_000_000
SIMILAR_EDGES = 100_000_000  # in all the similar routes of one call
LINE_BYTES = 1 << 20
COLUMNS = 5000
CONFIG_BYTES, CONFIG_BRACKETS = 1 << 14, 200
CACHE_BYTES = 1 << 30  # of compiled programs. Past this, the least recently used are deleted
UNPACKED_BYTES = 2 << 30  # of a model, a workbook or an R file, which are held whole
LARGEST_NUMBER = 1e15  # in a table or a flag; squares of such numbers fit float64 easily
DEMAND_BYTES = 64 << 20
