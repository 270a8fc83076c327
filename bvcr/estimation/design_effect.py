"""By how much a likelihood overstates the evidence of rows that are clustered or weighted."""

import numpy as np

from bvcr.estimation.diagnostics import FEWEST_CLUSTERS
from bvcr.estimation.estimator import Estimator
from bvcr.estimation.identify import invert
from bvcr.estimation.newton import Solution
from bvcr.estimation.objective import Objective
from bvcr.likelihood.shard import Problem

PILOT_TOLERANCE = 1e-6  # on the decrement: the pilot need only be well within a standard error
NO_VARIANCE = 1e-8  # a trace this small, in effective parameters, is rounding error


def measure_design_effect(
    estimator: Estimator, problem: Problem, objective: Objective, pilot: Solution, free: np.ndarray
) -> float:
    """tr(QMVM) / tr(QMHM), for weights of mean 1: what chance adds to the penalty, over what ℓ expects it to."""
    basis, inverse = objective.coordinates.basis, invert(objective, pilot, free)[0]
    products, clusters = estimator.score_products(problem, basis @ pilot.state.point)
    weighting = inverse * pilot.curvature @ inverse
    robust = (weighting * (basis.T @ products @ basis)).sum() / objective.unit
    expected = (weighting * pilot.state.information).sum()
    if min(robust, expected) < NO_VARIANCE:
        return 1.0
    # The scores of few clusters are fitted too closely, which must not pass for strong evidence.
    return float(max(robust / expected, 1.0 if clusters < FEWEST_CLUSTERS else 0.0))
