"""Each group's observed and expected events, under baselines that are pooled over the groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import ceil
from operator import add
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from bvcr.backends.budget import stratum_sizes
from bvcr.backends.partition import Partition, take_census
from bvcr.backends.pieces import PiecedTable, Route
from bvcr.backends.splitting import Splitting
from bvcr.cohort.coding import CENSORED, Coding, stratum_codes
from bvcr.cohort.subjects import SUBJECT, SubjectRows
from bvcr.errors import warn
from bvcr.estimation.record import CauseRecord, FitRecord
from bvcr.likelihood.fragments import ByStratum, Fragment, ShiftedSums, SplitStratum
from bvcr.likelihood.partial import PartialLikelihood
from bvcr.likelihood.residuals import expected_events
from bvcr.likelihood.shard import Problem, Shard
from bvcr.notes import Note
from bvcr.prediction.followup import refusing_wild_hazards
from bvcr.prediction.identity import UNSEEN
from bvcr.prediction.lending import without_baselines
from bvcr.prediction.norm import PooledHazards
from bvcr.prediction.profiled_rows import STAYS, ProfiledRows
from bvcr.prediction.repeats import Repeats, Stays
from bvcr.prediction.workspace import Workspace
from bvcr.reading import roles
from bvcr.runtime.threads import Mapper


class GroupCounts(NamedTuple):
    """(causes, groups). `unit` is how many events count as one independent event."""

    observed: np.ndarray
    expected: np.ndarray
    unit: np.ndarray
    correlations: list[float]  # for each cause, of a cluster's stays in one group
    hazards: list[PooledHazards]  # for each cause, if the rows are a norm

    def effective(self, cause: int) -> tuple[np.ndarray, np.ndarray]:
        """The counts of independent events that are as informative. The second is NaN if nothing is expected."""
        observed, expected, unit = self.observed[cause], self.expected[cause], self.unit[cause]
        return observed / unit, np.where(expected > 0, expected / unit, np.nan)


@dataclass(frozen=True)
class _Job:
    """What every piece needs. The coding's strata are those that keep their own baselines."""

    fitted: FitRecord
    coding: Coding
    groups: pl.DataFrame
    is_norm: bool
    norm: list[PooledHazards] | None  # in this coding

    def shard(self, frame: pl.DataFrame, run: Mapper, whole: SplitStratum | None) -> Shard:
        shard = Shard(frame, self.coding, run)
        shard.fragment = Fragment(whole, leads=False) if whole else None
        return shard

    def problems(self, shard: Shard) -> Iterator[tuple[Problem, np.ndarray, np.ndarray | None]]:
        """Each cause's, with its parameters and, if the frailty is kept, its effect on each of the cohort's rows."""
        fitted = self.fitted
        group = (
            shard.frame["group"].to_numpy()[shard.cohort.order] if "group" in shard.frame.columns else None
        )
        for each in fitted.causes:
            code, effects = fitted.outcomes.causes.index(each.cause), each.estimate.group_effects
            offsets = None
            if group is not None and effects:
                offsets = np.where(group == UNSEEN, 0.0, effects.estimate[group])
            problem = Problem(each.estimate.design, code, fitted.model.ties == "efron")
            yield problem, each.estimate.params, offsets


def count_groups(
    space: Workspace,
    fitted: FitRecord,
    rows: ProfiledRows,
    is_norm: bool = False,
    norm: GroupCounts | None = None,
) -> GroupCounts:
    """A `norm` gives the baselines, in the rows' own coding of the strata, and the stays' correlation."""
    survey, groups = rows.survey, rows.groups
    job = _Job(without_baselines(fitted), rows.coding, groups, is_norm, norm.hazards if norm else None)
    splitting = Splitting(survey, rows.coding, rows.row_bytes, space.table_limit, "the memory", None)
    pieces, split = _arrange(space, rows.pieces, None if norm else splitting)
    shared = pieces.share(job)
    wholes = splitting.checked(_across(pieces, split, _census, shared))
    totals = _across(pieces, split, _first_round, shared, wholes)
    observed, expected = counts = np.zeros((2, len(fitted.causes), groups.height))
    stays, found = pieces.step(_second_round, _own(pieces, split, shared, wholes, totals))
    for each in found:
        counts[:, :, each.present] += each.sums
    hazards = [
        PooledHazards.joined(list(parts)) for parts in zip(*(each.hazards for each in found), strict=True)
    ]
    unit, correlations = np.ones(expected.shape), []
    if fitted.model.cluster:
        buckets = ceil(survey.rows / space.piece_rows)
        stays = stays.regroup(Route(buckets, partial(_bucket_of_cluster, buckets=buckets)))
        results = stays.results(_repeats, [(shared, stays.share(counts))] * stays.count)
        repeats = reduce(_add_by_cause, (own for _, own in results))
        if repeats[0].clusters == 1 and not norm:
            text = (
                f"All rows are in one cluster ({fitted.model.cluster!r}), which cannot show how alike its rows are. "
                "Limits and flags take the rows as independent. To allow for repeated stays, cluster by the patient."
            )
            warn([Note.of(text, code="one-cluster")])
        correlations = norm.correlations if norm else [each.correlation for each in repeats]
        np.divide(list(map(Repeats.variance, repeats, correlations)), expected, out=unit, where=expected > 0)
    if apart := [each.by_frailty for each in found if each.by_frailty]:
        doubt = np.array(list(map(_effects_variance, fitted.causes, reduce(_add_by_cause, apart))))
        unit += np.divide(doubt, expected, out=np.zeros(unit.shape), where=expected > 0)
    return GroupCounts(observed, expected, unit, correlations, hazards)


