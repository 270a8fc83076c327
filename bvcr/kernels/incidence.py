"""Cumulative incidences, in one walk along each curve's event times.

`strides` defines the terms, and docs/sweeps.md derives the bounds.
"""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from bvcr.kernels.lanes import absolute, exp, load, short_loop, splat, store, total
from bvcr.kernels.padding import LANES
from bvcr.kernels.strides import Blocks, Hazards, Predictor, Rows, Runs, Trajectory, is_timed
from bvcr.runtime.compiled import kernel, step

SMALL = 2.0**-5  # below this hazard, the series used here are exact to rounding
CERTAIN = 1000.0  # nobody survives this hazard, so of larger ones only the causes' shares matter
BLOCK_HAZARD = 2.0**-6  # keeps the error of sharing the gains among the causes below 7e-6 over a whole curve
BEST_BALANCE = (
    0.25  # of the worst case's error. Longer blocks than that allows would not suit the derivatives
)
INTERPOLATION_ERROR = 2e-6  # the most by which a hazard in a block errs, relative to itself
DOUBLED_STRAIN = 22.0  # a block of twice the length has somewhat over 2⁴ times the strain
TOP_LEVEL = 32  # no tree of blocks is higher
TINY = 1e-300  # keeps 0/0 out


@kernel
def accumulate(
    hazards: Hazards,
    runs: Runs,
    blocks: Blocks,
    rows: Rows,
    predictor: Predictor,
    path: Trajectory,
    hazard: np.ndarray,
    measure: np.ndarray,
) -> None:
    """Fill the cumulative hazards, and the incidences or the times lost: (curves, times, J)."""
    for curve in rows.order:
        origin = walk(hazards, runs, blocks, rows, curve, 1.0, predictor, path)
        report(path, rows.times, origin, curve, hazard, measure)


@step
def report(
    path: Trajectory, times: np.ndarray, origin: float, curve: int, hazard: np.ndarray, measure: np.ndarray
) -> None:
    causes = len(path.hazard)
    for time in range(len(times)):
        for cause in range(causes):
            short_loop()
            value = path.totals[time, causes + cause]
            if is_timed(path):
                value = max(value * (times[time] - origin) - path.totals[time, 2 * causes + cause], 0.0)
            hazard[curve, time, cause], measure[curve, time, cause] = path.totals[time, cause], value


@kernel
def walk(
    hazards: Hazards,
    runs: Runs,
    blocks: Blocks,
    rows: Rows,
    curve: int,
    coarseness: float,
    predictor: Predictor,
    path: Trajectory,
) -> float:
    """Fill `path`. Returns the time of the first step, from which the timed channels count.

    A `coarseness` below 1 shortens the blocks that may be taken in that proportion; 0 allows none.
    """
    first, last = rows.first[curve], rows.first[curve + 1]
    count, origin, prepared, level = 0, 0.0, -1, TOP_LEVEL
    path.survival[0] = 1.0
    path.sums[:] = 0.0
    for time in range(len(rows.times)):
        for row in range(first, last):
            at, stop = rows.ends[row, time - 1] if time else rows.start[row], rows.ends[row, time]
            if at < stop and row != prepared:
                prepare(hazards, rows, row, predictor)
                prepared, origin = row, origin if count else hazards.time[at]
            while at < stop:
                run = runs.of_step[at]
                end = min(stop, runs.start[run + 1])
                if runs.tree[run] >= 0 and coarseness:
                    at, end, count, level = _take_blocks(
                        runs, blocks, predictor, run, at, end, level, coarseness**4, origin, path, count
                    )
                take_steps(hazards, predictor, at, end - at, origin, path, count)
                at, count = end, count + end - at
            path.marks[time, row - first] = count
        for column in range(len(path.sums)):
            short_loop()
            path.totals[time, column] = path.sums[column]
    return origin


@step
def prepare(hazards: Hazards, rows: Rows, row: int, predictor: Predictor) -> None:
    count = 0
    for cause in range(len(predictor.level)):
        products = splat(0.0, LANES)
        for slot in range(0, rows.slots.shape[2], LANES):
            short_loop()
            products = products + load(rows.slots, (cause, row, slot), LANES) * load(
                hazards.constant, (cause, slot), LANES
            )
        predictor.level[cause], predictor.first[cause] = total(products) + rows.offset[cause, row], count
        for exposure in range(hazards.varying.shape[1]):
            short_loop()
            value = rows.slots[cause, row, hazards.first_exposure[cause] + exposure]
            predictor.exposure[count], predictor.value[count] = exposure, value
            count += value != 0
    predictor.first[-1] = count


