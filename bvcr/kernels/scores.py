"""Rows' contributions to the score, in the order of the parameters."""

import numpy as np

from bvcr.data.encode import Covariates
from bvcr.kernels.lanes import LANES, add, load
from bvcr.kernels.pieces import fill_slots
from bvcr.runtime.compiled import kernel


@kernel
def add_design_rows(
    chosen: np.ndarray,
    rows: Covariates,
    functions: np.ndarray,
    slot: np.ndarray,
    function: np.ndarray,
    slots: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[i, p] += v[slot[p]] · functions[i, function[p]], where v is of the row chosen[i]."""
    for i, row in enumerate(chosen):
        fill_slots(rows, row, slots)
        for p in range(len(slot)):
            out[i, p] += slots[0, slot[p]] * functions[i, function[p]]


@kernel
def add_rows(source: np.ndarray, target: np.ndarray, out: np.ndarray) -> None:
    """out[target[i]] += source[i], except where the target is negative."""
    for i, row in enumerate(target):
        if row >= 0:
            for column in range(0, source.shape[1], LANES):
                add(out, (row, column), load(source, (i, column)))
