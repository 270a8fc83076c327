"""The clusters' score products of a fit with a frailty, whose effects adjust to each cluster too.

A row's score residual loses drift′ times its residual for the effects. The gamma distribution's own score is one
more term for each group: part of its cluster if the group lies in one, and otherwise independent of all.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bvcr.frailty.risks import GroupRisks, group_sums
from bvcr.frailty.sums import Division
from bvcr.kernels.padding import pad_columns
from bvcr.likelihood.fragments import ShiftedSums
from bvcr.likelihood.residuals import expected_events, new_score_sums, score_sums
from bvcr.likelihood.shard import Problem, Shard


@dataclass(frozen=True)
class ClusterRange:
    """The least and the greatest hash of each group's clusters."""

    least: np.ndarray
    most: np.ndarray

    def __add__(self, other: "ClusterRange") -> "ClusterRange":
        return ClusterRange(np.minimum(self.least, other.least), np.maximum(self.most, other.most))


def score_products(risks: GroupRisks, drift: np.ndarray, variance: float) -> tuple[np.ndarray, int]:
    """As `Backend.score_products`, for a variance above 0."""
    backend, (size, effects) = risks.backend, (drift.shape[1], risks.point.effects)
    found = backend.total(_cluster_range, len(drift))
    is_shared = found.least != found.most
    products = backend.cluster_products(
        size, _cluster_scores, *risks.point, drift, is_shared, risks.gather(drift)
    )
    prior = drift.T @ (drift * (is_shared * np.exp(effects) / variance)[:, None])
    return products.matrix[:size, :size] + prior, products.clusters


def _cluster_range(shard: Shard, groups: int) -> ClusterRange:
    group, cluster = shard.cohort.group, shard.cohort.cluster
    assert group is not None and cluster is not None
    least, most = np.full(groups, np.iinfo(cluster.dtype).max, cluster.dtype), np.zeros(groups, cluster.dtype)
    np.minimum.at(least, group, cluster)
    np.maximum.at(most, group, cluster)
    return ClusterRange(least, most)


def _cluster_scores(
    shard: Shard,
    problem: Problem,
    params: np.ndarray,
    effects: np.ndarray,
    total: ShiftedSums | None,
    drift: np.ndarray,
    is_shared: np.ndarray,
    gathered: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """As `tasks.cluster_scores`."""
    cohort, sums = shard.cohort, group_sums(shard, problem, params, effects, total)
    assert cohort.cluster is not None
    clusters, cluster = np.unique(cohort.cluster, return_inverse=True)
    scores, likelihood = new_score_sums(problem.design, len(clusters)), sums.likelihood
    score_sums(likelihood, params, cluster, scores)
    residual = likelihood.timeline.event * cohort.weights(slice(None)) - expected_events(likelihood, params)
    by_group = sparse.csr_array(
        (residual * is_shared[cohort.group], (cluster, cohort.group)), (len(clusters), len(drift))
    )
    scores -= by_group @ pad_columns(drift)
    scores[:, : drift.shape[1]] += sums.residual_means(drift, gathered, Division(cluster, len(clusters)))
    return clusters, scores
