"""Exposed rows, cut at the knots into pieces on which η is one polynomial, and their direct sums.

Within a span, time is u in [0, 1] and polynomials of degree d are in the basis φ_j = uʲ(1 − u)^(d − j).
"""

from typing import NamedTuple

import numpy as np

from bvcr.kernels.covariates import Covariates
from bvcr.kernels.lanes import absolute, add, exp, load, short_loop, splat, store, total
from bvcr.kernels.padding import LANES
from bvcr.kernels.rows import Listed, add_row, fill_slots, list_constants
from bvcr.runtime.compiled import kernel, step

WILD = 100.0  # a range of η beyond which a polynomial's coefficients bound it too loosely
MOMENTS = 8  # are padded to a multiple of this; a cubic has 7


class Pieces(NamedTuple):
    """Piece p is the part of a row that is at risk at the times low <= t < high, all in one span."""

    row: np.ndarray
    low: np.ndarray
    high: np.ndarray
    span: np.ndarray


class LogRisks(NamedTuple):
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
                out.row[count], out.span[count] = row, span[start]
                out.low[count], out.high[count] = start, stop
            count, start = count + 1, stop
    return count


@kernel
def shape_pieces(rows: Covariates, pieces: Pieces, polynomials: np.ndarray, shape: np.ndarray) -> float:
    """shape[p] = Σ a_slot · polynomials[span, slot]. Returns a bound on their absolute values."""
    (starts, slots, values), largest = rows.exposures, 0.0
    for j in range(0, shape.shape[1], LANES):
        for piece in range(len(shape)):
            row, span, sum_ = pieces.row[piece], pieces.span[piece], splat(0.0, LANES)
            for i in range(starts[row], starts[row + 1]):
                short_loop()
                sum_ = sum_ + values[i] * load(polynomials, (span, slots[i], j), LANES)
            store(shape, (piece, j), sum_)
            largest = max(largest, total(absolute(sum_)))
    return largest


@kernel
def find_peaks(
    pieces: Pieces,
    log_risks: LogRisks,
    binomials: np.ndarray,
    powers: np.ndarray,
    origin: np.ndarray,
    peak: np.ndarray,
) -> None:
    """Raise peak[first time of the stratum] to about the largest log risk of its pieces."""
    for piece, row in enumerate(pieces.row):
        least, most = np.inf, -np.inf
        for j, binomial in enumerate(binomials):
            control_point = log_risks.shape[piece, j] / binomial
            least, most = min(least, control_point), max(most, control_point)
        low, last = pieces.low[piece], pieces.high[piece] - 1
        if most - least > WILD:
            most = -np.inf
            for sample in range(65):
                value = 0.0
                for j in range(len(binomials)):
                    value += log_risks.shape[piece, j] * powers[j, low + (last - low) * sample // 64]
                most = max(most, value)
        peak[origin[low]] = max(peak[origin[low]], log_risks.level[row] + most)


@step
def _fill_risks(
    pieces: Pieces, log_risks: LogRisks, piece: int, powers: np.ndarray, risks: np.ndarray
) -> int:
    """risks[i] = exp(η) at the piece's i-th time; returns their number. `powers` and `risks` are padded."""
    level, low, high = log_risks.level[pieces.row[piece]], pieces.low[piece], pieces.high[piece]
    for i in range(0, high - low, LANES):
        eta = splat(level, LANES)
        for j in range(len(powers)):
            short_loop()
            eta = eta + log_risks.shape[piece, j] * load(powers, (j, low + i), LANES)
        store(risks, i, exp(eta))
    return high - low


@kernel
def gather_direct(
    chosen: np.ndarray,
    pieces: Pieces,
    log_risks: LogRisks,
    powers: np.ndarray,
    rows: Covariates,
    risks: np.ndarray,
    slots: np.ndarray,
    sums: np.ndarray,
) -> None:
    """sums[t] += Σ exp(η_p(t)) · (w, a, 1), over the chosen pieces at risk at t."""
    filled = -1
    for piece in chosen:
        if pieces.row[piece] != filled:
            filled = pieces.row[piece]
            fill_slots(rows, filled, slots)
        low = pieces.low[piece]
        for i in range(_fill_risks(pieces, log_risks, piece, powers, risks)):
            add_row(slots, 0, risks[i], sums, low + i)


@kernel
def integrate_direct(
    chosen: np.ndarray,
    pieces: Pieces,
    log_risks: LogRisks,
    powers: np.ndarray,
    table: np.ndarray,
    target: np.ndarray,
    risks: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[target[p]] += Σ exp(η_p(t)) · table[t], over the times at which p is at risk."""
    for piece in chosen:
        low, count = pieces.low[piece], _fill_risks(pieces, log_risks, piece, powers, risks)
        for column in range(0, table.shape[1], LANES):
            sum_ = splat(0.0, LANES)
            for i in range(count):
                short_loop()
                sum_ = sum_ + risks[i] * load(table, (low + i, column), LANES)
            add(out, (target[piece], column), sum_)


@kernel
def add_moments(
    rows: Covariates,
    pieces: Pieces,
    integrals: np.ndarray,
    one: np.ndarray,
    listed: Listed,
    hazards: np.ndarray,
    moments: np.ndarray,
) -> None:
    """moments[span, k, slot] += a_k · v_slot · integrals[p], for the slots up to a_k's own.

    Also adds each piece's integral of the constant 1, whose padded coefficients are `one`, to hazards[its row, 0].
    """
    first, (starts, slots, values) = moments.shape[2] - moments.shape[1], rows.exposures
    for j in range(0, moments.shape[3], MOMENTS):
        row, constants = np.uint32(len(rows.dense)), 0
        for piece in range(len(integrals)):
            if pieces.row[piece] != row:
                row = pieces.row[piece]
                constants = list_constants(rows, row, listed)
            span, start, own = pieces.span[piece], starts[row], load(integrals, (piece, j), MOMENTS)
            hazards[row, 0] += total(own * load(one, j, MOMENTS))
            for i in range(start, starts[row + 1]):
                k, scaled = slots[i] - first, values[i] * own
                for other in range(constants):
                    short_loop()
                    add(moments, (span, k, listed.slots[other], j), listed.values[other] * scaled)
                for other in range(start, i + np.uint64(1)):
                    short_loop()
                    add(moments, (span, k, slots[other], j), values[other] * scaled)
