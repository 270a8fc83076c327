"""Find the directions that the data do not determine: aliased from the start, or infinite at the end."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, eigh, lapack, solve_triangular

from bvcr.estimation.newton import Solution
from bvcr.estimation.objective import Objective

ALIASED = 1e-10  # a pivot this small, relative to the sums that it is the difference of, is rounding error

# Shares of a direction's information at zero that are left at the end. Below them, its estimate is infinite:
VANISHED = 1e-13  # in any case, since the rest is rounding error
FADED = 1e-4  # if the solver was still drifting, and the information is also below NEGLIGIBLE
FADED_UNCONVERGED = 1e-3  # if the solver gave up on the way
AMPLE = 1e-8  # if every direction keeps this much and the solver came to rest, none needs a closer look
NEGLIGIBLE = 1e-5  # information, in events: a standard error of 300 for η


@dataclass(frozen=True)
class Aliasing:
    """As in R, a column that repeats earlier ones is left out, and they keep the effect."""

    free: np.ndarray  # which coordinates are fitted
    directions: np.ndarray  # (P, aliased): for each other one, the undetermined direction within its term


def find_aliased(objective: Objective, curvature: np.ndarray) -> Aliasing:
    information, held = objective.first.information, objective.coordinates.held
    least_pivots = np.where(held, np.inf, ALIASED * objective.magnitude)
    terms = objective.coordinates.design.terms
    term = np.repeat(np.arange(len(terms)), [each.size for each in terms])
    nuisance = np.array([each.is_nuisance for each in terms], dtype=bool)[term]
    matrix = information + np.diag(curvature)
    factor, free = _cholesky_skipping(matrix, least_pivots)
    # A penalty would share one effect between a term and its copy, and would call a smooth that no risk set
    # informs exactly zero. So a term that has lost its level, or has none, must show some information of its own.
    doubtful = np.isin(term, term[~free & ~held]) | ~np.isin(term, term[curvature == 0]) & ~nuisance
    if doubtful.any() and curvature.any():
        informed = _cholesky_skipping(information, least_pivots)[1]
        if (copies := doubtful & ~np.isin(term, term[informed])).any():
            factor, free = _cholesky_skipping(matrix, np.where(copies, np.inf, least_pivots))
    aliased = ~free & ~held
    directions = np.zeros((len(free), np.count_nonzero(aliased)))
    if aliased.any():
        directions[free] = -solve_triangular(factor[np.ix_(free, free)].T, factor[np.ix_(aliased, free)].T)
        directions[aliased] = np.eye(directions.shape[1])
        # An exposure does not keep an effect that its background could have as well.
        directions *= (term[:, None] == term[aliased]) | nuisance[aliased]
    return Aliasing(free, directions)


def _cholesky_skipping(matrix: np.ndarray, least_pivots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower factor, with a zero column for each pivot that is too small; and which were kept."""
    factor, kept = np.zeros_like(matrix), least_pivots < np.inf
    with suppress(LinAlgError):
        whole = np.linalg.cholesky(matrix if kept.all() else matrix[np.ix_(kept, kept)])
        if (whole.diagonal() ** 2 > least_pivots[kept]).all():
            if kept.all():
                return whole, kept
            factor[np.ix_(kept, kept)] = whole
            factor[np.ix_(~kept, kept)] = solve_triangular(whole, matrix[np.ix_(kept, ~kept)], lower=True).T
            return factor, kept
    for j in range(len(matrix)):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > max(least_pivots[j], 0):
            factor[j:, j] = column / np.sqrt(column[0])
    return factor, factor.diagonal() > 0


def invert(objective: Objective, solution: Solution, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """M = (H + Q)⁻¹ over the directions in which the estimate is finite, and the others as columns.

    On the way to an infinite estimate, the information in its direction vanishes. So compare the
    information at the end with that at zero.
    """
    inverse, block = np.zeros((len(free), len(free))), np.ix_(free, free)
    if not free.any():
        return inverse, inverse[:, :0]
    penalty = np.diag(solution.curvature)
    final, first = (
        (solution.state.information + penalty)[block],
        (objective.first.information + penalty)[block],
    )
    # A direction that only the penalty determined may have lost even that to tuning.
    first += np.diag(ALIASED / 100 * objective.magnitude[free])
    if not solution.drifting and _is_definite(final - AMPLE * first):
        inverse[block] = _inverse(final)
        return inverse, inverse[:, :0]
    ratios, vectors = eigh(final, first)
    collapsed = ratios < VANISHED
    if solution.drifting:
        vague = ratios < NEGLIGIBLE * objective.unit * (vectors**2).sum(axis=0)
        collapsed |= (ratios < FADED) & vague if solution.converged else ratios < FADED_UNCONVERGED
    if collapsed.any():
        inverse[block] = (vectors[:, ~collapsed] / ratios[~collapsed]) @ vectors[:, ~collapsed].T
    else:
        inverse[block] = _inverse(final)
    infinite = np.zeros((len(free), np.count_nonzero(collapsed)))
    infinite[free] = vectors[:, collapsed]
    return inverse, infinite


def _is_definite(matrix: np.ndarray) -> bool:
    return not lapack.dpotrf(matrix, lower=True, overwrite_a=True)[1]


def _inverse(matrix: np.ndarray) -> np.ndarray:
    lower = np.tril(lapack.dpotri(cho_factor(matrix, lower=True)[0], lower=True, overwrite_c=True)[0])
    return lower + np.tril(lower, -1).T
