"""Count people rather than rows, for masking. With `cluster` or `id`, several rows may be one person's."""

from dataclasses import dataclass
from operator import add

import numpy as np
import polars as pl

from bvcr.cohort.coding import CENSORED, Coding, stratum_codes
from bvcr.cohort.grouping import factorize, label_hashes
from bvcr.kernels.hashing import scramble

PERSON = "person"  # a column of `person_hashes`, in a table that has lost its clusters and ids


@dataclass(frozen=True)
class People:
    """Each tuple has the people with any row, with a censored one, and then with an event of each cause.

    It adds over tables that share no person.
    """

    overall: tuple[int, ...]
    by_group: tuple[tuple[int, ...], ...] = ()  # for each of those, the count in each of a frailty's groups

    def __add__(self, other: "People") -> "People":
        by_group = (tuple(map(add, *pair)) for pair in zip(self.by_group, other.by_group, strict=True))
        return People(tuple(map(add, self.overall, other.overall)), tuple(by_group))


def person_column(frame: pl.DataFrame) -> pl.Series | None:
    """Of a tidy table. A cluster may hold several ids, as a patient has several stays, so it comes first."""
    return next((frame[name] for name in (PERSON, "cluster", "id") if name in frame.columns), None)


def person_hashes(frame: pl.DataFrame) -> np.ndarray:
    """The same in every process. The rows that lack their label may all be one person's."""
    labels = person_column(frame)
    if labels is None or labels.dtype.is_integer():
        numbers = frame["row"] if labels is None else labels.fill_null(0)
        return scramble(numbers.cast(pl.UInt64, wrap_numerical=True).to_numpy(writable=True))
    return label_hashes(labels.cast(pl.String).fill_null(""))


def count_distinct(person: np.ndarray | None, cell: np.ndarray, cells: int) -> np.ndarray:
    """The people in each cell. Without `person`, each row is one."""
    if person is not None:
        cell = factorize(pl.DataFrame({"cell": cell, "person": person}))[0]["cell"].to_numpy()
    return np.bincount(cell, minlength=cells)


def people_table(frame: pl.DataFrame, coding: Coding, groups: pl.DataFrame | None) -> pl.DataFrame:
    """For each usable row, its person as "key", its group, and its outcome, from 0 for censored."""
    return pl.DataFrame(
        {
            "key": person_hashes(frame),
            "group": stratum_codes(frame, groups),
            "outcome": coding.outcomes.codes(frame["outcome"]) - CENSORED,
        }
    )


def people_by_group(table: pl.DataFrame, causes: int, groups: int) -> np.ndarray:
    """(2 + causes, groups), in the order of `People`, from a `people_table`."""
    person, group, outcome = (table[name].to_numpy() for name in ("key", "group", "outcome"))
    by_outcome = count_distinct(person, outcome.astype(np.int64) * groups + group, (1 + causes) * groups)
    return np.r_[count_distinct(person, group, groups), by_outcome].reshape(2 + causes, groups)


def count_people(table: pl.DataFrame, causes: int, groups: int) -> People:
    """Of a `people_table` that has all the rows of its people. `groups` is 0 without a frailty."""
    distinct, person = factorize(table.select("key"))
    has = np.zeros((1 + causes, distinct.height), dtype=bool)
    has[table["outcome"].to_numpy(), person] = True
    by_group = people_by_group(table, causes, groups).tolist() if groups else []
    return People((distinct.height, *has.sum(axis=1).tolist()), tuple(map(tuple, by_group)))