def _effects_variance(each: CauseRecord, expected: sparse.csr_array) -> np.ndarray:
    """What the errors of a kept frailty's effects add to each group's expected count, taken as independent.

    `expected` is by group and frailty, and ends in the unseen ones. An error that all share goes into the baseline.
    """
    frailty, effects = each.estimate.frailty, each.estimate.group_effects
    if not (frailty and effects):
        return np.zeros(expected.shape[0])
    own = (effects.variance - frailty.variance / len(effects.variance)).clip(min=0)
    return expected.power(2) @ np.append(own, frailty.variance)


def _arrange(
    space: Workspace, pieces: PiecedTable, splitting: Splitting | None
) -> tuple[PiecedTable, list[int | None]]:
    """Pieces that are shards, and for each the stratum of which it is a fragment. Those of one stratum already are.

    Rows that are held against a norm need no risk sets, and so no `splitting`.
    """
    if pieces.count == 1 or splitting is None:
        return pieces, [None] * pieces.count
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


def _with_offsets(likelihood: PartialLikelihood, offsets: np.ndarray | None) -> PartialLikelihood:
    return likelihood if offsets is None else likelihood.with_offsets(offsets)


def _first_round(
    frame: pl.DataFrame, run: Mapper, job: _Job, code: int | None, whole: SplitStratum | None
) -> ByStratum:
    if code is None:
        return ByStratum()
    shard = job.shard(frame, run, whole)
    sums = (
        _with_offsets(shard.likelihood(problem), offsets).risk_sums(params)
        for problem, params, offsets in job.problems(shard)
    )
    # Expected events need only S_0, which is the last column.
    return ByStratum(
        {
            code: _Totals(
                [replace(each, tables=tuple(own[:, -1:].copy() for own in each.tables)) for each in sums]
            )
        }
    )


class _Found(NamedTuple):
    """In one piece. The lists are by cause, and empty unless they are needed."""

    present: np.ndarray  # the groups
    sums: np.ndarray  # their observed and expected events: (2, causes, groups)
    hazards: list[PooledHazards]
    by_frailty: list[sparse.csr_array]  # as `_effects_variance` takes them


def _by_frailty(
    job: _Job, shard: Shard, group: np.ndarray, expected: list[np.ndarray]
) -> list[sparse.csr_array]:
    """Only if the groups were the fit's strata: otherwise the effects were fitted to the groups' own noise."""
    strata = {each.key for each in roles.stratum_columns(job.fitted.model)}
    if "group" not in shard.frame.columns or not set(job.groups.columns) <= strata:
        return []
    count = len(job.fitted.known_groups())
    own = shard.frame["group"].to_numpy()[shard.cohort.order]
    places = group, np.where(own == UNSEEN, count, own)
    return [sparse.csr_array((each, places), (job.groups.height, count + 1)) for each in expected]


def _second_round(
    frame: pl.DataFrame,
    run: Mapper,
    job: _Job,
    code: int | None,
    whole: SplitStratum | None,
    totals: _Totals | None,
) -> tuple[pl.DataFrame | None, _Found]:
    """The table has the rows' own counts, if there are clusters."""
    shard = job.shard(frame, run, whole)
    cohort, group = shard.cohort, stratum_codes(frame, job.groups).to_numpy()[shard.cohort.order]
    weight, counts, hazards = cohort.weights(slice(None)), {}, []
    for position, (problem, params, offsets) in enumerate(job.problems(shard)):
        with refusing_wild_hazards():
            if job.norm:
                expected = job.norm[position].expected_events(shard, problem, params, offsets)
            else:
                total = totals.by_cause[position] if totals else None
                likelihood = _with_offsets(shard.likelihood(problem, total), offsets)
                expected = expected_events(likelihood, params)
                hazards += [PooledHazards.of(likelihood, params)] if job.is_norm else []
        counts[f"expected {position}"] = expected
        counts[f"observed {position}"] = (cohort.cause == problem.cause) * weight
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
    by_frailty = _by_frailty(job, shard, group, [counts[f"expected {each}"] for each in causes])
    return stays, _Found(present, np.array(sums), hazards, by_frailty)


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
