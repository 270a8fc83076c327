"""Steps on a row's covariates, and the sweeps of rows whose risk does not change with time.

`Covariates` here hold one tile's rows. A table of sums has a row for each time: the slots, and in its
last column the sum of the risks alone.
"""

from typing import Any, NamedTuple

import numpy as np

from bvcr.kernels.covariates import BITS, FLAG_VALUES, Covariates, Sparse
from bvcr.kernels.lanes import add, exp, load, short_loop, splat, store, total
from bvcr.kernels.padding import LANES
from bvcr.kernels.walk import RESTART, time_of
from bvcr.runtime.compiled import kernel, step

WIDE = 4 * LANES  # enough independent vectors to hide the latency of exp
_LOWEST_BIT = FLAG_VALUES.argmax(axis=1)


class Listed(NamedTuple):
    """Workspace for one row's slots that are not zero."""

    slots: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, width: int) -> "Listed":
        return cls(np.empty(width + 1, dtype=np.uint32), np.empty(width + 1))


@step
def clear(table: np.ndarray) -> None:
    for row in range(len(table)):
        short_loop()
        for column in range(0, table.shape[1], LANES):
            short_loop()
            store(table, (row, column), splat(0.0, LANES))


@step
def _flags(rows: Covariates, row: int, group: int) -> Any:
    return load(FLAG_VALUES, (rows.flags[np.uint64(row), np.uint64(group)], 0), BITS)


@step
def _add_leading(rows: Covariates, row: int, groups: int, factor: float, out: np.ndarray, line: int) -> None:
    """out[line] += factor · w, over the dense slots and this many groups of flags."""
    for slot in range(0, rows.dense.shape[1], LANES):
        short_loop()
        add(out, (line, slot), factor * load(rows.dense, (row, slot), LANES))
    for group in range(groups):
        short_loop()
        add(out, (line, rows.dense.shape[1] + BITS * group), factor * _flags(rows, row, group))


@step
def add_sparse(part: Sparse, row: int, factor: float, out: np.ndarray) -> None:
    for i in range(part.starts[row], part.starts[row + 1]):
        short_loop()
        out[0, part.slots[i]] += factor * part.values[i]


@step
def add_constants(rows: Covariates, row: int, factor: float, out: np.ndarray) -> None:
    """out[0] += factor · (w, 0, 1)."""
    _add_leading(rows, row, rows.flags.shape[1], factor, out, 0)
    add_sparse(rows.sparse, row, factor, out)
    out[0, out.shape[1] - 1] += factor


@step
def fill_slots(rows: Covariates, row: int, slots: np.ndarray) -> None:
    """slots[0] = (w, a, 1)."""
    clear(slots)
    add_constants(rows, row, 1.0, slots)
    add_sparse(rows.exposures, row, 1.0, slots)


@step
def _list(slot: int, value: float, count: int, out: Listed) -> int:
    """Without a branch, which the processor could not predict."""
    out.slots[np.uint64(count)], out.values[np.uint64(count)] = slot, value
    return count + (value != 0)


@step
def list_constants(rows: Covariates, row: int, out: Listed) -> int:
    """List the slots of w that are not zero, and return their number."""
    count, first = 0, rows.dense.shape[1]
    for slot in range(first):
        short_loop()
        count = _list(slot, rows.dense[row, slot], count, out)
    for group in range(rows.flags.shape[1]):
        short_loop()
        bits = np.int64(rows.flags[row, group])
        while bits:
            count = _list(first + BITS * group + _LOWEST_BIT[bits], 1.0, count, out)
            bits &= bits - 1
    for i in range(rows.sparse.starts[row], rows.sparse.starts[row + 1]):
        short_loop()
        count = _list(rows.sparse.slots[i], rows.sparse.values[i], count, out)
    return count


@step
def add_row(source: np.ndarray, row: int, factor: float, out: np.ndarray, target: int) -> None:
    """out[target] += factor · source[row]."""
    for column in range(0, source.shape[1], LANES):
        short_loop()
        add(out, (target, column), factor * load(source, (row, column), LANES))