@step
def _take_blocks(
    runs: Runs,
    blocks: Blocks,
    predictor: Predictor,
    run: int,
    at: int,
    stop: int,
    wanted: int,
    most_strain: float,
    origin: float,
    path: Trajectory,
    count: int,
) -> tuple[int, int, int, int]:
    """Take the longest blocks allowed from step `at` towards `stop`, trying the level `wanted` first.

    Returns the steps that must be taken singly next, from and to; the count of strides; the level to try then.
    """
    first, bits, first_block = runs.start[run], runs.leaf_bits[run], runs.first_block[runs.tree[run]]
    leaf, steps = (at - first) >> bits, runs.start[run + 1] - first
    # The leaves that end by `stop`. A block may reach past the last one only if that ends the run.
    leaves = (steps - 1 >> bits) + 1 if stop - first == steps else stop - first >> bits
    if at == first + (leaf << bits):
        while leaf < leaves:
            level = _highest_level(leaf, leaves, stop - first == steps, wanted)
            block, k = np.uint64(first_block[np.uint64(level)] + (leaf >> level)), np.uint64(count)
            strain = _interpolate(blocks, block, predictor, path, k)
            if strain <= most_strain:
                _take_block(blocks, block, origin, path, k)
                leaf, count = leaf + (1 << level), count + 1
                wanted = max(wanted, level + 1) if DOUBLED_STRAIN * strain <= most_strain else level
            elif level:
                wanted = level - 1
            else:
                wanted = 0
                break
        at = min(first + (leaf << bits), stop)
    return at, min(first + (leaf + 1 << bits), stop), count, wanted


@step
def _highest_level(leaf: int, leaves: int, to_the_end: bool, wanted: int) -> int:
    """Of a block that starts at the leaf. The last of a run may be short, but has something in both halves."""
    room = 2 * (leaves - leaf - 1) if to_the_end else leaves - leaf
    return min(wanted, trailing_zeros(leaf), 63 - leading_zeros(max(room, 1)))


@step
def _interpolate(blocks: Blocks, block: int, predictor: Predictor, path: Trajectory, k: int) -> float:
    """Fill stride k with a block's hazards. Returns its *strain*, which is at most 1 if it is accurate enough."""
    whole, most = 0.0, splat(0.0, LANES)
    for cause in range(len(path.hazard)):
        short_loop()
        log_rates = splat(predictor.level[cause] + blocks.log_mass[block, cause], LANES)
        bounds = splat(0.0, LANES)
        for position in range(predictor.first[cause], predictor.first[cause + 1]):
            short_loop()
            exposure, value = predictor.exposure[position], predictor.value[position]
            log_rates = log_rates + value * load(blocks.effects, (block, cause, exposure, 0), LANES)
            bounds = bounds + abs(value) * load(blocks.effects, (block, cause, exposure, LANES), LANES)
        rates = exp(log_rates)
        store(path.rates, (k, LANES * cause), rates)
        hazard = path.hazard[cause, k] = total(rates * load(blocks.weights, (block, cause, 0), LANES))
        whole, most = whole + hazard, (most + bounds + absolute(most - bounds)) * 0.5
    store(predictor.lanes, 0, most)
    path.whole[k], path.slope[k] = whole, predictor.lanes[0]
    sharing, interpolation = (
        _sharing_strain(path, k, whole, blocks.imbalance[block]),
        _interpolation_error(predictor.lanes, is_timed(path)),
    )
    return max(interpolation * (1 / INTERPOLATION_ERROR), sharing)


@step
def _interpolation_error(bounds: np.ndarray, timed: bool) -> float:
    """From bounds on η's Taylor coefficients, those of e^η: the fourth, and for a product with time the third."""
    a, b, c, d = bounds[0], bounds[1], bounds[2], bounds[3]
    error = d + a * c + b * b * 0.5 + a * a * (b * 0.5 + a * a * (1 / 24))
    if timed:
        error += (c + a * (b + a * a * (1 / 6))) * 0.5
    # Chebyshev's nodes give the 1/8. Wherever the error is small enough to matter, e^η spans less than 1 + 3a.
    return error * (1 + 3 * a) * (1 / 8)


@step
def _sharing_strain(path: Trajectory, k: int, whole: float, imbalance: float) -> float:
    """BLOCK_HAZARD may be passed if the causes keep pace with each other, or if each has gained more than is left."""
    causes, survival = len(path.hazard), path.survival[k]
    if not whole <= CERTAIN:
        return 0.0 if survival == 0 and whole < math.inf else math.inf
    if path.channels == 1:
        return 0.0
    strain = whole * whole * (1 / BLOCK_HAZARD**2)
    if not is_timed(path):
        strain *= min(max(4 * (imbalance + path.slope[k]), BEST_BALANCE), 1.0)
    if survival >= 0.5:
        return strain * strain
    left = 0.0
    for cause in range(causes):
        short_loop()
        left = max(left, survival * path.hazard[cause, k] / (whole * path.sums[causes + cause] + TINY))
    return strain * strain * min(left, 1.0)


