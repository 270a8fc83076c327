"""Count a shard's rows at risk on each surface's grid. The counts add over shards."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bvcr.cohort.sort import Cohort
from bvcr.design.design import Design
from bvcr.design.encode import read_arrays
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
    """For each grid, (side, 2): the first time of the other sides' rows, and the one after their last."""

    by_grid: list[np.ndarray]

    def __add__(self, other: "Reach") -> "Reach":
        pairs = zip(self.by_grid, other.by_grid, strict=True)
        return Reach([np.where([True, False], np.minimum(a, b), np.maximum(a, b)) for a, b in pairs])


def measure_reach(shard: Shard, design: Design, grids: Sequence[SupportGrid]) -> Reach:
    """The first round, for fragments alone."""
    rows = _GridRows(shard, design, grids)

    def measure(grid: SupportGrid) -> np.ndarray:
        followed, reach = rows.followed[grid.span], _no_reach(grid)
        sides = rows.sides(grid)[followed.order]
        for side, (first, last) in enumerate(reach):
            others = sides & ~np.uint8(1 << side) > 0
            reach[side] = (
                followed.low.min(initial=first, where=others),
                followed.high.max(initial=last, where=others),
            )
        return reach

    return Reach(list(shard.run(measure, grids)))


def count_at_risk(
    shard: Shard, design: Design, grids: Sequence[SupportGrid], whole: Reach | None
) -> RiskChanges:
    """`whole` is the reach of a fragment's stratum."""
    rows = _GridRows(shard, design, grids)

    def count(position: int) -> np.ndarray:
        grid = grids[position]
        changes = np.zeros((grid.side_count, grid.places, len(grid.times) + 1))
        reach = whole.by_grid[position].copy() if whole else _no_reach(grid)
        add_changes(rows.followed[grid.span], rows.sides(grid), rows.places(grid), reach, changes)
        return changes

    return RiskChanges(list(shard.run(count, range(len(grids)))))


def _no_reach(grid: SupportGrid) -> np.ndarray:
    return np.tile([len(grid.times) + 1, 0], (grid.side_count, 1))


class _GridRows:
    """A shard's rows on the grids. Sides and places follow the table."""

    def __init__(self, shard: Shard, design: Design, grids: Sequence[SupportGrid]) -> None:
        self._design, self._rows = design, len(shard.cohort)
        self._arrays = read_arrays(design, [grid.term for grid in grids], shard.frame, shard.run)
        by_span = {grid.span: grid for grid in grids}
        self.followed = {span: _followed(shard.cohort, grid.times) for span, grid in by_span.items()}

    def sides(self, grid: SupportGrid) -> np.ndarray:
        term = grid.term
        values = self._arrays[term.key] if term.key else np.ones(self._rows, dtype=bool)
        return grid.sides(values, None if term.level is None else self._design.level_code(term))

    def places(self, grid: SupportGrid) -> np.ndarray:
        if not grid.term.modifier:
            return np.zeros(self._rows, dtype=np.uint8)
        modifier = self._arrays[Wanted(grid.term.modifier, Role.AXIS).key]
        return nearest_place(modifier, grid.lower, grid.upper, grid.places)


def _followed(cohort: Cohort, times: np.ndarray) -> Followed:
    """A weight stands for that many rows, unless there are clusters: then its unit means nothing."""
    low = np.zeros(len(cohort), dtype=np.int64)
    if cohort.entry is not None:
        low = np.where(cohort.entry > 0, np.searchsorted(times, cohort.entry, side="right"), 0)
    counted = cohort.weight is not None and cohort.cluster is None
    copies = cohort.weights(slice(None)).clip(1, 1e6) if counted else np.ones(len(cohort))
    return Followed(
        cohort.order, cohort.stratum, low, np.searchsorted(times, cohort.time, side="right"), copies
    )