def linear_predictor(rows: Covariates, effects: np.ndarray, out: np.ndarray) -> None:
    """out[r] += w'θ, with θ given by slot and padded."""
    first, groups = rows.dense.shape[1], rows.flags.shape[1]
    of_flags = effects[first : first + BITS * groups].reshape(groups, BITS) @ FLAG_VALUES.T
    _add_predictor(rows, effects, of_flags, out)


@kernel
def _add_predictor(rows: Covariates, effects: np.ndarray, of_flags: np.ndarray, out: np.ndarray) -> None:
    starts, slots, values = rows.sparse
    for row in range(len(out)):
        products = splat(0.0, LANES)
        for slot in range(0, rows.dense.shape[1], LANES):
            short_loop()
            products = products + load(rows.dense, (row, slot), LANES) * load(effects, slot, LANES)
        value = total(products)
        for group in range(rows.flags.shape[1]):
            short_loop()
            value += of_flags[group, rows.flags[row, group]]
        for i in range(starts[row], starts[row + 1]):
            short_loop()
            value += values[i] * effects[slots[i]]
        out[row] += value


@kernel
def exponentiate(values: np.ndarray, out: np.ndarray) -> None:
    whole = len(out) - len(out) % WIDE
    for i in range(0, whole, WIDE):
        store(out, i, exp(load(values, i, WIDE)))
    for i in range(whole, len(out)):
        out[i] = np.exp(values[i])


@kernel
def gather_steady(
    walk: np.ndarray, rows: Covariates, risk: np.ndarray, running: np.ndarray, sums: np.ndarray
) -> None:
    """sums[t] += Σ risk[r] · (w_r, a_r, 1), over the walk's rows at risk at t. `running` starts at zero."""
    for position in range(len(walk) - 1, -1, -1):
        code = walk[position]
        if code >= 0:
            add_constants(rows, code, risk[code], running)
            add_sparse(rows.exposures, code, risk[code], running)
        elif code == RESTART:
            clear(running)
        else:
            add_row(running, 0, 1.0, sums, time_of(code))


@kernel
def integrate_steady(
    walk: np.ndarray,
    risk: np.ndarray,
    table: np.ndarray,
    target: np.ndarray,
    running: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[target[r]] += risk[r] · Σ table[t], over the times at which r is at risk; out[r] if `target` is empty."""
    for code in walk:
        if code >= 0:
            add_row(running, 0, risk[code], out, target[code] if len(target) else np.uint32(code))
        elif code == RESTART:
            clear(running)
        else:
            add_row(table, time_of(code), 1.0, running, 0)


class Gram(NamedTuple):
    """Σ hazard · w w', below the diagonal and on it, in three parts. w̄ is w's dense slots and flags."""

    lines: np.ndarray  # (slots, slots): those of the sparse slots, and of the dense ones if they are few
    scaled: np.ndarray  # if they are many: √hazard times them, for each row that counts, to be left to BLAS
    by_flags: np.ndarray  # (each value of each group, slots): Σ hazard · w̄ over the rows with that value


@kernel
def add_gram(rows: Covariates, hazard: np.ndarray, out: Gram) -> int:
    """The hazards are in the first column. Returns the number of rows in `out.scaled`.

    Only pooled rows, which have no dense slots, can have a negative hazard beyond rounding error.
    """
    (starts, slots, values), (_, dense), groups = rows.sparse, rows.dense.shape, rows.flags.shape[1]
    count = 0
    for row in range(len(hazard)):
        weight = hazard[row, 0]
        if weight == 0:
            continue
        if dense == LANES:
            for slot in range(LANES):
                add(out.lines, (slot, 0), weight * rows.dense[row, slot] * load(rows.dense, (row, 0), LANES))
        elif dense:
            root = np.sqrt(max(weight, 0.0))
            for slot in range(0, dense, LANES):
                short_loop()
                store(out.scaled, (count, slot), root * load(rows.dense, (row, slot), LANES))
            count += 1
        for group in range(groups):
            value = rows.flags[row, group]
            if value:
                _add_leading(rows, row, group + 1, weight, out.by_flags, 2**BITS * group + value)
        for i in range(starts[row], starts[row + 1]):
            _add_leading(rows, row, groups, weight * values[i], out.lines, slots[i])
            for j in range(starts[row], i + np.uint64(1)):
                short_loop()
                out.lines[slots[i], slots[j]] += weight * values[i] * values[j]
    return count
