"""Hashes by which rows that are alike can be found."""

import numpy as np

from bvcr.data.columns import mix
from bvcr.data.covariates import Covariates
from bvcr.runtime.compiled import kernel, step


@step
def _bits(value: float) -> np.uint64:
    return np.float64(value).view(np.uint64)


@kernel
def hash_rows(
    chosen: np.ndarray, rows: Covariates, base: np.ndarray, low: np.ndarray, high: np.ndarray, out: np.ndarray
) -> None:
    """out[i] is a hash of base[i], and of the times at risk, flags and sparse slots of the row chosen[i]."""
    for i, row in enumerate(chosen):
        state = mix(mix(mix(np.uint64(1), low[row]), high[row]), _bits(base[i]))
        for group in range(rows.flags.shape[1]):
            state = mix(state, rows.flags[row, group])
        for part in (rows.sparse, rows.exposures):
            for entry in range(part.starts[row], part.starts[row + 1]):
                state = mix(mix(state, part.slots[entry]), _bits(part.values[entry]))
        out[i] = state
