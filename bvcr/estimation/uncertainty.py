"""What not knowing the amount of smoothing adds to an estimate's covariance.

A part that was smoothed flat has no variance at the chosen settings, though the data may well allow it some.
So each part's error is averaged over the posterior of its own settings, while the other parts keep theirs.
Likewise a larger spline that lost narrowly may be the right one, and what it alone can follow counts as error.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import softmax

from bvcr.design.design import Design
from bvcr.estimation.marginal import Posterior
from bvcr.estimation.modes import beyond_reach, mode_matrix
from bvcr.estimation.prior import PARTS, Part, smoothed_terms, stiffness_log_density

# The grid of log sinh²(a) starts where a part is flat. It ends where the part's standard deviation is 5 in η,
# or, if that is more, well beyond the chosen amplitude.
GRID_POINTS, LEAST_LOG_SQUARE = 100, -10.0
LARGEST_VARIANCE, BEYOND_CHOSEN = 25.0, 20.0
# Of a main effect's r, around the chosen one. An interaction keeps its two: they matter less, and cost more.
STIFFNESS_SHIFTS = np.arange(-8.0, 9.0, 2.0)


def smoothing_variance(posterior: Posterior) -> np.ndarray:
    """(P, P) in the solver's coordinates. It only ever widens an interval."""
    loadings = np.hstack([_part_loadings(posterior, part) for part in posterior.prior.parts])
    loadings = posterior.quadratic.moves @ loadings
    return loadings @ loadings.T


def rival_variance(design: Design, rival: Posterior) -> np.ndarray:
    """(P, P) on the data's own scale: the part of a rival design's surfaces that `design` cannot follow."""
    variance, other = np.zeros((design.size, design.size)), rival.prior.design
    for term, rival_term in zip(smoothed_terms(design), smoothed_terms(other), strict=True):
        if term != rival_term and not term.is_nuisance:
            parts = [part for part in rival.prior.parts if part.term == term.name]
            members = np.concatenate([part.members for part in parts])
            columns = rival.prior.penalized[members] - other.slices[term.name].start
            is_free = rival.quadratic.moves[rival.prior.penalized[members], members]
            modes = mode_matrix(rival_term)[:, columns] * is_free / term.scale
            roots = [_part_loadings(rival, part)[members] for part in parts if len(part.stiffnesses) == 1]
            root = np.hstack([np.linalg.cholesky(rival.covariance[np.ix_(members, members)]), *roots])
            points = beyond_reach(term, rival_term, modes @ rival.mean[members], modes @ root)
            own = design.slices[term.name]
            # A smooth's parameters are differences from the control points that it omits.
            omitted, kept = np.split(points, [term.omitted * term.shape[1]])
            shared = np.kron(np.ones((term.shape[0],) * 2), np.diag(omitted)) if term.omitted else 0.0
            variance[own, own] = np.diag(kept) + shared
    return variance


def _part_loadings(posterior: Posterior, part: Part) -> np.ndarray:
    """L, such that LL' is the positive part of what this part's settings add: (n, members)."""
    members = part.members
    covariance, mean = posterior.covariance[np.ix_(members, members)], posterior.mean[members]
    precision = cho_solve(cho_factor(covariance), np.eye(len(members)))
    # It equals the precision less the prior's, but for a flat part that difference is lost in rounding.
    information = precision @ (posterior.covariance[members] @ posterior.quadratic.information[:, members])
    excess = _mean_squared_error(posterior, part, information, precision @ mean) - covariance
    values, vectors = np.linalg.eigh(excess)
    return posterior.covariance[:, members] @ precision @ (vectors * np.sqrt(values.clip(min=0)))


def _mean_squared_error(
    posterior: Posterior, part: Part, information: np.ndarray, score: np.ndarray
) -> np.ndarray:
    """Around the estimate. For one stiffness, one eigendecomposition gives the posterior at every amplitude."""
    prior, estimate = posterior.prior, posterior.mean[part.members]
    amplitudes, chosen_stiffness = prior.split(posterior.settings)
    chosen = np.sinh(amplitudes[prior.parts.index(part)]) ** 2
    largest = max(LARGEST_VARIANCE / prior.unit[part.members[0]], BEYOND_CHOSEN * chosen, 1.0)
    squares = np.exp(np.linspace(LEAST_LOG_SQUARE, np.log(largest), GRID_POINTS))
    amplitude_density = (np.log(squares) - PARTS[part.name] * np.log1p(squares)) / 2  # of log sinh²(a)
    log_weights, posteriors = [], []
    for shift in STIFFNESS_SHIFTS if len(part.stiffnesses) == 1 else [0.0]:
        spread = np.sqrt(prior.spectrum(chosen_stiffness + shift)[part.members])
        values, vectors = np.linalg.eigh(information * np.outer(spread, spread))
        directions, signal = spread[:, None] * vectors, np.outer(squares, values.clip(min=0))
        variances, own_score = squares[:, None] / (1 + signal), score @ directions
        log_marginal = (variances * own_score**2 - np.log1p(signal)).sum(axis=1) / 2
        stiffness_density = stiffness_log_density(chosen_stiffness[part.stiffnesses[0]] + shift)
        log_weights.append(log_marginal + amplitude_density + stiffness_density)
        posteriors.append((directions, variances, (variances * own_score) @ directions.T - estimate))
    error = np.zeros_like(information)
    for weights, (directions, variances, offsets) in zip(softmax(log_weights), posteriors, strict=True):
        error += directions * (weights @ variances) @ directions.T + offsets.T * weights @ offsets
    return error
