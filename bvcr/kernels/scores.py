"""Rows' contributions to the score, in the order of the parameters."""

import numpy as np

from bvcr.kernels.covariates import Covariates
from bvcr.kernels.lanes import add, load, short_loop
from bvcr.kernels.padding import LANES
from bvcr.kernels.rows import add_constants, add_row, add_sparse, fill_slots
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
            add_row(source, i, 1.0, out, row)


@kernel
def add_events(
    rows: Covariates,
    events: np.ndarray,
    times: np.ndarray,
    weights: np.ndarray,
    span: np.ndarray,
    powers: np.ndarray,
    constants: np.ndarray,
    exposures: np.ndarray,
) -> None:
    """Over the event rows: constants[0] += weight · w, and exposures[span, slot] += weight · a_slot · powers[t]."""
    starts, slots, values = rows.exposures
    for event, row in enumerate(events):
        add_constants(rows, row, weights[event], constants)
        for i in range(starts[row], starts[row + 1]):
            add_row(powers, times[event], weights[event] * values[i], exposures[span[times[event]]], slots[i])


@kernel
def add_group_slots(
    rows: Covariates, integrals: np.ndarray, target: np.ndarray, constants: int, width: int, out: np.ndarray
) -> None:
    """out[target[r]] += (w_r · integrals[r, 0], a_r ⊗ integrals[r], integrals[r, 0]), each part padded.

    The first part is `width` long.
    """
    (starts, slots, values), functions = rows.exposures, integrals.shape[1]
    for row, line in enumerate(target):
        add_constants(rows, row, integrals[row, 0], out[line : line + 1])
        for i in range(starts[row], starts[row + 1]):
            first = width + (slots[i] - constants) * functions
            for column in range(0, functions, LANES):
                short_loop()
                add(out, (line, first + column), values[i] * load(integrals, (row, column), LANES))


@kernel
def add_columns(source: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """out[:, i] += source[:, columns[i]]."""
    for row in range(len(out)):
        for i, column in enumerate(columns):
            out[row, i] += source[row, np.uint64(column)]


@kernel
def find_cells(cuts: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """out[i] = the number of `cuts` that are at most values[i]. Counting them is quicker than a search's branches."""
    for i, value in enumerate(values):
        count = 0
        for cut in cuts:
            count += cut <= value
        out[i] = count


@kernel
def fill_cell_residuals(
    rows: Covariates,
    events: np.ndarray,
    times: np.ndarray,
    cell: np.ndarray,
    chosen: np.ndarray,
    cells: int,
    sums: np.ndarray,
    by_cell: np.ndarray,
    slots: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[e] = (v[chosen], the indicator of its cell) less their means over the event's risk set, and then 1."""
    for event, row in enumerate(events):
        time = np.uint64(times[event])
        share = 1 / sums[time, sums.shape[1] - 1]
        fill_slots(rows, row, slots)
        for i, slot in enumerate(chosen):
            short_loop()
            out[event, i] = slots[0, slot] - share * sums[time, slot]
        for i in range(cells):
            out[event, np.uint64(len(chosen) + i)] = -share * by_cell[time, i]
        out[event, len(chosen) + cell[event]] += 1
        out[event, len(chosen) + cells] = 1


@kernel
def fill_residuals(
    rows: Covariates, events: np.ndarray, times: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """out[e] = v less its mean over the event's risk set. Its last column is 1. `out` starts at zero."""
    for event, row in enumerate(events):
        line = out[event : event + 1]
        add_constants(rows, row, 1.0, line)
        add_sparse(rows.exposures, row, 1.0, line)
        add_row(sums, times[event], -1 / sums[times[event], sums.shape[1] - 1], line, 0)
        line[0, out.shape[1] - 1] = 1
