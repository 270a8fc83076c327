"""The rows and events of each level, for `Fit.table`."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from bvcr.cohort.coding import CENSORED
from bvcr.estimation.record import FitRecord
from bvcr.model.types import Label
from bvcr.notes import MASK
from bvcr.results.cell_mask import CellMask
from bvcr.results.masking import mask_fit


class LevelCounts:
    """A line of cells has the rows, and then the events of each fitted cause."""

    def __init__(self, fitted: FitRecord, frame: pl.DataFrame, min_cell: int | None) -> None:
        self._frame, self._mask, causes = frame, CellMask.of(frame, min_cell), fitted.outcomes.causes
        self._outcome = fitted.outcomes.codes(frame["outcome"]).astype(np.int64) - CENSORED
        self._outcomes = 1 + len(causes)
        self._columns = [0, *(2 + causes.index(each) for each in fitted.outcomes.fitted)]
        counts = mask_fit(fitted, min_cell).counts
        is_few = self._mask.are_few(self._mask.count(self._outcome, self._outcomes))
        # A column adds up to its total, so it is hidden with that. The rows would give the censored away.
        self._withheld = np.array([each is None for each in (counts.rows, None, *counts.events.values())])
        self._withheld |= np.r_[is_few.any() and counts.censored is not None, is_few]

    def totals(self) -> list[str]:
        return self._cells(np.zeros(self._frame.height, dtype=np.int64), 1, may_hide=False)[0]

    def of_column(self, key: str, levels: Sequence[Label]) -> dict[Label, list[str]]:
        column = self._frame[key]
        column = (
            column.cast(pl.String) if isinstance(levels[0], str) else column.cast(pl.Series(levels).dtype)
        )
        codes = column.replace_strict(levels, range(len(levels)), return_dtype=pl.Int64).to_numpy()
        return dict(zip(levels, self._cells(codes, len(levels), may_hide=True), strict=True))

    def _cells(self, level: np.ndarray, levels: int, may_hide: bool) -> list[list[str]]:
        shape = levels, self._outcomes
        by_outcome = np.bincount(level * shape[1] + self._outcome, minlength=levels * shape[1]).reshape(shape)
        counts = np.column_stack([by_outcome.sum(axis=1), by_outcome])
        hidden = self._withheld | (may_hide and self._mask.hidden(level, self._outcome, shape))
        return np.where(hidden, MASK, np.vectorize("{:,}".format)(counts))[:, self._columns].tolist()
