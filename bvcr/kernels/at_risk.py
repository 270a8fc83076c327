"""Count the rows at risk on a coarse grid of time and a modifier."""

from typing import NamedTuple

import numpy as np

from bvcr.kernels.lanes import short_loop
from bvcr.runtime.compiled import kernel


class Followed(NamedTuple):
    """Stratum s has the rows first[s] <= r < first[s + 1]. Each is at risk at the grid's times low <= t < high."""

    first: np.ndarray
    low: np.ndarray  # uint16
    high: np.ndarray
    copies: np.ndarray  # the rows that it stands for


@kernel
def add_changes(
    rows: Followed,
    side: np.ndarray,
    place: np.ndarray,
    elsewhere: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[side, place, t] += the rows that come to be at risk at t, less those that cease to be.

    A row counts only within the *reach* of the other sides in its stratum: from their first entry to their last
    exit. The last side is no one's other. `elsewhere`, (sides, 2), is each side's reach among rows that are not
    here, and `work` has room for two such tables.
    """
    reach, others = work[0], work[1]
    for stratum in range(len(rows.first) - 1):
        members = range(rows.first[stratum], rows.first[stratum + 1])
        for each in range(len(out)):
            short_loop()
            reach[each, 0], reach[each, 1] = elsewhere[each, 0], elsewhere[each, 1]
        for row in members:
            if rows.low[row] < reach[side[row], 0]:
                reach[side[row], 0] = rows.low[row]
            if rows.high[row] > reach[side[row], 1]:
                reach[side[row], 1] = rows.high[row]
        for each in range(len(out)):
            first, last = out.shape[2] - 1, 0
            for other in range(len(out) - 1):
                short_loop()
                if other != each:
                    first, last = min(first, reach[other, 0]), max(last, reach[other, 1])
            others[each, 0], others[each, 1] = first, last
        for row in members:
            own = side[row]
            low, high = max(rows.low[row], others[own, 0]), min(rows.high[row], others[own, 1])
            copies = rows.copies[row] * (low < high)
            out[own, place[row], low] += copies
            out[own, place[row], high] -= copies
