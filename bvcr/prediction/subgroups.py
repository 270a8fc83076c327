"""The groups of rows within which `standardize` averages."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import and_

import polars as pl

from bvcr import limits
from bvcr.backends.pieces import PiecedTable
from bvcr.errors import DataError
from bvcr.model import Model
from bvcr.model.arguments import as_tuple, column_name
from bvcr.reading import roles
from bvcr.reading.roles import Wanted


@dataclass(frozen=True)
class Subgroup:
    """The rows with these values, which have this total weight. With no values it is all rows."""

    values: pl.DataFrame  # one row, named by the keys of a tidy table
    weight: float

    def rows(self, frame: pl.DataFrame) -> pl.DataFrame:
        if not self.values.width:
            return frame
        return frame.filter(reduce(and_, (frame[each.name].eq_missing(each) for each in self.values)))


def subgroup_columns(
    model: Model, by: str | Sequence[str] | None, used: Sequence[Wanted]
) -> dict[str, Wanted]:
    """By name. A column that the risks use is read as they read it."""
    known = {each.column: each for each in reversed(used)}
    names = (column_name(each, "by") for each in as_tuple(by))
    return {name: known.get(name) or roles.covariate(model, name) for name in names}


def find_subgroups(pieces: PiecedTable, keys: list[str]) -> Iterator[Subgroup]:
    """In the order of their values."""
    tallies = pl.concat([tally for _, tally in pieces.results(partial(_tally, keys))], how="vertical_relaxed")
    found = _tally(keys, tallies, None).sort(pl.nth(range(len(keys))))
    if found.height > limits.OBSERVED_GROUPS:
        raise DataError(
            f"by makes {found.height:,} groups; the limit is {limits.OBSERVED_GROUPS:,}. Group its values."
        )
    return (Subgroup(each.drop("weight"), each["weight"].item()) for each in found.iter_slices(1))


def _tally(keys: list[str], frame: pl.DataFrame, run: object) -> pl.DataFrame:
    weight = pl.col("weight").sum() if "weight" in frame.columns else pl.len()
    return frame.group_by(frame[key] for key in keys).agg(weight=weight.cast(pl.Float64))
