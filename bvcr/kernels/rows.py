"""Steps on a row's covariates, and the sweeps of rows whose risk does not change with time.

`Covariates` here hold one tile's rows. A table of sums has a row for each time: the slots, and in its
last column the sum of the risks alone.
"""

import numpy as np

from bvcr.data.design import LANES
from bvcr.data.encode import Covariates, Sparse
from bvcr.kernels.lanes import add, exp, load, short_loop, splat, store, total
from bvcr.kernels.walk import RESTART, time_of
from bvcr.runtime.compiled import kernel, step

WIDE = 4 * LANES  # enough independent vectors to hide the latency of exp


@step
def clear(table: np.ndarray) -> None:
    for row in range(len(table)):
        short_loop()
        for column in range(0, table.shape[1], LANES):
            short_loop()
            store(table, (row, column), splat(0.0, LANES))


@step
def add_sparse(part: Sparse, row: int, factor: float, out: np.ndarray) -> None:
    for i in range(part.starts[row], part.starts[row + 1]):
        short_loop()
        out[0, part.slots[i]] += factor * part.values[i]


@step
def add_constants(rows: Covariates, row: int, factor: float, out: np.ndarray) -> None:
    """out[0] += factor · (w, 0, 1)."""
    for slot in range(0, rows.dense.shape[1], LANES):
        short_loop()
        add(out, (0, slot), factor * load(rows.dense, (row, slot), LANES))
    add_sparse(rows.sparse, row, factor, out)
    out[0, out.shape[1] - 1] += factor


@step
def fill_slots(rows: Covariates, row: int, slots: np.ndarray) -> None:
    """slots[0] = (w, a, 1)."""
    clear(slots)
    add_constants(rows, row, 1.0, slots)
    add_sparse(rows.exposures, row, 1.0, slots)


@step
def add_row(source: np.ndarray, row: int, factor: float, out: np.ndarray, target: int) -> None:
    """out[target] += factor · source[row]."""
    for column in range(0, source.shape[1], LANES):
        short_loop()
        add(out, (target, column), factor * load(source, (row, column), LANES))


@kernel
def linear_predictor(rows: Covariates, effects: np.ndarray, out: np.ndarray) -> None:
    """out[r] += w'θ, with θ given by slot."""
    starts, slots, values = rows.sparse
    for row in range(len(out)):
        products = splat(0.0, LANES)
        for slot in range(0, rows.dense.shape[1], LANES):
            short_loop()
            products = products + load(rows.dense, (row, slot), LANES) * load(effects, slot, LANES)
        value = total(products)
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
    """sums[t] += Σ risk[r] · (w_r, 0, 1), over the walk's rows at risk at t. `running` starts at zero."""
    for position in range(len(walk) - 1, -1, -1):
        code = walk[position]
        if code >= 0:
            add_constants(rows, code, risk[code], running)
        elif code == RESTART:
            clear(running)
        else:
            add_row(running, 0, 1.0, sums, time_of(code))


@kernel
def integrate_steady(
    walk: np.ndarray, risk: np.ndarray, table: np.ndarray, running: np.ndarray, out: np.ndarray
) -> None:
    """out[r] += risk[r] · Σ table[t], over the times at which r is at risk."""
    for code in walk:
        if code >= 0:
            add_row(running, 0, risk[code], out, code)
        elif code == RESTART:
            clear(running)
        else:
            add_row(table, time_of(code), 1.0, running, 0)


@kernel
def add_gram(rows: Covariates, hazard: np.ndarray, gram: np.ndarray, scaled: np.ndarray) -> int:
    """Add the sparse slots' rows of Σ hazard[r, 0] · w_r w_r' to `gram`, below the diagonal and on it.

    The dense block is left to BLAS: `scaled` gets √hazard · w of the rows that count. Returns their number.
    """
    starts, slots, values = rows.sparse
    count = 0
    for row in range(len(hazard)):
        weight, start = hazard[row, 0], starts[row]
        if weight <= 0:
            continue
        for slot in range(0, rows.dense.shape[1], LANES):
            short_loop()
            store(scaled, (count, slot), np.sqrt(weight) * load(rows.dense, (row, slot), LANES))
        count += 1
        for i in range(start, starts[row + 1]):
            line, factor = slots[i], weight * values[i]
            for slot in range(0, rows.dense.shape[1], LANES):
                short_loop()
                add(gram, (line, slot), factor * load(rows.dense, (row, slot), LANES))
            for j in range(start, i + np.uint64(1)):
                short_loop()
                gram[line, slots[j]] += factor * values[j]
    return count
