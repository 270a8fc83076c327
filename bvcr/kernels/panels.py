"""The interpolated sweep: on a panel of times, each piece's risk is known from its values at Chebyshev nodes."""

import math
from typing import NamedTuple

import numpy as np

from bvcr.data.encode import Covariates
from bvcr.kernels.lanes import LANES, clear, combine, load, splat, spread, store, total
from bvcr.kernels.pieces import Curves, Pieces, fill_risks, fill_slots
from bvcr.kernels.walk import RESTART, time_of
from bvcr.runtime.compiled import kernel, step

NODES = 24
TOLERANCE = 1e-11  # bounds the relative error of every interpolated risk
MOST_HALVINGS = 9

# If |f| <= F on the Bernstein ellipse ρ, interpolation errs by at most 4Fρ^(1 − NODES)/(ρ − 1). With η's
# Taylor coefficients on the panel bounded by c_j, F over the least risk is at most exp Σ c_j (RADIUS^j + 1).
_RHO = 5.0
_RADIUS = (_RHO + 1 / _RHO) / 2
_BUDGET = math.log(TOLERANCE * (_RHO - 1) / 4) + (NODES - 1) * math.log(_RHO)

_ANGLES = (np.arange(NODES) + 0.5) * np.pi / NODES
CHEBYSHEV = np.cos(_ANGLES)
BARYCENTRIC = np.sin(_ANGLES) * (-1.0) ** np.arange(NODES)


class Panel(NamedTuple):
    walk: np.ndarray  # over pieces and the panel's times
    powers: np.ndarray  # (d + 1, NODES): φ_j at the nodes
    centre: float  # u = centre + half_width · x, for x in [−1, 1]
    half_width: float


@kernel
def count_halvings(
    members: np.ndarray,
    shape: np.ndarray,
    binomials: np.ndarray,
    width: float,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """How often a stretch of u of this width must be halved before each piece meets the tolerance.

    Differences of a polynomial's Bernstein control points bound its derivatives. `work` is (2, d + 1).
    """
    degree = len(binomials) - 1
    for member, piece in enumerate(members):
        for j in range(degree + 1):
            work[0, j] = shape[piece, j] / binomials[j]
        near = far = 1.0
        for order in range(1, degree + 1):
            largest = 0.0
            for j in range(degree + 1 - order):
                work[0, j] = work[0, j + 1] - work[0, j]
                largest = max(largest, abs(work[0, j]))
            near, far = near * width / 2, far * _RADIUS * width / 2
            work[1, order] = largest * binomials[order] * (near + far)
        halvings, shrink = 0, 1.0
        while halvings <= MOST_HALVINGS:
            exponent = 0.0
            for order in range(degree, 0, -1):
                exponent = (exponent + work[1, order]) * shrink
            if exponent <= _BUDGET:
                break
            halvings, shrink = halvings + 1, shrink / 2
        out[member] = halvings


@step
def _fill_lagrange(panel: Panel, u: float, weights: np.ndarray) -> None:
    """The barycentric formula. The tiny addend changes only an exact zero: that node gets all the weight."""
    x = (u - panel.centre) / panel.half_width
    sum_ = splat(0.0)
    for node in range(0, NODES, LANES):
        quotient = load(BARYCENTRIC, node) / ((x - load(CHEBYSHEV, node)) + 1e-200)
        store(weights, node, quotient)
        sum_ = sum_ + quotient
    scale = 1 / total(sum_)
    for node in range(0, NODES, LANES):
        store(weights, node, scale * load(weights, node))


@kernel
def gather_panel(
    panel: Panel,
    pieces: Pieces,
    curves: Curves,
    u: np.ndarray,
    rows: Covariates,
    factors: np.ndarray,
    slots: np.ndarray,
    running: np.ndarray,
    sums: np.ndarray,
) -> None:
    """As `gather_direct`, with one running sum for each node. `running` starts at zero."""
    for position in range(len(panel.walk) - 1, -1, -1):
        code = panel.walk[position]
        if code >= 0:
            fill_slots(rows, pieces.row[code], slots)
            fill_risks(curves, code, pieces.row[code], panel.powers, 0, NODES, factors)
            spread(factors, NODES, slots, 0, running, 0)
        elif code == RESTART:
            clear(running)
        else:
            _fill_lagrange(panel, u[time_of(code)], factors)
            combine(factors, NODES, running, 0, sums, time_of(code))


@kernel
def integrate_panel(
    panel: Panel,
    pieces: Pieces,
    curves: Curves,
    u: np.ndarray,
    table: np.ndarray,
    target: np.ndarray,
    factors: np.ndarray,
    running: np.ndarray,
    out: np.ndarray,
) -> None:
    """As `integrate_direct`: each node acts as an event time, with its share of the table's rows so far."""
    for code in panel.walk:
        if code >= 0:
            fill_risks(curves, code, pieces.row[code], panel.powers, 0, NODES, factors)
            combine(factors, NODES, running, 0, out, target[code])
        elif code == RESTART:
            clear(running)
        else:
            _fill_lagrange(panel, u[time_of(code)], factors)
            spread(factors, NODES, table, time_of(code), running, 0)
