"""One cause's event times in a cohort, and their division into blocks that threads can share."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bvcr.cohort.sort import Cohort
from bvcr.kernels.timeline import delay_entry, number_event_times
from bvcr.likelihood.fragments import EventTally, Fragment

# The division depends on the data alone, never on the thread count.
TILE_ROWS = 32_768
FEWEST_TILE_ROWS = 4_000
SLABS = 4  # the first holds all rows, so more would add work and not shorten the wait


@dataclass(frozen=True)
class Timeline:
    """T (stratum, event time) pairs, called *times*, in sorted order; and the n rows' place among them."""

    time: np.ndarray  # (T,)
    stratum: np.ndarray  # (T,)
    first_row: np.ndarray  # (T,) the first row that is still followed then
    low: np.ndarray  # (n,) a row is at risk at the times low <= t < high
    high: np.ndarray  # (n,)
    event: np.ndarray  # (n,) whether it has the event, at high − 1
    tally: EventTally | None = None  # for a fragment, that of the whole stratum, whose times these are
    leads: bool = True  # whole strata do


def make_timeline(cohort: Cohort, cause: int, included: np.ndarray | None = None) -> Timeline:
    event = cohort.cause == cause
    if included is not None:
        event &= included
    low, high = np.empty((2, len(cohort)), dtype=np.int32)
    first_row = np.empty(np.count_nonzero(event), dtype=np.int64)
    first_row = first_row[: number_event_times(cohort.stratum, cohort.time, event, low, high, first_row)]
    time = cohort.time[first_row]
    if cohort.entry is not None:
        delay_entry(cohort.entry, time, low, high)
    if included is not None:
        low[~included] = high[~included]
    return Timeline(time, cohort.stratum[first_row], first_row, low, high, event)


def fragment_timeline(cohort: Cohort, cause: int, fragment: Fragment) -> Timeline:
    tally = fragment.whole.tallies[cause]
    low = np.zeros(len(cohort), dtype=np.int32)
    high = np.searchsorted(tally.time, cohort.time, side="right").astype(np.int32)
    if cohort.entry is not None:
        delay_entry(cohort.entry, tally.time, low, high)
    stratum, first_row = np.full(len(tally.time), cohort.stratum[0]), np.searchsorted(cohort.time, tally.time)
    return Timeline(tally.time, stratum, first_row, low, high, cohort.cause == cause, tally, fragment.leads)


@dataclass(frozen=True)
class Cut:
    """A range of times, and the ranges of rows that may be at risk at them."""

    times: slice
    tiles: list[slice]

    def halves(self) -> list["Cut"]:
        middle = (self.times.start + self.times.stop) // 2
        return [
            Cut(slice(self.times.start, middle), self.tiles),
            Cut(slice(middle, self.times.stop), self.tiles),
        ]


def divide(timeline: Timeline, bounds: np.ndarray, edges: np.ndarray) -> list[Cut]:
    """Cuts that each hold many small strata, or all or part of a large one. See `Cohort.bounds`; `edges` are knots."""
    rows = int(bounds[-1])
    size = min(max(rows // 4, FEWEST_TILE_ROWS), TILE_ROWS)
    if timeline.tally:  # one table of sums is to travel, so the times stay together
        count = len(timeline.time)
        return [Cut(slice(0, count), _row_tiles(0, rows, max(size, 4 * count)))] if count else []
    large = np.flatnonzero(np.diff(bounds) > 2 * size)
    even = np.searchsorted(bounds, np.linspace(0, rows, -(-rows // size) + 1))
    cuts = []
    for first, last in pairwise(np.unique(np.concatenate([even, large, large + 1]))):
        start, stop = np.searchsorted(timeline.first_row, bounds[[first, last]]).tolist()
        if start == stop:
            continue
        if first in large:
            cuts += _divide_stratum(timeline, slice(start, stop), int(bounds[last]), size, edges)
        else:
            cuts.append(Cut(slice(start, stop), [slice(int(bounds[first]), int(bounds[last]))]))
    return cuts


def _row_tiles(start: int, end: int, size: int) -> list[slice]:
    """An even number, of at most this size. The rows that are followed longest cost most, so they go first."""
    bounds = np.linspace(start, end, 2 * -(-(end - start) // (2 * size)) + 1).astype(int).tolist()
    return [slice(first, last) for first, last in pairwise(bounds) if first < last][::-1]


def _divide_stratum(timeline: Timeline, times: slice, end: int, size: int, edges: np.ndarray) -> list[Cut]:
    """Split the rows if the times are few. Otherwise split the times, which repeats rows a few times over."""
    count, start = times.stop - times.start, int(timeline.first_row[times.start])
    if end - start >= 32 * count:
        return [Cut(times, _row_tiles(start, end, max(size, 4 * count)))]
    # A slab that ends at a knot cuts no piece in two, so prefer knots that lie near an even split.
    even = np.linspace(0, count, SLABS + 1).astype(int)
    knots = np.concatenate([[0, count], np.searchsorted(timeline.time[times], edges[1:-1])])
    nearest = knots[np.abs(even[:, None] - knots).argmin(axis=1)]
    bounds = np.unique(
        times.start + np.where(np.abs(nearest - even) < count / (2 * SLABS), nearest, even)
    ).tolist()
    return [Cut(slice(a, b), [slice(int(timeline.first_row[a]), end)]) for a, b in pairwise(bounds)]
