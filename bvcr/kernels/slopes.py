"""The derivatives of a curve by the baselines' increments, stride by stride.

An *entry* is one cause's baseline increment at one step. Its *slopes* are the derivatives by its log of each
channel at the asked time, except that its own cause's place holds its hazard. That cause gains what the
others and the survivors lose, a sum in which nothing cancels, so an incidence close to 1 keeps its digits.
The derivative of a result is a *mixture* of the slopes.

Within a block, the slopes of cause j's entries are combinations of a few *shapes*: ω ℓ_m for each node, which
follow the row's risk, and ω (u_k − ½) for each other cause k, where u_k is the share of k's baseline in the block
that has passed. So the tables have a *line* for each entry, and then one for each cause, block and shape.
docs/sweeps.md derives the bound on what the shapes miss.
"""

import math
from typing import NamedTuple

import numpy as np

from bvcr.kernels.incidence import SMALL
from bvcr.kernels.lanes import add, load, short_loop, splat, store
from bvcr.kernels.padding import LANES
from bvcr.kernels.strides import Blocks, Hazards, Trajectory, is_timed
from bvcr.runtime.compiled import kernel, step


class Entries(NamedTuple):
    """Those of step k are first[k] <= e < first[k + 1]."""

    first: np.ndarray
    cause: np.ndarray
    variance: np.ndarray  # of the log increment
    # (lines, columns padded to TABLE_WIDTH): the cause's time functions, then perhaps −L(t) of its risk set
    table: np.ndarray
    grams: np.ndarray  # (J, B, shapes, shapes): Σ variance · shape · shape′
    tilt: np.ndarray  # (J, B): the share of a gain that the shapes miss, for each unit of `Trajectory.slope`


class Running(NamedTuple):
    """Workspace for one curve. C is rounded up to even, and a last axis of C, J or times · J is padded."""

    unit: np.ndarray  # (C, C): the identity
    ahead: np.ndarray  # (strides + 1, C): the gains from each stride to the asked time
    line: np.ndarray  # (J, room): each cause's lines in the order of the walk, then a row's parameters
    slopes: np.ndarray  # (J, room, C): and their slopes
    listed: np.ndarray  # (J,): how many lines there are so far
    listed_by: np.ndarray  # (times, J): and by each time
    table: np.ndarray  # (J, C, columns): Σ slope · the line
    squares: np.ndarray  # (J, C, C): Σ variance · slope · slope′
    slack: np.ndarray  # (2, J): squared bounds on the error from the shapes, and from a block's length
    mixtures: np.ndarray  # (J, C, times · J): for each cause's entries, and each time and cause
    gradient: np.ndarray  # (J, times · J, padded P): by each cause's parameters


@kernel
def list_lines(
    hazards: Hazards,
    blocks: Blocks,
    entries: Entries,
    origin: float,
    path: Trajectory,
    start: int,
    stop: int,
    own: int,
    running: Running,
) -> int:
    """List one cause's lines in these strides, and add to its squares. Returns the new length of its list."""
    cause, at = np.uint64(own), running.listed[own]
    line, slopes, squares = running.line[own], running.slopes[own], running.squares[own]
    for stride in range(start, stop):
        k = np.uint64(stride)
        source, hazard = path.source[k], path.hazard[cause, k]
        if not hazard or not path.survival[k]:
            continue
        if source >= 0:
            entry = np.uint64(entries.first[np.uint64(source)])
            while entries.cause[entry] != own:
                entry += np.uint64(1)
            line[np.uint64(at)] = entry
            _step_slopes(path, k, cause, hazards.time[np.uint64(source)] - origin, running, slopes, at)
            _add_square(entries.variance[entry], slopes, at, squares)
            at += 1
        else:
            block, shapes, before = np.uint64(-1 - source), entries.grams.shape[2], squares[cause, cause]
            for shape in range(shapes):
                short_loop()
                line[np.uint64(at + shape)] = first_line(entries, -1 - source, own) + shape
            _node_slopes(blocks, block, path, k, cause, origin, running, slopes, at)
            _order_slopes(blocks, block, path, k, own, origin, running, slopes, at + LANES)
            _add_squares(entries.grams[cause, block], slopes, at, squares)
            variance = squares[cause, cause] - before
            _add_slack(blocks, block, path, k, own, variance, entries.tilt[cause, block], running)
            at += shapes
    return at


@step
def first_line(entries: Entries, block: int, cause: int) -> int:
    return len(entries.cause) + (cause * entries.grams.shape[1] + block) * entries.grams.shape[2]


@step
def bend_at(h: float) -> float:
    """The derivative of log((1 − e⁻ʰ)/h)."""
    series = h * (1 / 12 - h * h * (1 / 720 - h * h * (1 / 30_240))) - 1 / 2
    return series if h < SMALL else 1 / math.expm1(h) - 1 / h


