"""Sums over each group's rows, wherever they are held."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bvcr.backends.base import Backend
from bvcr.frailty.bins import TimeBins, bins_of_times
from bvcr.frailty.sums import Groups, GroupSums
from bvcr.likelihood.derivatives import Evaluation
from bvcr.likelihood.fragments import ByStratum, ShiftedSums
from bvcr.likelihood.risk_sets import OutOfRange
from bvcr.likelihood.shard import Problem, Shard


@dataclass(frozen=True)
class Cells:
    """The C sets of a group's rows in one stratum, sorted by stratum and group."""

    stratum: np.ndarray
    group: np.ndarray
    by_shard: list[np.ndarray]  # the places among them of each shard's own cells

    @classmethod
    def of(cls, backend: Backend) -> "Cells":
        assert backend.layout.coding.groups is not None
        own = list(backend.map(_cell_keys))
        keys = own[0] if len(own) == 1 else np.unique(np.concatenate(own))
        stratum, group = np.divmod(keys, backend.layout.coding.groups.height)
        return cls(stratum, group, [np.searchsorted(keys, each) for each in own])


class Point(NamedTuple):
    """The first arguments of the tasks below."""

    problem: Problem
    params: np.ndarray
    effects: np.ndarray
    sums: ByStratum


@dataclass(frozen=True)
class GroupRisks:
    """The risk sets at given parameters and effects. Its methods, and making it, may raise OutOfRange."""

    backend: Backend
    cells: Cells
    bins: TimeBins
    point: Point
    loglik: float
    expected: np.ndarray  # each cell's expected events in each bin of its stratum's times: (C, width)

    @classmethod
    def at(
        cls,
        backend: Backend,
        cells: Cells,
        bins: TimeBins,
        problem: Problem,
        params: np.ndarray,
        effects: np.ndarray,
    ) -> "GroupRisks":
        point = Point(problem, params, effects, backend.risk_sums(problem, params, effects))
        return cls(backend, cells, bins, point, *_add_expected(backend, cells, bins, point))

    def with_bins(self, bins: TimeBins) -> "GroupRisks":
        held = self.backend, self.cells, bins, self.point
        return GroupRisks(*held, *_add_expected(*held))

    @property
    def rows(self) -> int:
        return self.backend.layout.survey.rows

    def evaluate(self) -> Evaluation:
        """With the effects held."""
        evaluation = self.backend.total(_evaluate, *self.point)
        if not np.isfinite(evaluation.loglik):
            raise OutOfRange
        return evaluation

    def of_means(self, values: np.ndarray) -> np.ndarray:
        """See `GroupSums`."""
        return self.backend.total(_of_means, *self.point, values, self.gather(values))

    def gather(self, values: np.ndarray) -> ByStratum:
        """The first round of `of_means`."""
        return self.backend.across(_gather, *self.point, values)

    def cross_information(self) -> np.ndarray:
        return self.backend.total(_cross_information, *self.point)


def count_events(shard: Shard, cause: int) -> np.ndarray:
    """Each group's, weighted."""
    by_group, events = _groups(shard).by_group, shard.cohort.cause == cause
    return np.bincount(by_group.codes[events], shard.cohort.weights(events), by_group.count)


def _add_expected(backend: Backend, cells: Cells, bins: TimeBins, point: Point) -> tuple[float, np.ndarray]:
    loglik, expected = 0.0, np.zeros((len(cells.group), bins.width))
    for places, share in zip(cells.by_shard, backend.map(_expected, *point, bins.width), strict=True):
        if share is None:
            loglik = -np.inf
        elif len(cells.by_shard) == 1:
            loglik, expected = share
        else:
            loglik += share[0]
            expected[places] += share[1]
    if loglik == -np.inf:  # only now, when no thread is left at work on a shard
        raise OutOfRange
    return loglik, expected


def _groups(shard: Shard) -> Groups:
    groups, strata = shard.coding.groups, shard.coding.strata
    assert groups is not None
    return shard.recall("groups", None, lambda: Groups(shard.cohort, groups.height, strata is not None))


def _cell_keys(shard: Shard) -> np.ndarray:
    return _groups(shard).cell_keys


def group_sums(
    shard: Shard, problem: Problem, params: np.ndarray, effects: np.ndarray, total: ShiftedSums | None
) -> GroupSums:
    """A shard that stays in memory keeps the last ones."""
    return shard.recall_passing(
        "group sums",
        (problem, params.tobytes(), effects.tobytes()),
        lambda: GroupSums(shard.likelihood(problem, total, effects), params, _groups(shard)),
    )


def _expected(
    shard: Shard,
    problem: Problem,
    params: np.ndarray,
    effects: np.ndarray,
    total: ShiftedSums | None,
    width: int,
) -> tuple[float, np.ndarray] | None:
    """The shard's ℓ and its own cells' expected events; None if they are out of range."""
    try:
        sums = group_sums(shard, problem, params, effects, total)
    except OutOfRange:
        return None
    strata = sums.likelihood.timeline.stratum
    bins = shard.recall_passing("bins", (problem.cause, width), lambda: bins_of_times(strata, width))
    return sums.loglik, sums.expected(bins, width)


def _evaluate(
    shard: Shard, problem: Problem, params: np.ndarray, effects: np.ndarray, total: ShiftedSums | None
) -> Evaluation:
    sums = group_sums(shard, problem, params, effects, total)
    return sums.likelihood.evaluate(params, sums.sets)


def _gather(
    shard: Shard,
    problem: Problem,
    params: np.ndarray,
    effects: np.ndarray,
    total: ShiftedSums | None,
    values: np.ndarray,
) -> np.ndarray:
    return group_sums(shard, problem, params, effects, total).gather(values)


def _of_means(
    shard: Shard,
    problem: Problem,
    params: np.ndarray,
    effects: np.ndarray,
    total: ShiftedSums | None,
    values: np.ndarray,
    gathered: np.ndarray | None,
) -> np.ndarray:
    return group_sums(shard, problem, params, effects, total).of_means(values, gathered)


def _cross_information(
    shard: Shard, problem: Problem, params: np.ndarray, effects: np.ndarray, total: ShiftedSums | None
) -> np.ndarray:
    return group_sums(shard, problem, params, effects, total).cross_information()