@step
def _leaving(h: float) -> tuple[float, float]:
    """(1 − e⁻ʰ)/h and e⁻ʰ."""
    if h < SMALL:
        square = h * h
        late = 1 / 120 - h * (1 / 720) + square * (1 / 5_040 - h * (1 / 40_320))
        rate = 1 - h * (1 / 2) + square * (1 / 6 - h * (1 / 24) + square * late)
        return rate, 1 - h * rate
    leaving = -math.expm1(-h)
    return leaving / h, 1 - leaving if h < 1 else math.exp(-h)


@step
def _take_block(blocks: Blocks, block: int, origin: float, path: Trajectory, k: int) -> None:
    """Survival is taken as linear in the hazard so far, so a cause gains more if its events come earlier."""
    causes, h, survival = len(path.hazard), path.whole[k], path.survival[k]
    rate, decay = _leaving(h)
    damping = 1 / (1 + h * h * (1 / 16))  # next to 1, but no gain can be negative however large h is
    for cause in range(causes):
        short_loop()
        gains = load(blocks.weights, (block, cause, 0), LANES)
        if path.channels > 1 and survival:
            gains = gains + damping * (gains * (h * 0.5) - _hazard_before(blocks, block, cause, path, k))
        gains = gains * load(path.rates, (k, LANES * cause), LANES) * (survival * rate)
        gain = path.gain[k, cause] = total(gains)
        path.sums[cause] += path.hazard[cause, k]
        path.sums[np.uint64(causes + cause)] += gain
        if is_timed(path):
            gain = path.gain[k, causes + cause] = total(
                gains * (load(blocks.nodes, (block, 0), LANES) - origin)
            )
            path.sums[2 * causes + cause] += gain
    path.source[k], path.survival[k + np.uint64(1)] = -1 - np.int64(block), survival * decay


@step
def _hazard_before(blocks: Blocks, block: int, cause: int, path: Trajectory, k: int) -> Any:
    """Σ ω ℓ over the cause's steps, each times the row's hazard of any cause in the block up to that step."""
    before = splat(0.0, LANES)
    for other in range(len(path.hazard)):
        short_loop()
        for node in range(LANES):
            overlap = load(blocks.overlaps, (block, cause, LANES * (LANES * other + node)), LANES)
            before = before + path.rates[k, np.uint64(LANES * other + node)] * overlap
    return before


@step
def take_steps(
    hazards: Hazards,
    predictor: Predictor,
    start: int,
    steps: int,
    origin: float,
    path: Trajectory,
    count: int,
) -> None:
    causes, survival = len(path.hazard), path.survival[count]
    _fill_hazards(hazards, predictor, start, steps, path, count)
    for passed in range(steps):
        short_loop()
        k = np.uint64(count + passed)
        rate, decay = _leaving(_cap(path, k) if path.whole[k] > CERTAIN else path.whole[k])
        for cause in range(causes):
            short_loop()
            gain = path.gain[k, cause] = survival * rate * path.hazard[cause, k]
            path.sums[np.uint64(causes + cause)] += gain
            if is_timed(path):
                gain = path.gain[k, causes + cause] = gain * (hazards.time[start + passed] - origin)
                path.sums[2 * causes + cause] += gain
        survival *= decay
        path.source[k], path.survival[k + np.uint64(1)] = start + passed, survival


@step
def _fill_hazards(
    hazards: Hazards, predictor: Predictor, start: int, steps: int, path: Trajectory, count: int
) -> None:
    for cause in range(len(path.hazard)):
        for k in range(0, steps, LANES):
            short_loop()
            logs = load(hazards.log_baseline, (cause, start + k), LANES) + predictor.level[cause]
            for position in range(predictor.first[cause], predictor.first[cause + 1]):
                short_loop()
                effects = load(hazards.varying, (cause, predictor.exposure[position], start + k), LANES)
                logs = logs + predictor.value[position] * effects
            own = exp(logs)
            store(path.log_hazard, (cause, count + k), logs)
            store(path.hazard, (cause, count + k), own)
            store(path.whole, count + k, own + load(path.whole, count + k, LANES) if cause else own)
        running = path.sums[cause]
        for k in range(count, count + steps):
            short_loop()
            running += path.hazard[cause, np.uint64(k)]
        path.sums[cause] = running


@step
def _cap(path: Trajectory, k: int) -> float:
    """Scale a step's hazards, which may have overflowed, so that the largest is CERTAIN. Returns their sum."""
    largest, path.whole[k] = -math.inf, 0.0
    for cause in range(len(path.hazard)):
        short_loop()
        largest = max(largest, path.log_hazard[cause, k])
    for cause in range(len(path.hazard)):
        short_loop()
        path.hazard[cause, k] = CERTAIN * math.exp(path.log_hazard[cause, k] - largest)
        path.whole[k] += path.hazard[cause, k]
    return path.whole[k]
