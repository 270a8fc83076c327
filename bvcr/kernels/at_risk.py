"""Count the rows at risk on a coarse grid of time and a modifier."""

from typing import NamedTuple

import numpy as np

from bvcr.runtime.compiled import kernel


class Followed(NamedTuple):
    """Rows sorted by stratum. Row r is at risk at the grid's times low[r] <= t < high[r]."""

    order: np.ndarray  # its place in the table
    stratum: np.ndarray
    low: np.ndarray
    high: np.ndarray
    copies: np.ndarray  # the rows that it stands for


@kernel
def add_changes(
    rows: Followed, sides: np.ndarray, place: np.ndarray, reach: np.ndarray, out: np.ndarray
) -> None:
    """out[side, place, t] += the rows that come to be at risk at t, less those that cease to be.

    `sides` and `place` follow the table. The first has a bit for each side that the row is on.
    A row counts only between the first entry and the last exit of the other sides in its stratum. Those are at
    least as wide as reach[side], for the stratum's rows that are elsewhere.
    """
    start = 0
    while start < len(rows.order):
        stop = start + 1
        while stop < len(rows.order) and rows.stratum[stop] == rows.stratum[start]:
            stop += 1
        for side in range(len(out)):
            first, last = reach[side, 0], reach[side, 1]
            for row in range(start, stop):
                if sides[rows.order[row]] & ~(1 << side):
                    first, last = min(first, rows.low[row]), max(last, rows.high[row])
            for row in range(start, stop):
                low, high, at = max(rows.low[row], first), min(rows.high[row], last), rows.order[row]
                if sides[at] >> side & 1 and low < high:
                    out[side, place[at], low] += rows.copies[row]
                    out[side, place[at], high] -= rows.copies[row]
        start = stop
