"""By how much a patient's repeated stays, or sampling weights, widen the noise of a group's count of events."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bvcr.kernels.hashing import number_distinct, scramble
from bvcr.likelihood.derivatives import Additive

# A cluster with more of its group's expected events mostly sets the ratio that it is held to.
MOST_LEVERAGE = 0.5


class Stays(NamedTuple):
    """For each row. The events are weighted; `noise` is the row's weight times its expected events."""

    group: np.ndarray
    cluster: np.ndarray  # hashes
    noise: np.ndarray
    observed: np.ndarray
    expected: np.ndarray

    def joined(self, order: np.ndarray, continues: np.ndarray) -> "Stays":
        """With the rows that, in this order, go on from the one before in its group and cluster added to it."""
        group, cluster, *sums = (each[order] for each in self)
        continues = continues & (group == np.roll(group, 1)) & (cluster == np.roll(cluster, 1))
        starts = np.flatnonzero(~continues)
        return Stays(group[starts], cluster[starts], *(np.add.reduceat(each, starts) for each in sums))


@dataclass(frozen=True)
class Repeats(Additive):
    """Of disjoint sets of clusters. Any two of a group's rows in one cluster have the same correlation."""

    noise: (
        np.ndarray
    )  # (groups,): the variance of its count, if it is as expected and its rows are independent
    pairs: np.ndarray  # (groups,): what a correlation of 1 would add
    covariance: float  # of the pairs' residuals, in all groups
    most_covariance: float  # what that would be with a correlation of 1
    clusters: int

    @classmethod
    def of(cls, stays: Stays, observed: np.ndarray, expected: np.ndarray) -> "Repeats":
        """Residuals are taken around each group's own ratio, for which the last two are its totals."""
        group, spread, groups = stays.group, np.sqrt(stays.noise), len(expected)
        first, cell = number_distinct(scramble(scramble(stays.cluster) + group))
        pairs = np.bincount(cell, spread) ** 2 - np.bincount(cell, spread**2)
        share = np.divide(
            stays.expected, expected[group], out=np.zeros(len(group)), where=expected[group] > 0
        )
        residual, leverage = stays.observed - share * observed[group], np.bincount(cell, share)
        used = (np.bincount(cell) > 1) & (leverage <= MOST_LEVERAGE)
        apart = np.bincount(cell, residual**2 / (1 - share.clip(max=MOST_LEVERAGE)))
        together = np.bincount(cell, residual)[used] ** 2 / (1 - leverage[used])
        by_group = np.bincount(group, spread**2, groups), np.bincount(group[first], pairs, groups)
        clusters = len(number_distinct(scramble(stays.cluster[first]))[0])
        return cls(*by_group, (together - apart[used]).sum(), pairs[used].sum(), clusters)

    @property
    def correlation(self) -> float:
        """It is not taken to be negative."""
        return max(self.covariance / self.most_covariance, 0.0) if self.most_covariance > 0 else 0.0

    def variance(self, correlation: float) -> np.ndarray:
        """Of each group's count."""
        return self.noise + correlation * self.pairs
