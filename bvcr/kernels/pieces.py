"""Exposed rows, cut at the knots into pieces on which η is one polynomial, and their direct sums.

Within a span, time is u in [0, 1] and polynomials of degree d are in the basis φ_j = uʲ(1 − u)^(d − j).
"""

from typing import NamedTuple

import numpy as np

from bvcr.kernels.covariates import Covariates
from bvcr.kernels.lanes import absolute, add, exp, load, short_loop, splat, store, total
from bvcr.kernels.padding import LANES
from bvcr.kernels.rows import WIDE, Listed, clear, fill_slots, list_constants
from bvcr.runtime.compiled import kernel, step

WILD = 100.0  # a range of η beyond which a polynomial's coefficients bound it too loosely
MOMENTS = 8  # are padded to a multiple of this; a cubic has 7
STRIDE = 2 * LANES  # of a piece's times, or of a table's columns; `powers` is padded by as many
BATCH = 1_024  # risks that are computed at a time, and stay in the nearest cache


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


def risks_buffer(times: int) -> np.ndarray:
    """Workspace for the direct sums of a block with this many times."""
    return np.zeros(BATCH + times + WIDE)


@step
def _fill_risks(
    chosen: np.ndarray, start: int, pieces: Pieces, log_risks: LogRisks, powers: np.ndarray, risks: np.ndarray
) -> int:
    """exp(η) at each time of the chosen pieces from `start`, end to end. Returns where that batch stops.

    Pieces are short, so exp would wait on its own latency if it took them one by one.
    """
    stop, count = start, 0
    while stop < len(chosen) and count < BATCH:
        piece = chosen[np.uint64(stop)]
        level, low, high = log_risks.level[pieces.row[piece]], pieces.low[piece], pieces.high[piece]
        for i in range(0, high - low, STRIDE):
            short_loop()
            eta = splat(level, STRIDE)
            for j in range(len(powers)):
                short_loop()
                eta = eta + log_risks.shape[piece, j] * load(powers, (j, low + i), STRIDE)
            store(risks, count + i, eta)
        stop, count = stop + 1, count + high - low
    for i in range(0, count, WIDE):
        store(risks, i, exp(load(risks, i, WIDE)))
    return stop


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
    position, wide = 0, sums.shape[1] - sums.shape[1] % WIDE
    while position < len(chosen):
        stop, done = _fill_risks(chosen, position, pieces, log_risks, powers, risks), 0
        while position < stop:
            piece = chosen[np.uint64(position)]
            row, low, high = pieces.row[piece], pieces.low[piece], pieces.high[piece]
            position += 1
            while position < stop:  # a row's pieces mostly adjoin, and then they are one
                piece = chosen[np.uint64(position)]
                if pieces.row[piece] != row or pieces.low[piece] != high:
                    break
                position, high = position + 1, pieces.high[piece]
            fill_slots(rows, row, slots)
            for column in range(0, wide, WIDE):
                short_loop()
                values = load(slots, (0, column), WIDE)
                for i in range(high - low):
                    short_loop()
                    add(sums, (low + i, column), risks[np.uint64(done + i)] * values)
            for column in range(wide, sums.shape[1], LANES):
                short_loop()
                rest = load(slots, (0, column), LANES)
                for i in range(high - low):
                    short_loop()
                    add(sums, (low + i, column), risks[np.uint64(done + i)] * rest)
            done += high - low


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
    start, wide = 0, table.shape[1] - table.shape[1] % STRIDE
    while start < len(chosen):
        stop, done = _fill_risks(chosen, start, pieces, log_risks, powers, risks), 0
        for piece in chosen[start:stop]:
            low, count = pieces.low[piece], pieces.high[piece] - pieces.low[piece]
            for column in range(0, wide, STRIDE):
                short_loop()
                sums = splat(0.0, STRIDE)
                for i in range(count):
                    short_loop()
                    sums = sums + risks[np.uint64(done + i)] * load(table, (low + i, column), STRIDE)
                add(out, (target[piece], column), sums)
            if wide < table.shape[1]:
                rest = splat(0.0, LANES)
                for i in range(count):
                    short_loop()
                    rest = rest + risks[np.uint64(done + i)] * load(table, (low + i, wide), LANES)
                add(out, (target[piece], wide), rest)
            done += count
        start = stop


class Functions(NamedTuple):
    """The time bases' functions side by side in *strips* of MOMENTS, and how a piece's moments give their integrals.

    A span reaches the strips strip[e], for reached[span] <= e < reached[span + 1]. Exposure slot k is multiplied by
    the functions of the strips own[k, 0] <= s < own[k, 1].
    """

    reached: np.ndarray
    strip: np.ndarray
    weights: np.ndarray  # (e, 2d + 1, MOMENTS)
    own: np.ndarray


class Moments(NamedTuple):
    """Σ over rows of the integrals of products of two slots."""

    hazards: np.ndarray  # (rows, padded 1): of the constant 1, for each row
    squares: np.ndarray  # (span, k, l, padded 2d + 1): of a_k · a_l · ψ, for l <= k
    cross: np.ndarray  # (k, own strip, slot of w, MOMENTS): of a_k · w_slot · the strip's functions


@kernel
def add_moments(
    rows: Covariates,
    pieces: Pieces,
    integrals: np.ndarray,
    one: np.ndarray,
    functions: Functions,
    listed: Listed,
    strips: np.ndarray,
    out: Moments,
) -> None:
    """`integrals` are the pieces' of ψ, in which `one` is the constant 1. `strips` is workspace that starts at zero.

    A row meets its adjusters once, and not once for each of its pieces.
    """
    first, (starts, slots, values) = np.uint64(out.cross.shape[2]), rows.exposures
    for piece, row in enumerate(pieces.row):
        span, start, stop = np.uint64(pieces.span[piece]), starts[row], starts[row + 1]
        for j in range(0, integrals.shape[1], MOMENTS):
            short_loop()
            own = load(integrals, (piece, j), MOMENTS)
            out.hazards[row, 0] += total(own * load(one, j, MOMENTS))
            for i in range(start, stop):
                short_loop()
                k, scaled = slots[i] - first, values[i] * own
                for other in range(start, i + np.uint64(1)):
                    short_loop()
                    add(out.squares, (span, k, slots[other] - first, j), values[other] * scaled)
        for entry in range(functions.reached[span], functions.reached[span + np.uint64(1)]):
            short_loop()
            sums = splat(0.0, MOMENTS)
            for j in range(functions.weights.shape[1]):
                short_loop()
                sums = sums + integrals[piece, j] * load(functions.weights, (entry, j, 0), MOMENTS)
            add(strips, (functions.strip[entry], 0), sums)
        if piece + 1 == len(pieces.row) or pieces.row[piece + 1] != row:
            _add_cross(rows, row, functions.own, listed, strips, out.cross)
            clear(strips)


@step
def _add_cross(
    rows: Covariates, row: int, own: np.ndarray, listed: Listed, strips: np.ndarray, out: np.ndarray
) -> None:
    constants, (starts, slots, values) = list_constants(rows, row, listed), rows.exposures
    for i in range(starts[row], starts[row + 1]):
        k = slots[i] - np.uint64(out.shape[2])
        for strip in range(own[k, 0], own[k, 1]):
            short_loop()
            scaled = values[i] * load(strips, (strip, 0), MOMENTS)
            for other in range(constants):
                short_loop()
                add(out, (k, strip - own[k, 0], listed.slots[other], 0), listed.values[other] * scaled)
