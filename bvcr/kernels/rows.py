"""Steps on a row's covariates, and the sweeps of rows whose risk does not change with time.

`Covariates` here hold one tile's rows. A table of sums has a row for each time: the slots, and in its
last column the sum of the risks alone.
"""

import numpy as np

from bvcr.data.encode import Covariates, Sparse
from bvcr.kernels.lanes import LANES, add, clear, load, splat, store, total
from bvcr.kernels.walk import RESTART, time_of
from bvcr.runtime.compiled import kernel, step


@step
def add_sparse(part: Sparse, row: int, factor: float, out: np.ndarray) -> None:
    for i in range(part.starts[row], part.starts[row + 1]):
        out[0, part.slots[i]] += factor * part.values[i]


@step
def add_constants(rows: Covariates, row: int, factor: float, out: np.ndarray) -> None:
    """out[0] += factor · (w, 0, 1)."""
    for slot in range(0, rows.dense.shape[1], LANES):
        add(out, (0, slot), factor * load(rows.dense, (row, slot)))
    add_sparse(rows.sparse, row, factor, out)
    out[0, out.shape[1] - 1] += factor


@kernel
def linear_predictor(rows: Covariates, effects: np.ndarray, out: np.ndarray) -> None:
    """out[r] += w'θ, with θ given by slot."""
    sparse = rows.sparse
    for row in range(len(out)):
        products = splat(0.0)
        for slot in range(0, rows.dense.shape[1], LANES):
            products = products + load(rows.dense, (row, slot)) * load(effects, slot)
        value = total(products)
        for i in range(sparse.starts[row], sparse.starts[row + 1]):
            value += sparse.values[i] * effects[sparse.slots[i]]
        out[row] += value


@kernel
def gather_steady(
    walk: np.ndarray, rows: Covariates, risk: np.ndarray, running: np.ndarray, sums: np.ndarray
) -> None:
    """sums[t] += Σ risk[r] · (w_r, 0, 1), over the walk's rows at risk at t."""
    for position in range(len(walk) - 1, -1, -1):
        code = walk[position]
        if code >= 0:
            add_constants(rows, code, risk[code], running)
        elif code == RESTART:
            clear(running)
        else:
            for slot in range(0, sums.shape[1], LANES):
                add(sums, (time_of(code), slot), load(running, (0, slot)))


@kernel
def integrate_steady(
    walk: np.ndarray, risk: np.ndarray, table: np.ndarray, running: np.ndarray, out: np.ndarray
) -> None:
    """out[r] += risk[r] · Σ table[t], over the times at which r is at risk."""
    for code in walk:
        if code >= 0:
            for column in range(0, table.shape[1], LANES):
                add(out, (code, column), risk[code] * load(running, column))
        elif code == RESTART:
            clear(running)
        else:
            for column in range(0, table.shape[1], LANES):
                add(running, column, load(table, (time_of(code), column)))


@kernel
def add_gram(rows: Covariates, hazard: np.ndarray, gram: np.ndarray, scaled: np.ndarray) -> int:
    """Add the sparse slots' rows of Σ hazard[r] · w_r w_r' to `gram`, below the diagonal and on it.

    The dense block is left to BLAS: `scaled` gets √hazard · w of the rows that count. Returns their number.
    """
    starts, slots, values = rows.sparse
    count = 0
    for row in range(len(hazard)):
        if hazard[row] <= 0:
            continue
        root = np.sqrt(hazard[row])
        for slot in range(0, rows.dense.shape[1], LANES):
            store(scaled, (count, slot), root * load(rows.dense, (row, slot)))
        count += 1
        for i in range(starts[row], starts[row + 1]):
            factor = hazard[row] * values[i]
            for slot in range(0, rows.dense.shape[1], LANES):
                add(gram, (slots[i], slot), factor * load(rows.dense, (row, slot)))
            for j in range(starts[row], i + np.uint64(1)):
                gram[slots[i], slots[j]] += factor * values[j]
    return count
