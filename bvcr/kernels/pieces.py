"""Exposed rows, cut at the knots into pieces on which η is one polynomial, and their direct sums.

Within a span, time is u in [0, 1] and polynomials of degree d are in the basis φ_j = uʲ(1 − u)^(d − j).
"""

from typing import NamedTuple

import numpy as np

from bvcr.data.encode import Covariates
from bvcr.kernels.lanes import LANES, add, clear, combine, exp, load, splat, spread, store
from bvcr.kernels.rows import add_constants, add_sparse
from bvcr.runtime.compiled import kernel, step

WILD = 100.0  # a range of η beyond which a polynomial's coefficients bound it too loosely


class Pieces(NamedTuple):
    """Piece p is the part of a row that is at risk at the times low <= t < high, all in one span."""

    row: np.ndarray
    low: np.ndarray
    high: np.ndarray
    span: np.ndarray


class Curves(NamedTuple):
    """Piece p has log risk level[row] + Σ_j shape[p, j] φ_j(u)."""

    level: np.ndarray
    shape: np.ndarray


@kernel
def cut_pieces(
    rows: np.ndarray, low: np.ndarray, high: np.ndarray, span: np.ndarray, span_end: np.ndarray, out: Pieces
) -> int:
    """Write the rows' pieces, as far as they fit, and return their number."""
    count = 0
    for row in rows:
        start = low[row]
        while start < high[row]:
            stop = min(span_end[start], high[row])
            if count < len(out.row):
                out.row[count], out.low[count], out.high[count], out.span[count] = (
                    row,
                    start,
                    stop,
                    span[start],
                )
            count, start = count + 1, stop
    return count


@kernel
def shape_pieces(rows: Covariates, pieces: Pieces, polynomials: np.ndarray, shape: np.ndarray) -> None:
    """shape[p] = Σ a_slot · polynomials[span, slot]."""
    starts, slots, values = rows.exposures
    for piece, row in enumerate(pieces.row):
        for j in range(0, shape.shape[1], LANES):
            sum_ = splat(0.0)
            for i in range(starts[row], starts[row + 1]):
                sum_ = sum_ + values[i] * load(polynomials, (pieces.span[piece], slots[i], j))
            store(shape, (piece, j), sum_)


@kernel
def find_peaks(
    pieces: Pieces,
    curves: Curves,
    binomials: np.ndarray,
    powers: np.ndarray,
    origin: np.ndarray,
    peak: np.ndarray,
) -> None:
    """Raise peak[first time of the stratum] to about the largest log risk of its pieces."""
    for piece, row in enumerate(pieces.row):
        least, most = np.inf, -np.inf
        for j, binomial in enumerate(binomials):
            control_point = curves.shape[piece, j] / binomial
            least, most = min(least, control_point), max(most, control_point)
        low, last = pieces.low[piece], pieces.high[piece] - 1
        if most - least > WILD:
            most = -np.inf
            for sample in range(65):
                value = 0.0
                for j in range(len(binomials)):
                    value += curves.shape[piece, j] * powers[j, low + (last - low) * sample // 64]
                most = max(most, value)
        peak[origin[low]] = max(peak[origin[low]], curves.level[row] + most)


@step
def fill_risks(
    curves: Curves, piece: int, row: int, powers: np.ndarray, start: int, count: int, risks: np.ndarray
) -> None:
    """risks[i] = exp(η) where φ_j = powers[j, start + i], for i < count. Both arrays are padded."""
    for i in range(0, count, LANES):
        eta = splat(curves.level[row])
        for j in range(len(powers)):
            eta = eta + curves.shape[np.uint64(piece), np.uint64(j)] * load(powers, (j, start + i))
        store(risks, i, exp(eta))


@step
def fill_slots(rows: Covariates, row: int, slots: np.ndarray) -> None:
    """slots[0] = (w, a, 1)."""
    clear(slots)
    add_constants(rows, row, 1.0, slots)
    add_sparse(rows.exposures, row, 1.0, slots)


@kernel
def gather_direct(
    chosen: np.ndarray,
    pieces: Pieces,
    curves: Curves,
    powers: np.ndarray,
    rows: Covariates,
    risks: np.ndarray,
    slots: np.ndarray,
    sums: np.ndarray,
) -> None:
    """sums[t] += Σ exp(η_p(t)) · (w, a, 1), over the chosen pieces at risk at t."""
    filled = -1
    for piece in chosen:
        row, low, count = pieces.row[piece], pieces.low[piece], pieces.high[piece] - pieces.low[piece]
        if row != filled:
            fill_slots(rows, row, slots)
            filled = row
        fill_risks(curves, piece, row, powers, low, count, risks)
        spread(risks, count, slots, 0, sums, low)


@kernel
def integrate_direct(
    chosen: np.ndarray,
    pieces: Pieces,
    curves: Curves,
    powers: np.ndarray,
    table: np.ndarray,
    target: np.ndarray,
    risks: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[target[p]] += Σ exp(η_p(t)) · table[t], over the times at which p is at risk."""
    for piece in chosen:
        low, count = pieces.low[piece], pieces.high[piece] - pieces.low[piece]
        fill_risks(curves, piece, pieces.row[piece], powers, low, count, risks)
        combine(risks, count, table, low, out, target[piece])


@kernel
def add_moments(rows: Covariates, pieces: Pieces, integrals: np.ndarray, moments: np.ndarray) -> None:
    """moments[span, k, slot] += a_k · v_slot · integrals[p], for the slots up to a_k's own."""
    dense, sparse, (starts, slots, values) = rows
    first = moments.shape[2] - moments.shape[1]
    for piece, row in enumerate(pieces.row):
        span = pieces.span[piece]
        for j in range(0, moments.shape[3], LANES):
            for i in range(starts[row], starts[row + 1]):
                k, scaled = slots[i] - first, values[i] * load(integrals, (piece, j))
                for slot in range(dense.shape[1]):
                    add(moments, (span, k, slot, j), dense[row, slot] * scaled)
                for other in range(sparse.starts[row], sparse.starts[row + 1]):
                    add(moments, (span, k, sparse.slots[other], j), sparse.values[other] * scaled)
                for other in range(starts[row], i + np.uint64(1)):
                    add(moments, (span, k, slots[other], j), values[other] * scaled)
