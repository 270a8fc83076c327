"""Normal intervals and p-values, and simultaneous bands."""

from statistics import NormalDist

import numpy as np

from bvcr.errors import ModelError
from bvcr.model.arguments import is_number

SMALLEST_P = float(np.finfo(float).tiny)
DRAWS = 20_000


def normal_quantile(level: float) -> float:
    """The multiple of a standard error that gives a two-sided interval."""
    if not is_number(level) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def chi_square_tail(statistic: np.ndarray | float, df: float) -> np.ndarray:
    from scipy.special import chdtrc

    return np.maximum(chdtrc(df, statistic), SMALLEST_P)


def standard_errors(rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(((rows @ covariance) * rows).sum(axis=1).clip(min=0))


def simultaneous_quantile(rows: np.ndarray, covariance: np.ndarray, level: float) -> float:
    """The quantile of the largest standardized error among the combinations `rows`, by seeded simulation."""
    errors = standard_errors(rows, covariance)
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
    loadings = rows[errors > 0] @ root / errors[errors > 0, None]
    draws = np.random.default_rng(0).standard_normal((DRAWS, len(root)))
    largest = np.zeros(DRAWS)
    for start in range(0, len(loadings), 64):
        np.maximum(largest, np.abs(loadings[start : start + 64] @ draws.T).max(axis=0), out=largest)
    return max(float(np.quantile(largest, level)), normal_quantile(level))
