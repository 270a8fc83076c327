"""Estimate the baseline hazard on every shard, and join the parts in memory or in files."""

from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path

import numpy as np
import polars as pl

from bvcr.backends.base import Backend
from bvcr.backends.scratch import join_in_files
from bvcr.kernels.hashing import scramble
from bvcr.likelihood.baseline import Baseline, estimate_baseline
from bvcr.likelihood.fragments import ByStratum, EventTally, ShiftedSums
from bvcr.likelihood.shard import Problem, Shard
from bvcr.likelihood.single_event import SingleEvent, point_sums, single_event

_BY_TIME = [each.name for each in fields(Baseline) if each.name != "single_event"]
_BY_STRATUM = [each.name for each in fields(SingleEvent)]
_EVENT_BYTES = 28  # of a line of `_clustered_events`


def whole_baseline(
    backend: Backend, problem: Problem, params: np.ndarray, effects: np.ndarray | None
) -> Baseline:
    """`effects` are those of a frailty's groups. The shards follow the order of the strata, and so the parts do."""
    sums = backend.risk_sums(problem, params, effects)
    points, squares = backend.across(_point_sums, problem, params, effects), ByStratum()
    if sums and backend.layout.model.cluster:
        squares = backend.regroup(_clustered_events, _cluster_squares, _EVENT_BYTES, problem.cause)
    parts = backend.map(_part, problem, params, effects, sums, points, squares)
    arrays = _join(filter(None, parts), backend.baseline_folder)
    return Baseline(*arrays[: len(_BY_TIME)], SingleEvent(*arrays[len(_BY_TIME) :]))  # type: ignore[call-arg,arg-type]


def _join(parts: Iterator[list[np.ndarray]], folder: Path | None) -> list[np.ndarray]:
    if folder:
        return join_in_files(parts, folder)
    return [np.concatenate(each) if len(each) > 1 else each[0] for each in zip(*parts, strict=True)]


def _part(
    shard: Shard,
    problem: Problem,
    params: np.ndarray,
    effects: np.ndarray | None,
    total: ShiftedSums | None,
    points: ShiftedSums | None,
    squares: EventTally | None,
) -> list[np.ndarray] | None:
    if not shard.leads:
        return None
    baseline = estimate_baseline(shard.likelihood(problem, total, effects), params, squares=squares)
    single = single_event(
        shard.cohort, shard.fragment, points or _point_sums(shard, problem, params, effects)
    )
    return [getattr(baseline, name) for name in _BY_TIME] + [getattr(single, name) for name in _BY_STRATUM]


def _point_sums(
    shard: Shard, problem: Problem, params: np.ndarray, effects: np.ndarray | None
) -> ShiftedSums:
    return point_sums(shard.likelihood(problem, effects=effects), params, shard.fragment)


def _clustered_events(shard: Shard, cause: int) -> pl.DataFrame:
    """A fragment's events, under a key for their cluster, stratum and time. Whole strata send none."""
    cohort = shard.cohort
    assert cohort.cluster is not None
    rows = np.flatnonzero((cohort.cause == cause) & bool(shard.fragment))
    stratum, time = cohort.stratum[rows], cohort.time[rows] + 0.0  # which turns −0 into 0
    key = scramble(scramble(cohort.cluster[rows] + scramble(time.view(np.uint64))) + stratum)
    return pl.DataFrame({"key": key, "stratum": stratum, "time": time, "weight": cohort.weights(rows)})


def _cluster_squares(events: pl.DataFrame) -> ByStratum:
    """For each stratum, a tally whose weight is Σ over clusters of (their events' weight)²."""
    _, first, key = np.unique(events["key"].to_numpy(), return_index=True, return_inverse=True)
    squares = np.bincount(key, events["weight"].to_numpy()) ** 2
    stratum, time = (events[name].to_numpy()[first] for name in ("stratum", "time"))
    own = {code: stratum == code for code in np.unique(stratum).tolist()}
    return ByStratum({code: EventTally.of(time[at], squares[at]) for code, at in own.items()})
