"""The derivatives of a weighted sum of incidences, by one walk back along each curve's steps.

`influence` gives the same sums, but whitens each curve's own gradient on the way to its variance. Here only the
sum is whitened. A *result* is one cause's incidence at one time, and the R results lie along the lanes.
"""

from typing import NamedTuple

import numpy as np

from bvcr.kernels.incidence import prepare, take_steps
from bvcr.kernels.influence import Derivatives, Parameters, WeightedSums
from bvcr.kernels.lanes import add, load, short_loop, splat, store
from bvcr.kernels.padding import LANES
from bvcr.kernels.slopes import Entries, bend_at
from bvcr.kernels.strides import Blocks, Hazards, Predictor, Rows, Trajectory
from bvcr.runtime.buffers import zeros
from bvcr.runtime.compiled import kernel, step

MOST_RESULTS = 16  # the work at a step grows with their number, which in `influence` it hardly does


class Backward(NamedTuple):
    """Workspace for one curve. The last axis of each is the padded R."""

    # (times, J, J, R): at [t, j, c], how the results from time t on move when cause j's hazard changes c's gain.
    # Cause j makes up the difference, as in `slopes`.
    signs: np.ndarray
    later: np.ndarray  # (J, R): the derivatives by a cause's hazard, through what happens after the step
    by_function: np.ndarray  # (J, time functions, R): Σ over the entries of the derivative times the function


def can_pool(blocks: Blocks, rows: Rows, path: Trajectory, sums: WeightedSums) -> bool:
    """Whether sums are wanted, of a few incidences, and each curve is one row that takes its steps singly."""
    causes = len(path.hazard)
    few = path.channels == causes and len(rows.times) * causes <= MOST_RESULTS
    return few and len(sums.weight) == len(rows.start) and not len(blocks.nodes)


def pool(
    hazards: Hazards,
    entries: Entries,
    parameters: Parameters,
    rows: Rows,
    predictor: Predictor,
    path: Trajectory,
    out: Derivatives,
    sums: WeightedSums,
) -> None:
    """As `differentiate` on a table without the means, but of `out` it fills only the hazards and the measure."""
    causes, results, whitened = sums.by_parameter.shape
    lanes = sums.by_line.shape[1]
    work = Backward(
        _signs(len(rows.times), causes, lanes),
        zeros(causes, lanes),
        zeros(causes, parameters.first_column, lanes),
    )
    by_parameter = zeros(*parameters.slot.shape, lanes)
    totals = sums._replace(by_parameter=by_parameter)  # (J, padded P, padded R), before they are whitened
    _add_curves(hazards, entries, parameters, rows, predictor, path, work, out, totals)
    roots = parameters.roots[:, parameters.first_column :][:, :whitened]
    roots = roots.reshape(*parameters.slot.shape, whitened)
    sums.by_parameter[:] += by_parameter[:, :, :results].swapaxes(1, 2) @ roots


def _signs(times: int, causes: int, lanes: int) -> np.ndarray:
    time, own, other, result = np.indices((times, causes, causes, lanes))
    asked, cause = np.divmod(result, causes)
    return ((cause == other).astype(float) - (cause == own)) * ((time <= asked) & (asked < times))


@kernel
def _add_curves(
    hazards: Hazards,
    entries: Entries,
    parameters: Parameters,
    rows: Rows,
    predictor: Predictor,
    path: Trajectory,
    work: Backward,
    out: Derivatives,
    sums: WeightedSums,
) -> None:
    causes, times = len(path.hazard), len(rows.times)
    for row in rows.order:
        start, done = rows.start[row], 0
        prepare(hazards, rows, row, predictor)
        path.survival[0] = 1.0
        for column in range(len(path.sums)):
            short_loop()
            path.sums[column] = 0.0
        for time in range(times):
            mark = rows.ends[row, time] - start
            take_steps(hazards, predictor, start + done, mark - done, 0.0, path, done)
            done = mark
            for cause in range(causes):
                short_loop()
                out.hazard[row, time, cause] = path.sums[cause]
                out.measure[row, time, cause] = path.sums[causes + cause]
        for time in range(times - 1, -1, -1):
            for cause in range(causes):
                short_loop()
                work.later[cause, time * causes + cause] = path.survival[done]
            mark = rows.ends[row, time - 1] - start if time else 0
            for k in range(done - 1, mark - 1, -1):
                _step_back(entries, start + k, path, np.uint64(k), time, sums.weight[row], work, sums.by_line)
            done = mark
        _add_parameters(parameters, rows.slots, row, work, sums.by_parameter)


@step
def _step_back(
    entries: Entries,
    source: int,
    path: Trajectory,
    k: int,
    time: int,
    weight: float,
    work: Backward,
    by_line: np.ndarray,
) -> None:
    """Add the derivatives by the entries of step `source`, which is the curve's stride k."""
    bend, entry, stop = bend_at(path.whole[k]), entries.first[source], entries.first[source + 1]
    for own in range(len(path.hazard)):
        short_loop()
        has_entry = entry < stop and entries.cause[entry] == own
        for lane in range(0, by_line.shape[1], LANES):
            short_loop()
            moved, later = splat(0.0, LANES), load(work.later, (own, lane), LANES)
            for other in range(len(path.hazard)):
                short_loop()
                moved = moved + path.gain[k, other] * load(work.signs, (time, own, other, lane), LANES)
            store(work.later, (own, lane), later - moved)
            if has_entry:
                slope = (later + bend * moved) * (weight * path.hazard[own, k])
                add(by_line, (entry, lane), slope)
                for function in range(work.by_function.shape[1]):
                    short_loop()
                    value = entries.table[np.uint64(entry), np.uint64(function)]
                    add(work.by_function, (own, function, lane), value * slope)
        entry += has_entry


@step
def _add_parameters(
    parameters: Parameters, slots: np.ndarray, row: int, work: Backward, by_parameter: np.ndarray
) -> None:
    """Each takes its time function's sum, times the row's slot. This leaves the workspace at zero."""
    for own in range(len(by_parameter)):
        values, slot, function = slots[own, row], parameters.slot[own], parameters.function[own]
        for lane in range(0, by_parameter.shape[2], LANES):
            for parameter in range(np.uint64(parameters.size[own])):
                short_loop()
                sums = load(work.by_function, (own, np.int64(function[parameter]), lane), LANES)
                add(by_parameter, (own, np.int64(parameter), lane), values[slot[parameter]] * sums)
            store(work.later, (own, lane), splat(0.0, LANES))
            for each in range(work.by_function.shape[1]):
                short_loop()
                store(work.by_function, (own, each, lane), splat(0.0, LANES))
