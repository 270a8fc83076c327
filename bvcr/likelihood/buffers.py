"""Arrays for the kernels."""

import math

import numpy as np

from bvcr.data.design import LANES, padded

CACHE_LINE = 8  # doubles


def zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line. NumPy's own may not, and then many vector stores straddle two."""
    size = math.prod(shape)
    memory = np.zeros(size + CACHE_LINE)
    start = -(memory.__array_interface__["data"][0] // 8) % CACHE_LINE
    return memory[start : start + size].reshape(shape)


def pad_columns(table: np.ndarray, multiple: int = LANES) -> np.ndarray:
    result = zeros(len(table), padded(table.shape[1], multiple))
    result[:, : table.shape[1]] = table
    return result
