"""Work done once for each event time: the treatment of ties, and design rows."""

from typing import NamedTuple

import numpy as np

from bvcr.kernels.lanes import LANES, load, store
from bvcr.runtime.compiled import kernel


class Ties(NamedTuple):
    """Sums over the d tied events of each time, each with their mean weight.

    Efron's k-th event sees the risk sum S_k = S_0 − f D_0, with f = k/d and D the tied rows' own sums.
    Its mean is U_k = U + c_k Δ, where c_k = f S_0/S_k and Δ = (D_0 U − D_1)/S_0. Breslow has only k = 0.
    """

    log_sum: np.ndarray  # Σ log S_k
    hazard: np.ndarray  # Σ 1/S_k
    relief: np.ndarray  # Σ f/S_k: the part of the hazard that the tied rows are spared
    tilt: np.ndarray  # the mean of c_k
    spread: np.ndarray  # Σ (c_k − tilt)²
    hazard_tilt: np.ndarray  # Σ c_k/S_k
    relief_tilt: np.ndarray  # Σ f c_k/S_k
    variance: np.ndarray  # Σ 1/S_k², relative to hazard²


@kernel
def resolve_ties(
    risk_sum: np.ndarray, tied_sum: np.ndarray, count: np.ndarray, weight: np.ndarray, out: Ties
) -> None:
    for t in range(len(risk_sum)):
        share, each = tied_sum[t] / risk_sum[t], weight[t] / count[t]
        logs = tilts = squares = mixed = 0.0
        inverses = inverse_squares = 1.0
        for k in range(1, count[t]):
            fraction = k / count[t]
            inverse = 1 / (1 - fraction * share)
            tilt = fraction * inverse
            logs -= np.log(inverse)
            inverses += inverse
            inverse_squares += inverse * inverse
            tilts += tilt
            squares += tilt * tilt
            mixed += tilt * inverse
        unit = each / risk_sum[t]
        out.log_sum[t] = weight[t] * np.log(risk_sum[t]) + each * logs
        out.hazard[t], out.relief[t] = unit * inverses, unit * tilts
        out.tilt[t] = tilts / count[t]
        out.spread[t] = each * max(squares - tilts * tilts / count[t], 0.0)
        out.hazard_tilt[t], out.relief_tilt[t] = unit * mixed, unit * squares
        out.variance[t] = inverse_squares / (each * inverses * inverses)


@kernel
def fill_design_rows(
    times: np.ndarray,
    table: np.ndarray,
    factor: np.ndarray,
    powers: np.ndarray,
    constants: int,
    out: np.ndarray,
) -> None:
    """out[i] = factor[t] · (w, a ⊗ φ(u)), where (w, a) is table[t] and t = times[i]."""
    terms = len(powers)
    exposures = (out.shape[1] - constants) // terms
    whole = constants - constants % LANES
    for i, t in enumerate(times):
        for slot in range(0, whole, LANES):
            store(out, (i, slot), factor[t] * load(table, (t, slot)))
        for slot in range(whole, constants):
            out[i, slot] = factor[t] * table[t, slot]
        for j in range(terms):
            scale = factor[t] * powers[j, t]
            for k in range(exposures):
                out[i, np.uint64(constants + k * terms + j)] = scale * table[t, np.uint64(constants + k)]
