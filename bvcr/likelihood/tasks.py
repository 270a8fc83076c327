"""What a back end can be asked to compute on each shard. The results add over shards.

A `total` is what `risk_sums` add up to over a fragment's stratum, and None for a shard of whole strata.
`effects` are those of a frailty's groups.
"""

import numpy as np

from bvcr.cohort.coding import CENSORED
from bvcr.likelihood.derivatives import Evaluation
from bvcr.likelihood.folds import BUCKETS, Folds
from bvcr.likelihood.fragments import ShiftedSums
from bvcr.likelihood.residuals import evaluate_by_events, new_score_sums, score_sums
from bvcr.likelihood.shard import Problem, Shard


def risk_sums(shard: Shard, problem: Problem, params: np.ndarray, effects: np.ndarray | None) -> ShiftedSums:
    """The first round, for fragments alone."""
    return shard.likelihood(problem, effects=effects).risk_sums(params)


def evaluate(shard: Shard, problem: Problem, params: np.ndarray, total: ShiftedSums | None) -> Evaluation:
    return shard.likelihood(problem, total).evaluate(params)


def evaluation_by_events(
    shard: Shard, problem: Problem, params: np.ndarray, total: ShiftedSums | None
) -> Evaluation:
    return evaluate_by_events(shard.likelihood(problem, total), params)


def logliks(shard: Shard, problem: Problem, candidates: np.ndarray) -> np.ndarray:
    """ℓ at each row of `candidates`."""
    return np.array([shard.likelihood(problem).loglik(params) for params in candidates])


def bucket_counts(shard: Shard, problem: Problem, seed: int) -> np.ndarray:
    """The rows (with ids, the events of any cause) and the events in each bucket: (2, BUCKETS)."""
    buckets = shard.buckets(problem.design, seed)
    events = buckets[shard.cohort.cause == problem.cause]
    if shard.cohort.id is not None:  # how often follow-up was split must not matter
        buckets = buckets[shard.cohort.cause != CENSORED]
    return np.stack([np.bincount(each, minlength=BUCKETS) for each in (buckets, events)])


def fold_events(shard: Shard, problem: Problem, folds: Folds) -> np.ndarray:
    codes = shard.fold_codes(problem.design, folds)
    return np.bincount(codes[shard.cohort.cause == problem.cause], minlength=folds.count)


def cluster_scores(
    shard: Shard, problem: Problem, params: np.ndarray, total: ShiftedSums | None
) -> tuple[np.ndarray, np.ndarray]:
    """The shard's clusters, sorted, and the sum of each one's score residuals: (clusters, padded P)."""
    assert shard.cohort.cluster is not None
    clusters, group = np.unique(shard.cohort.cluster, return_inverse=True)
    sums = new_score_sums(problem.design, len(clusters))
    score_sums(shard.likelihood(problem, total), params, group, sums)
    return clusters, sums
