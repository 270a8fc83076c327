"""The buffers that hold the rows' slots."""

from typing import NamedTuple

import numpy as np

BITS = 8
# The 0/1 values that each number in `Covariates.flags` stands for.
FLAG_VALUES = (np.arange(2**BITS)[:, None] >> np.arange(BITS) & 1).astype(float)


class Sparse(NamedTuple):
    """Compressed rows: row r has values[i] in slots[i], ascending, for starts[r] <= i < starts[r + 1]."""

    starts: np.ndarray  # uint64
    slots: np.ndarray  # uint16
    values: np.ndarray

    def take(self, rows: np.ndarray) -> "Sparse":
        first = self.starts[rows].astype(np.int64)
        lengths = self.starts[rows + 1].astype(np.int64) - first
        starts = np.append(0, np.cumsum(lengths))
        entries = np.arange(starts[-1]) + np.repeat(first - starts[:-1], lengths)
        return Sparse(starts.astype(np.uint64), self.slots[entries], self.values[entries])


class Covariates(NamedTuple):
    """The first three are w, in the order of the slots."""

    dense: np.ndarray  # (rows, design.dense_slots)
    flags: np.ndarray  # (rows, groups) of uint8: BITS binary slots in each, the first in the lowest bit
    sparse: Sparse
    exposures: Sparse  # a; a row that has none has the same risk at all times

    @classmethod
    def of(cls, dense: np.ndarray) -> "Covariates":
        """Nothing but these padded columns."""
        none = Sparse(np.zeros(len(dense) + 1, dtype=np.uint64), np.empty(0, dtype=np.uint16), np.empty(0))
        return cls(dense, np.empty((len(dense), 0), dtype=np.uint8), none, none)

    @classmethod
    def one_of(cls, slots: np.ndarray) -> "Covariates":
        """Each row has a 1 in this slot, and nothing else."""
        ones = Sparse(np.arange(len(slots) + 1, dtype=np.uint64), slots, np.ones(len(slots)))
        return cls.of(np.empty((len(slots), 0)))._replace(sparse=ones)

    def between(self, rows: slice) -> "Covariates":
        """A view of consecutive rows."""
        sparse, exposures = (
            part._replace(starts=part.starts[rows.start : rows.stop + 1]) for part in self[2:]
        )
        return Covariates(self.dense[rows], self.flags[rows], sparse, exposures)

    def take(self, rows: np.ndarray) -> "Covariates":
        """A copy of any rows."""
        dense, flags = (each.take(rows, axis=0) for each in (self.dense, self.flags))
        return Covariates(dense, flags, self.sparse.take(rows), self.exposures.take(rows))

    def toarray(self, slots: int) -> np.ndarray:
        """Every row's v: (rows, slots)."""
        rows, first = self.dense.shape
        array = np.zeros((rows, slots))
        array[:, :first] = self.dense
        flags = FLAG_VALUES.take(self.flags, axis=0).reshape(rows, BITS * self.flags.shape[1])[
            :, : slots - first
        ]
        array[:, first : first + flags.shape[1]] = flags
        for part in (self.sparse, self.exposures):
            owners = np.repeat(np.arange(rows), np.diff(part.starts).astype(np.int64))
            entries = slice(part.starts[0], part.starts[-1])
            array[owners, part.slots[entries]] = part.values[entries]
        return array
