"""Sizes well above real use, beyond which bvcr refuses before it allocates."""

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
HEADER_ROW = 10_000
