"""Give each row another row's exposure, so that it keeps its pattern within subjects and clusters."""

import numpy as np
import polars as pl

from bvcr.cohort.grouping import label_hashes


class Shuffler:
    """Of a tidy table's usable rows. A *unit* is a cluster, or else a subject, or else a row.

    Units swap with others whose first stratum is the same. Within a unit, subjects (or rows) take the donor's in a
    random order, again from the start if there are too few. Within a subject, a row takes the one of the donor's
    that was current at its entry. So no choice depends on how long the row itself is followed.
    """

    def __init__(self, frame: pl.DataFrame, stratum: np.ndarray) -> None:
        self._subject = _codes(frame, "id", np.arange(frame.height))
        _, first = np.unique(self._subject, return_index=True)
        self._unit = np.unique(_codes(frame, "cluster", self._subject)[first], return_inverse=True)[1]
        self._sizes = np.bincount(self._unit)  # in subjects
        self._stratum = np.full(len(self._sizes), stratum.max())
        np.minimum.at(self._stratum, self._unit[self._subject], stratum)
        entry = frame["entry"].to_numpy() if "entry" in frame.columns else np.zeros(frame.height)
        entries, self._entry = np.unique(entry, return_inverse=True)
        self._stride = len(entries)
        keys = self._subject * self._stride + self._entry
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]

    def donors(self, random: np.random.Generator) -> np.ndarray:
        """For each row, the one whose exposure it takes."""
        partner = np.empty(len(self._sizes), dtype=np.int64)
        partner[np.argsort(self._stratum, kind="stable")] = _shuffled_within(self._stratum, random)
        starts, members = np.cumsum(self._sizes) - self._sizes, _shuffled_within(self._unit, random)
        rank = np.empty(len(members), dtype=np.int64)
        rank[members] = np.arange(len(members)) - starts[self._unit[members]]
        giving = partner[self._unit]
        donor = members[starts[giving] + rank % self._sizes[giving]][self._subject] * self._stride
        current = np.searchsorted(self._keys, donor + self._entry, side="right") - 1
        return self._order[np.maximum(current, np.searchsorted(self._keys, donor))]


def as_single_rows(frame: pl.DataFrame) -> pl.DataFrame:
    """With each row as often as its whole weight says. Shuffled together, the copies would share one outcome."""
    copy = pl.int_ranges(pl.col("weight").round().cast(pl.Int64)).alias("copy")
    frame = frame.with_columns(copy, weight=1.0).explode("copy")
    if "id" in frame.columns:
        frame = frame.with_columns(id=pl.format("{} {}", "copy", "id"))
    return frame.drop("copy")


def _codes(frame: pl.DataFrame, column: str, otherwise: np.ndarray) -> np.ndarray:
    if column not in frame.columns:
        return otherwise
    return np.unique(label_hashes(frame[column]), return_inverse=True)[1]


def _shuffled_within(groups: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The positions by group, and in a random order within each."""
    shuffled = random.permutation(len(groups))
    return shuffled[np.argsort(groups[shuffled], kind="stable")]
