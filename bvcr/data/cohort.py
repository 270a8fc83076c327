"""Follow-up, sorted once by stratum and exit time and shared by all causes, folds and penalties."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from bvcr.data.clean import refuse_rows
from bvcr.data.coding import Coding, stratum_codes
from bvcr.runtime.compiled import kernel


@dataclass(frozen=True)
class Cohort:
    """Whole strata. Every array has one value a row, in sorted order."""

    order: np.ndarray  # the row's position in the table that was sorted
    stratum: np.ndarray  # uint32 codes
    time: np.ndarray
    cause: np.ndarray  # int8 codes
    entry: np.ndarray | None
    weight: np.ndarray | None
    offset: np.ndarray | None
    cluster: np.ndarray | None  # uint64 digests of the labels
    fold: np.ndarray | None  # codes, if a column gives the folds

    def __len__(self) -> int:
        return len(self.order)

    def weights(self, rows: np.ndarray | slice) -> np.ndarray:
        return np.ones(self.cause[rows].shape) if self.weight is None else self.weight[rows]


def sort_cohort(frame: pl.DataFrame, coding: Coding) -> Cohort:
    """Sort the usable rows of a tidy table."""
    stratum = stratum_codes(frame, coding.strata).to_numpy()
    time = frame["time"].to_numpy()
    order = _sort_order(stratum, time)

    def numbers(name: str) -> np.ndarray | None:
        return frame[name].to_numpy()[order] if name in frame.columns else None

    time, entry = coding.tie(time[order]), numbers("entry")
    if entry is not None:
        entry = coding.tie(entry)
        refuse_rows(
            "Entry is not before exit, but for rounding error,", frame["row"].gather(order[entry >= time])
        )
    fold = None
    if coding.folds is not None:
        fold = stratum_codes(frame, coding.folds.to_frame()).to_numpy()[order].astype(np.uint8)
    return Cohort(
        order=order,
        stratum=stratum[order],
        time=time,
        cause=coding.outcomes.codes(frame["outcome"])[order],
        entry=entry,
        weight=numbers("weight"),
        offset=numbers("offset"),
        cluster=_digests(frame["cluster"])[order] if "cluster" in frame.columns else None,
        fold=fold,
    )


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


def _digests(labels: pl.Series) -> np.ndarray:
    """A 64-bit digest of each label's text, the same in every process and every version of polars."""
    text = labels.cast(pl.String).rechunk().to_arrow(compat_level=pl.CompatLevel.oldest())
    _, offsets, characters = text.buffers()
    starts = np.frombuffer(offsets, dtype=np.int64)[text.offset : text.offset + len(labels) + 1]
    digests = np.empty(len(labels), dtype=np.uint64)
    _digest(starts, np.frombuffer(characters, dtype=np.uint8), digests)
    return digests


@kernel
def _digest(starts: np.ndarray, characters: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        state = np.uint64(0xCBF29CE484222325)
        for i in range(starts[row], starts[row + 1]):
            state = (state ^ np.uint64(characters[i])) * np.uint64(0x9E3779B97F4A7C15)
            state ^= state >> np.uint64(29)
        out[row] = state
