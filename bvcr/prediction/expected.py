"""Each group's observed and expected events, under baselines that are pooled over the groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import ceil
from operator import add
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bvcr.backends.budget import stratum_sizes
from bvcr.backends.partition import Partition, take_census
from bvcr.backends.pieces import PiecedTable, Route
from bvcr.backends.splitting import Splitting
from bvcr.cohort.coding import CENSORED, Coding, stratum_codes
from bvcr.cohort.subjects import SUBJECT, SubjectRows
from bvcr.errors import warn
from bvcr.estimation.record import FitRecord
from bvcr.likelihood.fragments import ByStratum, Fragment, ShiftedSums, SplitStratum
from bvcr.likelihood.residuals import expected_events
from bvcr.likelihood.shard import Problem, Shard
from bvcr.notes import Note
from bvcr.prediction.followup import refusing_wild_hazards
from bvcr.prediction.lending import without_baselines
from bvcr.prediction.profiled_rows import STAYS, ProfiledRows
from bvcr.prediction.repeats import Repeats, Stays
from bvcr.prediction.workspace import Workspace
from bvcr.runtime.threads import Mapper


class GroupCounts(NamedTuple):
    """(causes, groups). `unit` is how many events count as one independent event."""

    observed: np.ndarray
    expected: np.ndarray
    unit: np.ndarray


@dataclass(frozen=True)
class _Job:
    """What every piece needs. The coding's strata are those that keep their own baselines."""

    fitted: FitRecord
    coding: Coding
    groups: pl.DataFrame

    def shard(self, frame: pl.DataFrame, run: Mapper, whole: SplitStratum | None) -> Shard:
        shard = Shard(frame, self.coding, run)
        shard.fragment = Fragment(whole, leads=False) if whole else None
        return shard

    def problems(self) -> Iterator[tuple[Problem, np.ndarray]]:
        fitted = self.fitted
        for each in fitted.causes:
            code = fitted.outcomes.causes.index(each.cause)
            yield Problem(each.estimate.design, code, fitted.model.ties == "efron"), each.estimate.params


def count_groups(space: Workspace, fitted: FitRecord, rows: ProfiledRows) -> GroupCounts:
    survey, groups, job = rows.survey, rows.groups, _Job(without_baselines(fitted), rows.coding, rows.groups)
    splitting = Splitting(survey, rows.coding, rows.row_bytes, space.table_limit, "the memory", None)
    pieces, split = _arrange(space, rows.pieces, splitting)
    shared = pieces.share(job)
    wholes = splitting.checked(_across(pieces, split, _census, shared))
    totals = _across(pieces, split, _first_round, shared, wholes)
    observed, expected = counts = np.zeros((2, len(fitted.causes), groups.height))
    stays, found = pieces.step(_second_round, _own(pieces, split, shared, wholes, totals))
    for present, sums in found:
        counts[:, :, present] += sums
    unit = np.ones(expected.shape)
    if fitted.model.cluster:
        buckets = ceil(survey.rows / space.piece_rows)
        stays = stays.regroup(Route(buckets, partial(_bucket_of_cluster, buckets=buckets)))
        results = stays.results(_repeats, [(shared, stays.share(counts))] * stays.count)
        repeats = reduce(_add_by_cause, (own for _, own in results))
        if repeats[0].clusters == 1:
            text = (
                f"All rows are in one cluster ({fitted.model.cluster!r}), which cannot show how alike its rows are. "
                "Limits and flags take the rows as independent. To allow for repeated stays, cluster by the patient."
            )
            warn([Note.of(text, code="one-cluster")])
        np.divide([each.variance() for each in repeats], expected, out=unit, where=expected > 0)
    return GroupCounts(observed, expected, unit)


def _arrange(
    space: Workspace, pieces: PiecedTable, splitting: Splitting
) -> tuple[PiecedTable, list[int | None]]:
    """Pieces that are shards, and for each the stratum of which it is a fragment. Those of one stratum already are."""
    if pieces.count == 1:
        return pieces, [None]
    sizes, largest = stratum_sizes(splitting.survey), splitting.largest_whole()
    if len(sizes) == 1 and sizes[0] > largest:
        return pieces, [0] * pieces.count
    partition = Partition.of(splitting.coding, sizes, ceil(sizes.sum() / space.piece_rows), largest)
    return pieces.regroup(Route(len(partition), partition.shards_of)), list(partition.split)


