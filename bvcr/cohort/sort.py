"""Follow-up, sorted once by stratum and exit time and shared by all causes, folds and penalties."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import call

import numpy as np
import polars as pl

from bvcr.cohort.clean import refuse_rows
from bvcr.cohort.coding import Coding, stratum_codes
from bvcr.cohort.grouping import label_hashes, positions
from bvcr.runtime.lazy import lazy
from bvcr.runtime.threads import Mapper


@dataclass(frozen=True)
class Cohort:
    """Every array has one value a row, in sorted order."""

    order: np.ndarray  # the row's position in the table that was sorted
    stratum: np.ndarray  # uint32 codes
    time: np.ndarray
    cause: np.ndarray  # int8 codes
    entry: np.ndarray | None = None
    weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    cluster: np.ndarray | None = None  # uint64 digests of the labels
    id: np.ndarray | None = None  # likewise
    fold: np.ndarray | None = None  # codes, if a column gives the folds
    group: np.ndarray | None = None  # uint32 codes, of a frailty
    censoring_group: np.ndarray | None = None  # uint32 codes

    def __len__(self) -> int:
        return len(self.order)

    @lazy
    def bounds(self) -> np.ndarray:
        """The s-th of its strata has the rows bounds[s] <= r < bounds[s + 1]."""
        return np.concatenate([[0], np.flatnonzero(self.stratum[1:] != self.stratum[:-1]) + 1, [len(self)]])

    def weights(self, rows: np.ndarray | slice) -> np.ndarray:
        return np.ones(self.cause[rows].shape) if self.weight is None else self.weight[rows]

    def censoring_groups(self, rows: np.ndarray | slice) -> np.ndarray:
        if self.censoring_group is None:
            return np.zeros(self.cause[rows].shape, dtype=np.uint32)
        return self.censoring_group[rows]


def sort_cohort(frame: pl.DataFrame, coding: Coding, run: Mapper = map) -> Cohort:
    """Sort the usable rows of a tidy table."""
    readers: dict[str, Callable[[], np.ndarray]] = {
        "stratum": lambda: stratum_codes(frame, coding.strata).to_numpy(),
        "cause": lambda: coding.outcomes.codes(frame["outcome"]),
        **{
            name: frame[name].to_numpy
            for name in ("time", "entry", "weight", "offset")
            if name in frame.columns
        },
    }
    readers |= {
        name: partial(label_hashes, frame[name]) for name in ("cluster", "id") if name in frame.columns
    }
    if coding.groups is not None:
        readers["group"] = lambda: stratum_codes(frame, coding.groups).to_numpy()
    if coding.censoring_groups is not None:
        readers["censoring_group"] = lambda: stratum_codes(frame, coding.censoring_groups).to_numpy()
    if (folds := coding.folds) is not None:
        readers["fold"] = lambda: positions(frame[["fold"]], folds.to_frame()).to_numpy().astype(np.uint8)
    columns = dict(zip(readers, run(call, readers.values()), strict=True))
    order = _sort_order(columns["stratum"], columns["time"])
    columns = dict(zip(columns, run(lambda column: column.take(order), columns.values()), strict=True))
    columns |= {name: coding.tie(columns[name]) for name in ("time", "entry") if name in columns}
    if "entry" in columns:
        collapsed = frame["row"].gather(order[columns["entry"] >= columns["time"]])
        refuse_rows("Entry is not before exit, but for rounding error,", collapsed)
    return Cohort(order, **columns)


def _sort_order(stratum: np.ndarray, time: np.ndarray) -> np.ndarray:
    """By stratum, then time, then position. One packed key sorts far faster than a lexical sort."""
    row_bits = len(time).bit_length()
    spare_bits = 64 - row_bits - int(stratum.max()).bit_length()
    if time.max() < 2.0 ** min(spare_bits, 52) and np.array_equal(whole := time.astype(np.uint64), time):
        rank = whole
    else:
        rank = np.unique(time, return_inverse=True)[1].astype(np.uint64)
    rank_bits = int(rank.max()).bit_length()
    if rank_bits > spare_bits:
        return np.lexsort((rank, stratum))
    keys = stratum.astype(np.uint64)
    keys <<= rank_bits
    keys |= rank
    keys <<= row_bits
    keys |= np.arange(len(time), dtype=np.uint64)
    keys.sort()
    keys &= 2**row_bits - 1
    return keys.view(np.int64)
