"""What a fit keeps of one cause's frailty."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class GroupEffects:
    """Of G groups, in the order of `FitRecord.groups`. A *cell* is a group's rows in one stratum; there are C."""

    estimate: np.ndarray  # (G,) u, a log hazard ratio
    events: np.ndarray  # (G,) weighted
    variance: np.ndarray  # (G,) of u, if the parameters were known
    drift: np.ndarray  # (G, P): u falls by this much for each unit that a parameter rises
    cell_group: np.ndarray  # (C,) codes
    cell_stratum: np.ndarray
    cell_expected: np.ndarray  # (C,) the fitted events

    def standard_errors(self, covariance: np.ndarray) -> np.ndarray:
        return np.sqrt(self.variance + (self.drift @ covariance * self.drift).sum(axis=1).clip(min=0))


@dataclass(frozen=True)
class FrailtyEstimate:
    variance: float  # θ
    statistic: float | None  # of the likelihood-ratio test that θ is 0; None if θ was given
    effects: GroupEffects | None  # None if the fit was saved without baselines
    # θ's 95% limits. None if it was given, if the data set no limit, or in a fit that was saved without them.
    lower: float | None = None
    upper: float | None = None
    adjusted: bool = False  # whether θ and ℓ allow for what the strata's baselines take up
