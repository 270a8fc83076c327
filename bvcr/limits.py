"""Sizes well above real use, beyond which bvcr refuses before it allocates."""

ROWS = 2**32 - 1  # polars numbers and counts them in 32 bits
PARAMETERS = 5_000
LEVELS = 1_000
CAUSES = 50
SPLINE_SIZE = 200
SPLINE_DEGREE = 7
FOLDS = 100
PENALTY_GRID = 10_000
GRID_POINTS = 5_000_000
RESULT_ROWS = 500_000_000
RESULT_VALUES = 5_000_000_000
SAVED_BYTES = 16 * 2**30
PASS_BYTES = 2 * 2**30  # a tile's sums by span, which grow with spans × exposure slots × all slots
SIMULATED_ROWS = 10_000_000_000
FRAILTY_NODES = 20_000  # combinations of the causes' frailties; two causes of facilities take about 10
HEADER_ROW = 10_000
ROW_BYTES = 16 * 2**20  # of a text file; the widest real rows, with notes or genotypes, take under 1 MiB
COLUMNS = 200_000  # of a text file; Stata stops at 120,000
EMPTY_ROWS = 2_000_000  # in long runs; a spreadsheet pads an export to at most 1,048,576 rows
PACKED_BYTES = 256 * 2**20  # what a gzip file or a workbook may unpack to, whatever its own size
GZIP_RATIO = 500  # beyond PACKED_BYTES; tables pack 3 to 50 times, and one repeated byte 1,000 times
WORKBOOK_RATIO = 100  # lower, since every cell's address differs and a workbook is loaded whole
SPARSE_CELLS = 5_000_000  # between the corners of a sheet that is nearly empty
MODEL_FILE_BYTES = 2**20  # 200 bytes for each of PARAMETERS
MODEL_FILE_ITEMS = 10_000  # of one list or table: as many as PENALTY_GRID, and twice PARAMETERS
KEY_PARTS = 8  # of a dotted key in a model file; the deepest that means anything has four
FORMULA_LENGTH = 100_000  # characters: 50 for each of FORMULA_TERMS
FORMULA_TERMS = 2_000  # before those that repeat are merged
FORMULA_NESTING = 20  # brackets
EXPRESSION_SIGNS = 150  # operators and brackets of one call; a comorbidity score adds about 30 flags
SPLIT_TIMES = (
    100_000  # of one cause in a stratum that is split; each fragment sends a table with a line for each
)
CENSORING_GROUPS = 100  # in one stratum; each costs a sweep over its event times
OBSERVED_GROUPS = 100_000
TESTED_GROUPS = 100  # Gray's test costs their cube at every event time
