"""Each row's pull on a Fine–Gray estimate: its score residual s, and ψ, its pull through the censoring curve.

ψ needs sums over all shards, so it takes two rounds. docs/method.md has the formulas.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bvcr.cohort.censoring import Censoring
from bvcr.cohort.coding import CENSORED
from bvcr.kernels.padding import padded
from bvcr.kernels.scores import add_rows
from bvcr.likelihood.derivatives import Additive
from bvcr.likelihood.fragments import ShiftedSums, rescaled
from bvcr.likelihood.partial import PartialLikelihood
from bvcr.likelihood.residuals import in_parameters, score_shares
from bvcr.likelihood.risk_sets import RiskSets
from bvcr.likelihood.shard import Problem, Shard
from bvcr.runtime.threads import Mapper

CHUNK_ROWS = 4_096
Shares = list[tuple[np.ndarray, np.ndarray]]  # rows of values, and the row of a total to which each belongs


@dataclass(frozen=True)
class ScoreProducts(Additive):
    """Of disjoint sets of clusters."""

    matrix: np.ndarray
    clusters: int


class CensoringPull(NamedTuple):
    """By `Censoring`'s places: (U, padded P). A row's ψ is its weight times what they have at its own place."""

    followed: np.ndarray  # −Σ q c/π² over the earlier places
    censored: np.ndarray  # q/π, which a row that is censored just there adds

    @classmethod
    def of(cls, censoring: Censoring, changes: np.ndarray) -> "CensoringPull":
        """From the changes of q at each place. They add to zero in each group, so its running sum needs no restart."""
        censored = np.cumsum(changes, axis=0)
        censored /= censoring.at_risk[:, None]
        followed = np.zeros(changes.shape)
        np.multiply(censored[:-1], -(censoring.censored / censoring.at_risk)[:-1, None], out=followed[1:])
        np.cumsum(followed, axis=0, out=followed)
        if len(censoring.first) > 1:
            followed -= followed[censoring.first][censoring.group]
        return cls(followed, censored)


def censoring_changes(
    shard: Shard, problem: Problem, params: np.ndarray, total: ShiftedSums | None
) -> np.ndarray:
    """The first round. It leaves the rows' score residuals with the shard."""
    return _scores(shard, problem, params, total)[1]


def cluster_pulls(
    shard: Shard, problem: Problem, params: np.ndarray, total: ShiftedSums | None, pull: CensoringPull
) -> tuple[np.ndarray, np.ndarray]:
    """As `tasks.cluster_scores`."""
    assert shard.cohort.cluster is not None
    clusters, group = np.unique(shard.cohort.cluster, return_inverse=True)
    scores, sums = _take_scores(shard, problem, params, total), np.zeros((len(clusters), padded(len(params))))
    for rows in _chunks(len(scores)):
        add_rows(_with_pull(shard, scores, pull, rows), group[rows], sums)
    return clusters, sums


def row_products(
    shard: Shard, problem: Problem, params: np.ndarray, total: ShiftedSums | None, pull: CensoringPull
) -> ScoreProducts:
    """Without clusters, a weight counts independent rows."""
    scores, cohort = _take_scores(shard, problem, params, total), shard.cohort

    def square(rows: slice) -> np.ndarray:
        pulls = _with_pull(shard, scores, pull, rows)
        if cohort.weight is not None:
            pulls /= np.sqrt(cohort.weight[rows, None])
        return pulls.T @ pulls

    return ScoreProducts(
        sum(shard.run(square, _chunks(len(scores))), np.zeros((scores.shape[1],) * 2)), len(scores)
    )


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + CHUNK_ROWS) for start in range(0, count, CHUNK_ROWS)]


def _with_pull(shard: Shard, scores: np.ndarray, pull: CensoringPull, rows: slice) -> np.ndarray:
    """weight · (s + ψ)."""
    cohort, censoring = shard.cohort, shard.coding.censoring
    assert censoring is not None
    after = censoring.place(cohort.censoring_groups(rows), cohort.time[rows], after=True)
    pulls, censored = pull.followed.take(after, axis=0), np.flatnonzero(cohort.cause[rows] == CENSORED)
    add_rows(pull.censored.take(after[censored] - 1, axis=0), censored, pulls)
    if cohort.weight is not None:
        pulls *= cohort.weight[rows, None]
    pulls += scores[rows]
    return pulls


def _take_scores(shard: Shard, problem: Problem, params: np.ndarray, total: ShiftedSums | None) -> np.ndarray:
    scores = _scores(shard, problem, params, total)[0]
    del shard.kept["scores"]
    return scores


def _scores(
    shard: Shard, problem: Problem, params: np.ndarray, total: ShiftedSums | None
) -> tuple[np.ndarray, np.ndarray]:
    likelihood = shard.likelihood(problem, total)
    return shard.recall("scores", (problem, params.tobytes()), partial(_sum_scores, likelihood, params))


def _sum_scores(likelihood: PartialLikelihood, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows' weighted score residuals; and q's changes: the lingering rows' whole integrals, less each time's."""
    cohort, censoring, width = likelihood.cohort, likelihood.censoring, padded(len(params))
    assert censoring is not None

    def of_block(sets: RiskSets, run: Mapper) -> tuple[Shares, Shares, Shares]:
        """No row is in two of the ordinary tiles, or in two of the lingering ones."""
        block, ordinary, lingering, by_place = sets.block, [], [], []
        means = sets.mean_increments(sets.sums, sets.contrast, partial(in_parameters, block))[0]
        for sweep, (rows, share) in zip(sets.sweeps, score_shares(sets, run), strict=True):
            rows = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
            if sweep.tile.censoring_group is None:
                ordinary.append((share, rows))
                continue
            sums = rescaled(sweep.gather(), sweep.shift, sets.shift)
            by_time = in_parameters(block, sums * sets.ties.hazard[:, None])
            by_time -= sums[:, -1:] * means
            lingering.append((share, rows))
            by_place.append((by_time, censoring.place(sweep.tile.censoring_group, block.times.time, True)))
            by_place.append((share, censoring.place(cohort.censoring_groups(rows), cohort.time[rows], True)))
        return ordinary, lingering, by_place

    scores, changes = np.zeros((len(cohort), width)), np.zeros((len(censoring.keys), width))
    for *by_row, by_place in likelihood.over_risk_sets(params, of_block, by_row=True):
        for shares in by_row:
            list(likelihood.run(lambda share: add_rows(*share, scores), shares))
        for share in by_place:
            add_rows(*share, changes)
    return scores, np.negative(changes, out=changes)
