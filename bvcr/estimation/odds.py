"""Correct a Newton step for the effects of 0/1 columns, which saves a pass over the data or two.

If a share p of the risk lies with the rows that have a 1, then a step s asks for the share p + s·p(1 − p). The
change in log odds that gives that share is exact, where s itself is only its first-order term.
"""

from functools import lru_cache

import numpy as np
from scipy.special import expit, logit

from bvcr.design.basis import Basis
from bvcr.design.design import Design

LEAST_LEFT = 0.3  # of either share, after a step; one that would leave less is on its way to infinity
LARGEST_LOG_ODDS = 30.0  # beyond it a share is 0 or 1 to rounding error
LEAST_WEIGHT = 1e-3  # of the largest; it keeps a projection well posed where there are no data


class OddsCorrection:
    """`information` is a diagonal, on the data's own scale. Only the speed of the solver rests on this."""

    def __init__(self, design: Design, information: np.ndarray) -> None:
        terms = [term for term in design.terms if term.may_be_indicator]
        single = [term for term in terms if term.size == 1]
        self._single = np.array([design.slices[term.name].start for term in single], dtype=int)
        self._single_odds = logit(np.array([term.mean for term in single]))
        self._surfaces = []
        for term in (each for each in terms if each.size > 1):
            weights = np.abs(information[own := design.slices[term.name]]).reshape(term.shape)
            across = _projection(term.modifier_basis, weights.sum(axis=1))
            self._surfaces.append((own, term, across, _projection(term.time_basis, weights.sum(axis=0))))

    def __call__(self, params: np.ndarray, step: np.ndarray) -> np.ndarray:
        """What to add to the step. A surface is corrected at points, and then fitted to them."""
        correction, single = np.zeros(len(step)), self._single
        correction[single] = _correction(self._single_odds + params[single], step[single])
        for own, term, (across, from_across), (along, from_along) in self._surfaces:
            effects, moves = (across @ each[own].reshape(term.shape) @ along.T for each in (params, step))
            correction[own] = (
                from_across @ _correction(logit(term.mean) + effects, moves) @ from_along.T
            ).ravel()
        return correction


def _correction(log_odds: np.ndarray, step: np.ndarray) -> np.ndarray:
    ones = expit(log_odds.clip(-LARGEST_LOG_ODDS, LARGEST_LOG_ODDS))
    rise, fall = (np.maximum(each, LEAST_LEFT - 1) for each in (step * (1 - ones), -step * ones))
    return np.log1p(rise) - np.log1p(fall) - step


def _projection(basis: Basis | None, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The functions at some points, and the matrix of weighted least squares from values there."""
    values = _at_points(basis)
    weighted = values.T * (values @ np.maximum(weights / (weights.max() or 1.0), LEAST_WEIGHT))
    return values, np.linalg.solve(weighted @ values, weighted)


@lru_cache(maxsize=64)
def _at_points(basis: Basis | None) -> np.ndarray:
    if basis is None or basis.size == 1:
        return np.ones((1, 1))
    return basis.matrix(basis.quadrature(basis.lower, basis.upper)[0])
