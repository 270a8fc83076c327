"""The Gram matrix of a table that is mostly zeros, where neighbouring lines have theirs in the same columns."""

from typing import NamedTuple

import numpy as np

from bvcr.kernels.lanes import absolute, add, load, short_loop, splat, store
from bvcr.kernels.padding import LANES, padded
from bvcr.kernels.rows import WIDE, clear
from bvcr.runtime.buffers import empty, zeros
from bvcr.runtime.compiled import kernel, step

RUN = 32  # lines that are packed at a time


class Packed(NamedTuple):
    """Workspace for a run of lines, without the columns in which all are zero."""

    sizes: np.ndarray  # (1, the table's width): each column's sum of absolute values
    columns: np.ndarray  # those that are kept
    lines: np.ndarray  # (RUN, as many)
    products: np.ndarray  # of one of them with the others

    @classmethod
    def of(cls, width: int) -> "Packed":
        room = padded(width + 1, WIDE)
        return cls(empty(1, width), np.empty(room, dtype=np.uint32), zeros(RUN, room), empty(room))


@kernel
def add_sparse_gram(
    table: np.ndarray, factor: np.ndarray, origin: np.ndarray, work: Packed, out: np.ndarray
) -> None:
    """out += Σ factor[t]² · v v′ on and below the diagonal, where v is the first len(out) columns of table[t].

    Lines with the same `origin` are neighbours.
    """
    start = 0
    while start < len(table):
        stop = start + 1
        while stop < min(len(table), start + RUN) and origin[stop] == origin[start]:
            stop += 1
        for i in range(_pack(table[start:stop], factor[start:stop], len(out), work)):
            for j in range(0, i + 1, WIDE):
                products = splat(0.0, WIDE)
                for line in range(stop - start):
                    short_loop()
                    products = products + work.lines[line, i] * load(work.lines, (line, j), WIDE)
                store(work.products, j, products)
            own = out[work.columns[i]]
            for j in range(i + 1):
                own[work.columns[j]] += work.products[j]
        start = stop


@step
def _pack(lines: np.ndarray, factor: np.ndarray, width: int, work: Packed) -> int:
    clear(work.sizes)
    for line in range(len(lines)):
        for column in range(0, lines.shape[1], LANES):
            add(work.sizes, (0, column), absolute(load(lines, (line, column), LANES)))
    count = 0
    for column in range(width):
        work.columns[count] = column
        count += work.sizes[0, column] != 0
    for line in range(len(lines)):
        for i in range(count):
            work.lines[line, i] = factor[line] * lines[line, work.columns[i]]
    return count
