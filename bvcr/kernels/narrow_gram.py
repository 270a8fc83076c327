"""Gram matrices of groups of a narrow table's lines. BLAS would spend half its time packing them."""

import numpy as np

from bvcr.kernels.lanes import add, load, short_loop, splat, store
from bvcr.kernels.padding import LANES
from bvcr.runtime.compiled import kernel, step

STRIP = 3 * LANES  # columns; with LANES lines of them, the sums fill the processor's registers
HELD_LINES = 48  # that are scaled at a time, and stay in the nearest cache


@kernel
def add_narrow_grams(
    order: np.ndarray,
    bounds: np.ndarray,
    table: np.ndarray,
    factor: np.ndarray,
    held: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[g] += Σ factor[t]² · table[t] table[t]′, on and below the diagonal, over order[bounds[g]:bounds[g + 1]].

    `held` is workspace, (HELD_LINES, any). Its columns and those of `out` are padded to a multiple of STRIP.
    """
    for group in range(len(out)):
        for start in range(bounds[group], bounds[group + 1], HELD_LINES):
            count = min(HELD_LINES, bounds[group + 1] - start)
            for line in range(count):
                t = order[start + line]
                for column in range(0, table.shape[1], LANES):
                    short_loop()
                    store(held, (line, column), factor[t] * load(table, (t, column), LANES))
            for i in range(0, table.shape[1], LANES):
                for j in range(0, i + LANES, STRIP):
                    _add_products(held, count, np.uint64(i), j, out[group])


@step
def _add_products(held: np.ndarray, count: int, i: np.uint64, j: int, out: np.ndarray) -> None:
    first = second = third = fourth = splat(0.0, STRIP)
    for line in range(count):
        strip = load(held, (line, j), STRIP)
        first = first + held[line, i] * strip
        second = second + held[line, i + np.uint64(1)] * strip
        third = third + held[line, i + np.uint64(2)] * strip
        fourth = fourth + held[line, i + np.uint64(3)] * strip
    add(out, (np.int64(i), j), first)
    add(out, (np.int64(i) + 1, j), second)
    add(out, (np.int64(i) + 2, j), third)
    add(out, (np.int64(i) + 3, j), fourth)
