"""Which cells of a table of counts `min_cell` hides. With `id` or `cluster`, a cell's size is its distinct people."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from bvcr.cohort.people import count_distinct, person_column, person_hashes
from bvcr.results.masking import check_min_cell, hidden_levels


@dataclass(frozen=True)
class CellMask:
    """`person` has each row's person; or is None if each row is one, or if nothing is to be hidden."""

    person: np.ndarray | None
    min_cell: int | None

    @classmethod
    def of(cls, frame: pl.DataFrame, min_cell: int | None) -> "CellMask":
        """Of a tidy table."""
        by_person = person_column(frame) is not None and check_min_cell(min_cell) > 1
        return cls(person_hashes(frame) if by_person else None, min_cell)

    def count(self, cell: np.ndarray, cells: int) -> np.ndarray:
        """In each cell, from each row's."""
        return count_distinct(self.person, cell, cells)

    def are_few(self, counts: np.ndarray) -> np.ndarray:
        return (counts > 0) & (counts < check_min_cell(self.min_cell))

    def hidden(
        self, level: np.ndarray, group: np.ndarray, shape: tuple[int, int], withheld: np.ndarray | None = None
    ) -> np.ndarray:
        """As `hidden_levels`, from each row's level and group. `shape` is (levels, groups), perhaps with no groups."""
        levels, groups = shape
        if check_min_cell(self.min_cell) == 1 and (withheld is None or not withheld.any()):
            return np.zeros((levels, 1 + groups), dtype=bool)
        counts = self._table(level, group, shape)
        withheld = np.zeros(levels, dtype=bool) if withheld is None else withheld.copy()
        while True:
            hidden = hidden_levels(counts, self.min_cell, withheld)
            if self.person is None or not hidden.any() or withheld.all():
                return hidden
            # The hidden cells' sum can be worked out, and they may hold the same few people.
            sums = [self._table(hidden[level, at], group, (2, groups))[1] for at in (0, -1)]
            if not self.are_few(np.r_[sums[0][:1], sums[1][1:]]).any():
                return hidden
            withheld |= hidden.any(axis=1)
            withheld[np.where(withheld, np.inf, counts[:, 0]).argmin()] = True

    def _table(self, level: np.ndarray, group: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """(levels, 1 + groups)."""
        (levels, groups), level = shape, level.astype(np.int64)
        by_group = self.count(level * groups + group, levels * groups) if groups else np.zeros(0, dtype=int)
        return np.column_stack([self.count(level, levels), by_group.reshape(shape)])