def _own(pieces: PiecedTable, split: list[int | None], job: Any, *values: ByStratum) -> list[tuple[Any, ...]]:
    shared = [{code: pieces.share(value) for code, value in each.items()} for each in values]
    return [(job, code, *(each.get(code) for each in shared)) for code in split]  # type: ignore[arg-type]


def _across(
    pieces: PiecedTable, split: list[int | None], task: Any, job: Any, *values: ByStratum
) -> ByStratum:
    if all(code is None for code in split):
        return ByStratum()
    return sum((found for _, found in pieces.results(task, _own(pieces, split, job, *values))), ByStratum())


def _census(frame: pl.DataFrame, run: Mapper, job: _Job, code: int | None) -> ByStratum:
    return ByStratum({} if code is None else {code: take_census(job.shard(frame, run, None))})


@dataclass(frozen=True)
class _Totals:
    by_cause: list[ShiftedSums]

    def __add__(self, other: "_Totals") -> "_Totals":
        return _Totals(_add_by_cause(self.by_cause, other.by_cause))


def _add_by_cause(first: list[Any], second: list[Any]) -> list[Any]:
    return list(map(add, first, second))


def _first_round(
    frame: pl.DataFrame, run: Mapper, job: _Job, code: int | None, whole: SplitStratum | None
) -> ByStratum:
    if code is None:
        return ByStratum()
    shard = job.shard(frame, run, whole)
    sums = (shard.likelihood(problem).risk_sums(params) for problem, params in job.problems())
    # Expected events need only S_0, which is the last column.
    return ByStratum(
        {
            code: _Totals(
                [replace(each, tables=tuple(own[:, -1:].copy() for own in each.tables)) for each in sums]
            )
        }
    )


def _second_round(
    frame: pl.DataFrame,
    run: Mapper,
    job: _Job,
    code: int | None,
    whole: SplitStratum | None,
    totals: _Totals | None,
) -> tuple[pl.DataFrame | None, tuple[np.ndarray, np.ndarray]]:
    """With clusters, the rows' own counts. Then the groups that are present, and their (2, causes, groups) sums."""
    shard = job.shard(frame, run, whole)
    cohort, group = shard.cohort, stratum_codes(frame, job.groups).to_numpy()[shard.cohort.order]
    weight, counts = cohort.weights(slice(None)), {}
    for position, (problem, params) in enumerate(job.problems()):
        likelihood = shard.likelihood(problem, totals.by_cause[position] if totals else None)
        with refusing_wild_hazards():
            counts[f"expected {position}"] = expected_events(likelihood, params)
        counts[f"observed {position}"] = likelihood.timeline.event * weight
    present, causes = np.flatnonzero(np.bincount(group)), range(len(job.fitted.causes))
    sums = [
        [np.bincount(group, counts[f"{kind} {each}"])[present] for each in causes]
        for kind in ("observed", "expected")
    ]
    stays = None
    if STAYS in frame.columns:
        kept = ("row", STAYS, SUBJECT, "entry", "time") if SUBJECT in frame.columns else ("row", STAYS)
        stays = frame.select(name for name in kept if name in frame.columns)[cohort.order]
        stays = stays.with_columns(group=group, weight=weight, censored=cohort.cause == CENSORED, **counts)
    return stays, (present, np.array(sums))


def _bucket_of_cluster(stays: pl.DataFrame, buckets: int) -> np.ndarray:
    return stays[STAYS].to_numpy() % np.uint64(buckets)


def _repeats(table: pl.DataFrame, run: Mapper, job: _Job, counts: np.ndarray) -> list[Repeats]:
    """Of whole clusters, for each cause. A subject's rows that go on with no gap or event between are one stay."""
    group, cluster, weight = (table[name].to_numpy() for name in ("group", STAYS, "weight"))
    runs = None
    if SUBJECT in table.columns:
        subjects = SubjectRows(table, job.fitted.data.rounding)
        runs = subjects.order, subjects.adjoins & np.roll(table["censored"].to_numpy()[subjects.order], 1)
    found = []
    for position, totals in enumerate(counts.swapaxes(0, 1)):
        expected = table[f"expected {position}"].to_numpy().clip(min=0)
        stays = Stays(group, cluster, weight * expected, table[f"observed {position}"].to_numpy(), expected)
        found.append(Repeats.of(stays.joined(*runs) if runs else stays, *totals))
    return found
