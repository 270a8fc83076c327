"""What the uncertain effects of a frailty's groups add to the error of a risk.

A baseline is fitted to the groups that are at risk, so it falls when their effects rise. Only a group's effect
less its stratum's mean effect matters, then. That mean is taken over all of follow-up, weighted by events.
"""

import numpy as np
from scipy import sparse

from bvcr.estimation.record import FitRecord
from bvcr.frailty.curvature import Binned, by_group_and_bin
from bvcr.frailty.effects import GroupEffects
from bvcr.prediction.identity import UNSEEN
from bvcr.runtime.lazy import lazy


def group_errors(fitted: FitRecord) -> dict[int, "GroupErrors"]:
    """By their position, for the causes that have a frailty."""
    frailties = (each.estimate.frailty for each in fitted.causes)
    return {
        cause: GroupErrors(frailty.effects, frailty.variance)
        for cause, frailty in enumerate(frailties)
        if frailty and frailty.variance and frailty.effects
    }


class GroupErrors:
    """Of one cause, whose variance is above 0. Methods take the codes of rows' groups and strata."""

    def __init__(self, effects: GroupEffects, variance: float) -> None:
        self._effects, groups = effects, len(effects.estimate)
        cells = effects.cell_expected[:, None], effects.cell_group, effects.cell_stratum
        self._expected = sparse.csr_array(by_group_and_bin(*cells, groups))
        self._precision = self._expected.sum(axis=1) + np.exp(effects.estimate) / variance
        self._binned = Binned(self._precision, self._expected)
        self._noise = 1 / np.where(
            self._binned.events > 0, self._binned.events, 1.0
        )  # of a stratum's baseline
        self._mean_drift = self._expected.T @ effects.drift * self._noise[:, None]

    def effects(self, group: np.ndarray) -> np.ndarray:
        return np.where(group == UNSEEN, 0.0, self._effects.estimate[group])

    def drift(self, group: np.ndarray, stratum: np.ndarray) -> np.ndarray:
        """(rows, P): how the group's effect, with the baseline, changes with the parameters."""
        return self._mean_drift[stratum] - self._effects.drift[group] * (group != UNSEEN)[:, None]

    def spread(self, group: np.ndarray, stratum: np.ndarray) -> np.ndarray:
        """The standard deviation of the group's effect with the baseline, for known parameters."""
        known = group != UNSEEN
        own = sparse.csr_array(
            (np.ones(len(group)), (np.arange(len(group)), stratum)), (len(group), len(self._noise))
        )
        loadings = own - self._expected[group * known] * (known / self._precision[group])[:, None]
        shared = (loadings * (loadings @ self._covariance)).sum(axis=1) - self._noise[stratum]
        return np.sqrt((known / self._precision[group] + shared).clip(min=0))

    def totals(self, group: np.ndarray, stratum: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Rows' (rows, m) derivatives by their log hazards, added up by group and then by stratum."""
        known, groups = group != UNSEEN, len(self._precision)
        totals = np.zeros((groups + len(self._noise), slopes.shape[1]))
        np.add.at(totals, group[known], slopes[known])
        np.add.at(totals, groups + stratum, slopes)
        return totals

    def variance(self, totals: np.ndarray) -> np.ndarray:
        """Of the m sums that have these `totals`. The baselines' own noise is counted elsewhere."""
        by_group, by_stratum = np.split(totals, [len(self._precision)])
        scaled = by_group / self._precision[:, None]
        loadings = by_stratum - self._expected.T @ scaled
        shared = (loadings * self._binned.baseline_solve(loadings)).sum(axis=0) - self._noise @ by_stratum**2
        return ((by_group * scaled).sum(axis=0) + shared).clip(min=0)

    @lazy
    def _covariance(self) -> np.ndarray | sparse.csr_array:
        return self._binned.baseline_covariance()