@step
def _step_slopes(
    path: Trajectory, k: int, own: int, time: float, running: Running, slopes: np.ndarray, at: int
) -> None:
    """A larger hazard adds to its own cause's gain, bends (1 − e⁻ʰ)/h, and thins all later gains."""
    bend = bend_at(path.whole[k])
    for lane in range(0, slopes.shape[1], LANES):
        short_loop()
        unit = load(running.unit, (own, lane), LANES)
        change = load(path.gain, (k, lane), LANES) * bend - load(
            running.ahead, (np.int64(k) + 1, lane), LANES
        )
        slope = path.hazard[own, k] * ((1.0 - unit) * change + unit)
        if is_timed(path):
            timed = load(running.unit, (len(path.hazard) + np.int64(own), lane), LANES)
            slope = slope + timed * (path.gain[k, own] * time)
        store(slopes, (at, lane), slope)


@step
def _node_slopes(
    blocks: Blocks,
    block: int,
    path: Trajectory,
    k: int,
    own: int,
    origin: float,
    running: Running,
    slopes: np.ndarray,
    at: int,
) -> None:
    """As `_step_slopes`, for hazard in the middle of the block."""
    first_rate, later = LANES * np.int64(own), np.int64(k) + 1
    for lane in range(0, slopes.shape[1], LANES):
        short_loop()
        unit = load(running.unit, (own, lane), LANES)
        change = load(path.gain, (k, lane), LANES) * -0.5 - load(running.ahead, (later, lane), LANES)
        change = (1.0 - unit) * change + unit
        for node in range(LANES):
            store(slopes, (at + node, lane), change * path.rates[k, np.uint64(first_rate + node)])
    if is_timed(path):
        survival, timed = (path.survival[k] + path.survival[later]) / 2, len(path.hazard) + np.int64(own)
        for node in range(LANES):
            time = blocks.nodes[block, node] - origin
            slopes[at + node, timed] += path.rates[k, first_rate + node] * survival * time


@step
def _order_slopes(
    blocks: Blocks,
    block: int,
    path: Trajectory,
    k: int,
    own: int,
    origin: float,
    running: Running,
    slopes: np.ndarray,
    at: int,
) -> None:
    """Hazard that comes before another cause's gain in the block takes from it, and later hazard does not."""
    causes = len(path.hazard)
    for shape in range(causes - 1):
        short_loop()
        other = shape + (shape >= own)
        moved = path.hazard[np.uint64(own), k] * path.gain[k, np.uint64(other)]
        for lane in range(0, slopes.shape[1], LANES):
            short_loop()
            store(slopes, (at + shape, lane), load(running.unit, (other, lane), LANES) * moved)
        if is_timed(path):
            middle = (blocks.nodes[block, 0] + blocks.nodes[block, LANES - 1]) / 2 - origin
            slopes[at + shape, causes + other], slopes[at + shape, causes + own] = (
                moved * middle,
                -moved * middle,
            )


@step
def _add_square(variance: float, slopes: np.ndarray, at: int, squares: np.ndarray) -> None:
    for lane in range(0, squares.shape[1], LANES):
        short_loop()
        product = variance * load(slopes, (at, lane), LANES)
        for channel in range(len(squares)):
            short_loop()
            add(squares, (channel, lane), slopes[np.uint64(at), channel] * product)


@step
def _add_squares(gram: np.ndarray, slopes: np.ndarray, at: int, squares: np.ndarray) -> None:
    """squares += slopes′ · gram · slopes, for two channels at a time. Their number is rounded up to even."""
    for lane in range(0, squares.shape[1], LANES):
        short_loop()
        for channel in range(0, len(squares), 2):
            short_loop()
            first = second = splat(0.0, LANES)
            for shape in range(len(gram)):
                short_loop()
                product = splat(0.0, LANES)
                for node in range(LANES):
                    product = product + gram[shape, node] * load(slopes, (at + node, lane), LANES)
                for other in range(LANES, len(gram)):
                    short_loop()
                    product = product + gram[shape, other] * load(slopes, (at + other, lane), LANES)
                first = first + slopes[np.uint64(at + shape), np.uint64(channel)] * product
                second = second + slopes[np.uint64(at + shape), np.uint64(channel + 1)] * product
            add(squares, (channel, lane), first)
            add(squares, (channel + 1, lane), second)


@step
def _add_slack(
    blocks: Blocks,
    block: int,
    path: Trajectory,
    k: int,
    own: int,
    variance: float,
    tilt: float,
    running: Running,
) -> None:
    """`variance` is that of the own cause's hazard in the block."""
    fall = path.survival[k] - path.survival[k + np.uint64(1)]
    missed = tilt * path.slope[k] + path.whole[k] * 0.25  # of a gain, by following u and not the row itself
    for lane in range(0, running.slack.shape[1], LANES):
        short_loop()
        gain, unit = load(path.gain, (k, lane), LANES), load(running.unit, (own, lane), LANES)
        if len(path.hazard) > 1:
            error = missed * (gain + unit * (fall - 2.0 * gain))
            add(running.slack, (0, lane), error * error * variance)
        if is_timed(path):
            half_length = 0.55 * (
                blocks.nodes[block, LANES - 1] - blocks.nodes[block, 0]
            )  # the nodes span 92%
            error = (gain + unit * fall) * (half_length / 2)
            add(running.slack, (1, lane), error * error * variance)
