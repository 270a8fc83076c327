"""The directional test, on a quadratic approximation to ℓ. docs/method.md gives the formulas."""

from dataclasses import dataclass

import numpy as np

from bvcr.inference.chisquare import weighted_tail
from bvcr.inference.intervals import chi_square_tail

DIRECTIONAL_DF = 6


@dataclass(frozen=True)
class Significance:
    """The statistic and p are None if the data determine nothing that could be tested."""

    statistic: float | None
    df: int
    p: float | None

    @classmethod
    def of(cls, statistic: float, df: int, weights: np.ndarray | None = None) -> "Significance":
        """Against χ², or with `weights` against that sum of χ²₁."""
        if df == 0:
            return UNTESTED
        p = (
            chi_square_tail(statistic, df)
            if weights is None
            else weighted_tail(statistic, weights.clip(min=0))
        )
        return cls(statistic, df, float(p))


UNTESTED = Significance(None, 0, None)


@dataclass(frozen=True)
class ProfiledScore:
    """The quadratic approximation to ℓ in one term's control points, while all other parameters adjust."""

    information: np.ndarray
    score: np.ndarray  # at control points of zero
    variances: tuple[np.ndarray, ...]  # estimates of that score's, of which a test takes the most cautious
    noise: float  # information below this is rounding error


def whitener(matrix: np.ndarray) -> np.ndarray:
    """W with W'(matrix)W = I, and as many columns as the rank."""
    units = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(matrix / np.outer(units, units))
    kept = values > 1e-13 * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept]) / units[:, None]


def directional_test(profile: ProfiledScore, contrasts: np.ndarray, target_df: float) -> Significance:
    """Penalize only the contrasts under test, by the k that leaves them `target_df` degrees of freedom.

    With J = (CH⁻¹C')⁻¹ their information and u their efficient score, the statistic is u'(J + kI)⁻¹u.
    Neither needs H⁻¹, so H may be singular.
    """
    left, singular, right = np.linalg.svd(contrasts)
    moving, free = (right[: len(contrasts)].T / singular) @ left.T, right[len(contrasts) :].T
    free, values = _informed(profile, free)
    efficient, values = _informed(profile, moving - free / values @ (free.T @ profile.information @ moving))
    score, variances = (
        profile.score @ efficient,
        [efficient.T @ each @ efficient for each in profile.variances],
    )
    if target_df == np.inf:
        root = whitener(variances[0])
        return Significance.of(float(((score @ root) ** 2).sum()), root.shape[1])
    shrunk = values + _shrinkage(values, target_df)
    statistic, units = float(score**2 @ (1 / shrunk)), np.sqrt(np.outer(shrunk, shrunk))
    found = (Significance.of(statistic, len(values), np.linalg.eigvalsh(each / units)) for each in variances)
    return max(found, key=lambda each: each.p or 0.0)


def _informed(profile: ProfiledScore, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors of the information within these directions, and its eigenvalues, if above the noise."""
    values, vectors = np.linalg.eigh(directions.T @ profile.information @ directions)
    return directions @ vectors[:, values > profile.noise], values[values > profile.noise]


def _shrinkage(values: np.ndarray, target_df: float) -> float:
    """k with Σ values/(values + k) = target_df. The sum is convex in k, so Newton's method from 0 rises to it."""
    k = 0.0
    while (excess := (values / (values + k)).sum() - target_df) > 1e-12:
        k += excess / (values / (values + k) ** 2).sum()
    return k
