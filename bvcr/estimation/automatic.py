"""`penalty="auto"`: the marginal likelihood chooses every penalty, and the knots that the user left open."""

from dataclasses import replace

import numpy as np

from bvcr.data.design import Design
from bvcr.estimation.estimate import Candidate, Estimate
from bvcr.estimation.estimator import Estimator

# Placements whose knots differ by less than this share of the range are not worth a second fit.
ALIKE = 0.03


def choose_automatically(estimator: Estimator) -> Estimate:
    """Start from quantile knots, and try even ones along time and then along the modifiers."""
    layout = estimator.backend.layout
    placements: dict[str, str] = {}
    best = estimator.by_marginal_likelihood(layout.design())
    tried = [best]
    for axis in ("time_knots", "modifier_knots"):
        design = layout.design(**placements, **{axis: "even"})
        if not _alike(design, best[0].design):
            tried.append(estimator.by_marginal_likelihood(design))
            if (tried[-1][0].converged, tried[-1][1]) > (best[0].converged, best[1]):
                best, placements[axis] = tried[-1], "even"
    candidates = [each for fit in tried for each in _candidates(*fit, chosen=fit is best)]
    return replace(best[0], candidates=tuple(candidates))


def _alike(first: Design, second: Design) -> bool:
    for one, other in zip(first.terms, second.terms, strict=True):
        for a, b in ((one.time_basis, other.time_basis), (one.modifier_basis, other.modifier_basis)):
            if (
                a
                and b
                and (
                    a.size != b.size
                    or (np.abs(np.subtract(a.knots, b.knots)) > ALIKE * (a.upper - a.lower)).any()
                )
            ):
                return False
    return True


def _candidates(estimate: Estimate, log_marginal: float, chosen: bool) -> list[Candidate]:
    candidates = []
    for name, penalty in estimate.penalties.items():
        term = estimate.design.term(name)
        along, across = term.time_basis, term.modifier_basis
        strengths = penalty.time if along else None, penalty.modifier if across else None
        knots = along.placement if along else None, across.placement if across else None
        candidates.append(Candidate("auto", name, *strengths, *knots, -2 * log_marginal, chosen))
    return candidates
