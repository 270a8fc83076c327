"""Count a shard's rows at risk on each surface's grid. The counts add over shards."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bvcr.cohort.sort import Cohort
from bvcr.design.design import Design
from bvcr.design.support import SupportGrid, nearest_place
from bvcr.kernels.at_risk import Followed, add_changes
from bvcr.likelihood.shard import Shard
from bvcr.reading.roles import Role, Wanted


@dataclass(frozen=True)
class RiskChanges:
    """For each grid, the (side, place, time + 1) sums of `add_changes`."""

    by_grid: list[np.ndarray]

    def __add__(self, other: "RiskChanges") -> "RiskChanges":
        return RiskChanges([a + b for a, b in zip(self.by_grid, other.by_grid, strict=True)])


@dataclass(frozen=True)
class Reach:
    """For each grid, (side, 2): the first time at which a side has rows at risk, and the one after the last."""

    by_grid: list[np.ndarray]

    def __add__(self, other: "Reach") -> "Reach":
        pairs = zip(self.by_grid, other.by_grid, strict=True)
        return Reach([np.where([True, False], np.minimum(a, b), np.maximum(a, b)) for a, b in pairs])


def measure_reach(shard: Shard, design: Design, grids: Sequence[SupportGrid]) -> Reach:
    """The first round, for fragments alone."""
    rows = _GridRows(shard, design, grids)

    def measure(grid: SupportGrid) -> np.ndarray:
        followed, reach = rows.followed[grid.span], _no_reach(grid)
        side = rows.sides(grid)
        np.minimum.at(reach[:, 0], side, followed.low)
        np.maximum.at(reach[:, 1], side, followed.high)
        return reach

    return Reach(list(shard.run(measure, grids)))


def count_at_risk(
    shard: Shard, design: Design, grids: Sequence[SupportGrid], whole: Reach | None
) -> RiskChanges:
    """`whole` is the reach of a fragment's stratum."""
    rows = _GridRows(shard, design, grids)

    def count(position: int) -> np.ndarray:
        grid = grids[position]
        reach = whole.by_grid[position].copy() if whole else _no_reach(grid)
        changes, work = (
            np.zeros((len(reach), grid.places, len(grid.times) + 1)),
            np.empty((2, *reach.shape), np.uint16),
        )
        add_changes(rows.followed[grid.span], rows.sides(grid), rows.places(grid), reach, work, changes)
        return changes[: grid.side_count]

    return RiskChanges(list(shard.run(count, range(len(grids)))))


def _no_reach(grid: SupportGrid) -> np.ndarray:
    """Rows that are compared with no others have a second side, which reaches everywhere. The last is spare."""
    reach = np.tile(np.array([len(grid.times), 0], dtype=np.uint16), (max(grid.side_count, 2) + 1, 1))
    if grid.side_count == 1:
        reach[1] = 0, len(grid.times)
    return reach


class _GridRows:
    """A shard's rows on the grids. Everything is in the cohort's order."""

    def __init__(self, shard: Shard, design: Design, grids: Sequence[SupportGrid]) -> None:
        self._design, self._order = design, shard.cohort.order
        self._arrays = shard.arrays(design, [grid.term for grid in grids])
        by_span = {grid.span: grid for grid in grids}
        self.followed = {span: _followed(shard.cohort, grid.times) for span, grid in by_span.items()}

    def sides(self, grid: SupportGrid) -> np.ndarray:
        term = grid.term
        if term.key is None:
            return np.zeros(len(self._order), dtype=np.uint8)
        code = None if term.level is None else self._design.level_code(term)
        return grid.sides(self._arrays[term.key], code).take(self._order)

    def places(self, grid: SupportGrid) -> np.ndarray:
        if not grid.term.modifier:
            return np.zeros(len(self._order), dtype=np.uint8)
        modifier = self._arrays[Wanted(grid.term.modifier, Role.AXIS).key]
        return nearest_place(modifier, grid.lower, grid.upper, grid.places).take(self._order)


def _followed(cohort: Cohort, times: np.ndarray) -> Followed:
    """A weight stands for that many rows, unless there are clusters: then its unit means nothing."""
    low = np.zeros(len(cohort), dtype=np.uint16)
    if cohort.entry is not None:
        low = np.where(cohort.entry > 0, np.searchsorted(times, cohort.entry, side="right"), 0).astype(
            np.uint16
        )
    counted = cohort.weight is not None and cohort.cluster is None
    copies = cohort.weights(slice(None)).clip(1, 1e6) if counted else np.ones(len(cohort))
    high = np.searchsorted(times, cohort.time, side="right").astype(np.uint16)
    return Followed(cohort.bounds, low, high, copies)
