"""Linear combinations of one cause's parameters, with their intervals and tests."""

import numpy as np

from bvcr.estimation.estimate import LEAKAGE, Estimate
from bvcr.inference.intervals import chi_square_tail, normal_quantile, standard_errors


def combinations(
    fit: Estimate, rows: np.ndarray, level: float, *, shift: float = 0.0, as_reported: bool = False
) -> dict[str, np.ndarray]:
    """Of rows @ params + shift; NaN where an equally good fit would give another value.

    `as_reported` takes a term that a later one repeats as its own table does: with the effect of both.
    """
    scaled = rows / fit.design.scale
    directions = fit.undetermined() if as_reported else fit.undetermined(fit.idle_directions, fit.infinite)
    known = np.linalg.norm(scaled @ directions, axis=1) <= LEAKAGE * np.linalg.norm(scaled, axis=1)
    estimate, se = np.where(known, [rows @ fit.params + shift, standard_errors(rows, fit.covariance)], np.nan)
    se = se if fit.has_errors else se + np.nan
    reach = normal_quantile(level) * se
    p = chi_square_tail((estimate / np.where(se > 0, se, np.nan)) ** 2, 1)
    return {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach, "p": p}
