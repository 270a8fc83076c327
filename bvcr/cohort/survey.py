"""What must be known of the whole data before any row is encoded.

Surveys of separate chunks add up, so levels, knots and scaling are the same however the rows are held.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import polars as pl

from bvcr import limits
from bvcr.cohort.clean import Columns, complete, refuse_impossible, usable
from bvcr.cohort.comparisons import comparison_tallies
from bvcr.cohort.days import number_line
from bvcr.cohort.doses import as_dose, exposure_states, is_missing, possible_doses
from bvcr.cohort.grouping import digest, factorize
from bvcr.cohort.rounding import SINGLE
from bvcr.errors import DataError, listing
from bvcr.model.model import is_subdistribution
from bvcr.notes import Count, Note, Part
from bvcr.reading import roles
from bvcr.reading.roles import Role, Wanted
from bvcr.runtime.threads import Mapper

COUNT = "count"
LACKING = "lacking "
DIGEST_ROWS = 131_072
SAMPLE_ROWS = 2_000


@dataclass(frozen=True)
class Extent:
    """A numeric column in brief."""

    least: float
    most: float
    total: float
    nonzero: int

    @property
    def is_indicator(self) -> bool:
        return (self.least, self.most, self.total) == (0, 1, self.nonzero)

    def __add__(self, other: "Extent") -> "Extent":
        least, most = min(self.least, other.least), max(self.most, other.most)
        return Extent(least, most, self.total + other.total, self.nonzero + other.nonzero)


@dataclass(frozen=True)
class Survey:
    """All but `rows_read`, `missing` and `weightless` describe the usable rows.

    A *key* is a `Wanted.key`. Each of `tallies` has a line for each distinct value, in no order, and the
    rows that hold it in a last column `COUNT`:

    | name | its other columns | present |
    | --- | --- | --- |
    | "exits" | "outcome" as it was read, and "time" before ties are resolved | always |
    | "entry", "fold" | one of that name | if the tidy table has it |
    | "strata" | the key of each stratum column, in the model's order | if the model has strata |
    | "groups" | the key of the frailty's column | if the model has one |
    | "censoring" | the key of `censoring_by`, if any, then as "exits"; its `COUNT` is a weight | for Fine–Gray |
    | those of `comparison_tallies` | the columns that an expression compares | for each |
    | `LACKING` and a modifier | its `exposure_states`, of incomplete rows too | for each possible dose |
    | a categorical column's key | that key, as it was read | for each |
    | a modifier's or smooth term's key | that key, as floats; dates as days since 1970 | for each |
    """

    columns: Columns
    schema: dict[str, pl.DataType]  # of the tidy table
    rows_read: int
    rows: int
    missing: Counter[str]  # by the column's own name
    weightless: int
    fractional_weights: bool
    digest: int  # the sum of the rows' hashes, modulo 2⁶⁴
    extents: dict[
        str, Extent
    ]  # by the key of each numeric covariate, of "weight", and of a "start" that holds floats
    tallies: dict[str, pl.DataFrame]

    def __add__(self, other: "Survey") -> "Survey":
        extents = {
            key: self.extents[key] + each for key, each in other.extents.items() if key in self.extents
        }
        tallies = {key: _merge(each, other.tallies[key]) for key, each in self.tallies.items()}
        _refuse_many_levels(self.columns, tallies)
        missing = self.missing + other.missing
        return Survey(
            self.columns,
            self.schema,
            self.rows_read + other.rows_read,
            self.rows + other.rows,
            +Counter({each.column: missing[each.column] for each in self.columns.sources}),
            self.weightless + other.weightless,
            self.fractional_weights or other.fractional_weights,
            (self.digest + other.digest) % 2**64,
            self.extents | other.extents | extents,
            tallies,
        )

    @cached_property
    def outcomes(self) -> dict[Any, int]:
        """Each value of the event column with its count, in sorted order."""
        return dict(self.tallies["exits"].group_by("outcome").agg(pl.sum(COUNT)).sort("outcome").iter_rows())

    @property
    def mean_weight(self) -> float:
        return self.extents["weight"].total / self.rows if "weight" in self.extents else 1.0

    def drop_notes(self) -> list[Note]:
        notes = []
        if self.missing:
            incomplete = self.rows_read - self.rows - self.weightless
            notes.append(missing_values_note(incomplete, self.rows_read, self.missing))
        if self.weightless:
            notes.append(
                Note.of(
                    "Dropped ", Count(self.weightless, "row"), " with a weight of zero.", code="zero-weights"
                )
            )
        return notes


def dropped_rows(dropped: int, read: int) -> tuple[Part, ...]:
    return "Dropped ", Count(dropped, total="incomplete"), " of ", Count(read, total="rows_read"), " rows"


def missing_values_note(incomplete: int, read: int, missing: Mapping[str, int]) -> Note:
    by_column: list[Part] = []
    for column, count in missing.items():
        by_column += [f"{', ' if by_column else ''}{column}: ", Count(count, total=f"missing:{column}")]
    return Note.of(
        *dropped_rows(incomplete, read), " with missing values (", *by_column, ").", code="rows-dropped"
    )


def is_categorical(each: Wanted, dtype: pl.DataType) -> bool:
    numeric = dtype.is_numeric() or dtype == pl.Boolean
    return each.role is Role.CATEGORY or (each.role is Role.COVARIATE and not numeric)


def take_survey(frame: pl.DataFrame, columns: Columns, run: Mapper = map) -> Survey:
    """Survey a tidy table, or one chunk of it, refusing impossible values."""
    refuse_impossible(frame, columns)
    missing = +Counter(
        {
            each.column: int(is_missing(frame, each.key).sum())
            for each in columns.sources
            if frame[each.key].has_nulls()
        }
    )
    kept = usable(frame)
    weightless = complete(frame).height - kept.height if "weight" in frame.columns else 0
    schema = dict(frame.schema)
    tallies = _tallies(kept, columns, run)
    _refuse_many_levels(columns, tallies)
    for modifier in () if columns.doses else possible_doses(columns.model, columns.wanted):
        tallies[LACKING + modifier] = _count(exposure_states(frame, columns.model, modifier, list(tallies)))
    numeric = [each.key for each in columns.wanted if each.role is Role.COVARIATE and each.key not in tallies]
    numeric += ["weight"] if "weight" in schema else []
    extents = (
        dict(zip(numeric, run(_extent, map(kept.get_column, numeric)), strict=True)) if kept.height else {}
    )
    if (
        kept.height
        and (start := columns.model.start)
        and (key := Wanted(start, Role.DATE).key) in schema
        and schema[key].is_float()
    ):
        extents["start"] = _extent(kept[key])
    chunks = kept.iter_slices(DIGEST_ROWS)
    keys = [each.key for each in columns.wanted]
    hashed = sum(run(lambda chunk: digest([chunk[key] for key in keys]), chunks if keys else ())) % 2**64
    fractional = "weight" in schema and _has_fractions(kept["weight"])
    return Survey(
        columns, schema, frame.height, kept.height, missing, weightless, fractional, hashed, extents, tallies
    )


def with_doses(columns: Columns, survey: Callable[[Columns], Survey]) -> Survey:
    """Survey the data; and if a modifier turns out to be one that only the exposed have, again with the others kept."""
    first, model = survey(columns), columns.model
    found = (
        as_dose(model, name.removeprefix(LACKING), states, list(first.tallies))
        for name, states in first.tallies.items()
        if name.startswith(LACKING)
    )
    doses = tuple(filter(None, found))
    return survey(replace(columns, doses=doses)) if doses else first


def survey_table(frame: pl.DataFrame, columns: Columns, run: Mapper = map) -> Survey:
    """Of a whole tidy table. Its usable rows are those of `survey.columns.excusing(frame)`."""
    return with_doses(columns, lambda each: take_survey(each.excusing(frame), each, run))


def add_surveys(surveys: Iterable[Survey]) -> Survey:
    """Add equal numbers of chunks at a time, so that a long tally is not merged anew for every chunk."""
    sums: list[Survey] = []
    for count, survey in enumerate(surveys, start=1):
        while count % 2 == 0:
            survey, count = sums.pop() + survey, count // 2
        sums.append(survey)
    return reduce(add, sums)


def _extent(column: pl.Series) -> Extent:
    least, most = float(column.min()), float(column.max())  # type: ignore[arg-type]
    if least >= 0 and most <= 1 and not column.dtype.is_float():
        return Extent(least, most, column.sum(), int(column.sum()))  # type: ignore[arg-type]
    return Extent(least, most, float(column.cast(pl.Float64).sum()), int((column != 0).sum()))


def _has_fractions(weights: pl.Series) -> bool:
    return ((weights - weights.round()).abs() > SINGLE * weights).any()


def _tallies(frame: pl.DataFrame, columns: Columns, run: Mapper) -> dict[str, pl.DataFrame]:
    groups = {
        "strata": [each.key for each in roles.stratum_columns(columns.model)],
        "groups": [each.key for each in roles.frailty_columns(columns.model)],
        "exits": ["outcome", "time"],
    }
    groups |= {name: [name] for name in ("entry", "fold") if name in frame.columns}
    groups |= comparison_tallies(columns.model, frame.columns)
    axes = [each.key for each in columns.wanted if each.role is Role.AXIS]
    categorical = [each.key for each in columns.wanted if is_categorical(each, frame[each.key].dtype)]
    keys = {name: frame[group] for name, group in groups.items() if group}
    keys |= {key: frame[[key]].drop_nulls() for key in axes + categorical}
    tallies = dict(zip(keys, run(_count, keys.values()), strict=True))
    if is_subdistribution(columns.model):
        by, weight = (
            [each.key for each in roles.censoring_columns(columns.model)],
            frame.get_column("weight", default=None),
        )
        tallies["censoring"] = (
            _count(frame[[*by, *groups["exits"]]], weight) if by or weight is not None else tallies["exits"]
        )
    return tallies | {key: tallies[key].with_columns(number_line(key, frame[key].dtype)) for key in axes}


def _count(keys: pl.DataFrame, weight: pl.Series | None = None) -> pl.DataFrame:
    if weight is None and (found := _count_by_sorting(keys)) is not None:
        return found
    distinct, index = factorize(keys)
    counts = np.bincount(index, None if weight is None else weight.to_numpy())
    return distinct.hstack([pl.Series(COUNT, counts, pl.Int64 if weight is None else pl.Float64)])


def _count_by_sorting(keys: pl.DataFrame) -> pl.DataFrame | None:
    """For a last column of floats that seldom repeat, such as untied times, whose hash table would miss the cache."""
    *leading, last = keys
    if last.dtype != pl.Float64 or len(last) < 20 * SAMPLE_ROWS:
        return None
    sample = keys.gather_every(len(last) // SAMPLE_ROWS)
    if sample[last.name].n_unique() < 0.95 * sample.height or len(leading) > 1:
        return None
    values, parts = last.to_numpy(), []
    groups, index = factorize(keys[:, :-1]) if leading else (None, None)
    if groups is not None and groups.height > limits.CAUSES + 1:
        return None
    for position in range(1 if groups is None else groups.height):
        distinct, counts = np.unique(
            values if index is None else values[index == position], return_counts=True
        )
        own = [] if groups is None else groups[np.full(len(distinct), position)].get_columns()
        parts.append(pl.DataFrame([*own, pl.Series(last.name, distinct), pl.Series(COUNT, counts, pl.Int64)]))
    return pl.concat(parts, rechunk=True)


def _merge(first: pl.DataFrame, second: pl.DataFrame) -> pl.DataFrame:
    return pl.concat([first, second]).group_by(first.columns[:-1]).agg(pl.sum(COUNT))


def refuse_identifier(column: str, levels: pl.Series, reason: str) -> None:
    raise DataError(
        f"Column {column!r} has {len(levels):,} levels ({listing(levels.sort().head(3))}, …), {reason}, so it "
        "looks like an ID and not a categorical covariate. Use it as strata or cluster, or recode it."
    )


def _refuse_many_levels(columns: Columns, tallies: dict[str, pl.DataFrame]) -> None:
    for each in columns.wanted:
        if each.role is not Role.AXIS and each.key in tallies and len(tallies[each.key]) > limits.LEVELS:
            refuse_identifier(
                each.column, tallies[each.key][each.key], f"over the limit of {limits.LEVELS:,}"
            )
    outcomes = tallies["exits"]["outcome"].unique()
    if len(outcomes) > limits.CAUSES + 1:
        raise DataError(
            f"The event column {columns.model.event!r} has {len(outcomes):,} values "
            f"({listing(outcomes.sort().head(3))}, …); the limit is {limits.CAUSES} causes. Is it the right column?"
        )
