"""Put encoded values in their rows' sorted places."""

from typing import NamedTuple

import numpy as np

from bvcr.kernels.covariates import Sparse
from bvcr.kernels.lanes import short_loop
from bvcr.runtime.compiled import kernel


class Placed(NamedTuple):
    """Distinct rows, of which rows[i] has values[j, i] in the slot first[i] + j, unless that is below `least`."""

    rows: np.ndarray
    first: np.ndarray
    values: np.ndarray
    least: int


@kernel
def count_entries(entries: Placed, counts: np.ndarray) -> None:
    for i, row in enumerate(entries.rows):
        counts[row] += np.uint64(len(entries.values) - max(entries.least - entries.first[i], 0))


@kernel
def append_entries(entries: Placed, ends: np.ndarray, out: Sparse) -> None:
    for i, row in enumerate(entries.rows):
        end = ends[row]
        for j in range(max(entries.least - entries.first[i], 0), len(entries.values)):
            short_loop()
            out.slots[end], out.values[end] = entries.first[i] + j, entries.values[j, i]
            end += np.uint64(1)
        ends[row] = end


@kernel
def place_rows(block: np.ndarray, place: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(place)):
        target = np.uint64(place[row])
        for column in range(len(block)):
            out[target, column] = block[column, row]
