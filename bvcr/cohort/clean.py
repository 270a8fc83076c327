"""Give the read columns their working names, drop incomplete rows and refuse impossible ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

import polars as pl

from bvcr.cohort.days import days_in, number_line
from bvcr.cohort.derived import Derivation
from bvcr.cohort.doses import Dose, excuses, is_missing
from bvcr.errors import DataError
from bvcr.model import Model
from bvcr.model.derivation import refuse_several_values
from bvcr.model.model import refuse_outcome_as_predictor
from bvcr.notes import Count, Note, Private
from bvcr.reading import roles
from bvcr.reading.roles import Role, Wanted


@dataclass(frozen=True)
class Columns:
    """The columns that one task needs for a model. Some of them may be derived, from the `sources`."""

    model: Model
    wanted: tuple[Wanted, ...]
    folds: str | None = None
    doses: tuple[Dose, ...] = ()  # a first survey finds them

    @classmethod
    def of(cls, model: Model, *groups: Sequence[Wanted]) -> "Columns":
        return cls(model, tuple(dict.fromkeys(each for group in groups for each in group)))

    @classmethod
    def to_fit(cls, model: Model, folds: str | None = None) -> "Columns":
        refuse_outcome_as_predictor(model)
        for name in model.derived:
            refuse_several_values(name)
        labels = roles.subject_columns(model) + ([Wanted(folds, Role.IDENTIFIER)] if folds else [])
        groups = roles.outcome_columns(model), roles.predictor_columns(model), roles.baseline_columns(model)
        return cls(model, cls.of(model, *groups, labels).wanted, folds)

    @property
    def sources(self) -> list[Wanted]:
        return roles.source_columns(self.model, self.wanted)

    @property
    def derived(self) -> list[Wanted]:
        return [each for each in self.wanted if each.column in self.model.derived]

    def excusing(self, frame: pl.DataFrame) -> pl.DataFrame:
        """A tidy table, with the marks of the rows that need no dose."""
        return frame.with_columns(**excuses(self.model, self.doses, frame.schema)) if self.doses else frame

    def working_names(self) -> dict[str, Wanted]:
        """The wanted columns that `tidy` copies to a name that does not depend on the model."""
        model = self.model
        candidates = {
            "time": (model.time, Role.DATE if model.start else Role.DURATION),
            "entry": (model.entry, Role.DATE if model.start else Role.DURATION),
            "outcome": (model.event, Role.OUTCOME),
            "weight": (model.weights, Role.NUMBER),
            "offset": (model.offset, Role.NUMBER),
            "cluster": (model.cluster, Role.IDENTIFIER),
            "id": (model.id, Role.IDENTIFIER),
            "fold": (self.folds, Role.IDENTIFIER),
        }
        named = {name: Wanted(column, role) for name, (column, role) in candidates.items() if column}
        return {name: each for name, each in named.items() if each in self.wanted}


def tidy(frame: pl.LazyFrame, columns: Columns) -> pl.LazyFrame:
    """Turn NaN into null, and add `row` (from 0), the derived columns and those of `Columns.working_names`."""
    schema = frame.collect_schema()
    frame = frame.with_columns(pl.col(key).fill_nan(None) for key in schema if schema[key].is_float())
    if columns.derived:
        frame = frame.with_columns(
            **{each.key: Derivation(each.column, schema).values() for each in columns.derived}
        )
        schema = frame.collect_schema()
    working = []
    for name, each in columns.working_names().items():
        if each.role is Role.DATE:
            value = _elapsed(Wanted(str(columns.model.start), Role.DATE), each, schema)
        elif each.role is Role.DURATION and schema[each.key] == pl.Float32:
            value = pl.col(each.key).cast(pl.String).cast(pl.Float64)  # 0.3, and not 0.300000012
        elif each.role in (Role.NUMBER, Role.DURATION):
            value = number_line(each.key, schema[each.key])
        else:
            value = pl.col(each.key)
        working.append(value.alias(name))
    return frame.with_columns(working, **excuses(columns.model, columns.doses, schema)).with_row_index("row")


def _elapsed(start: Wanted, end: Wanted, schema: pl.Schema) -> pl.Expr:
    """Whole numbers are subtracted before they become floats, so that equal spans are equal to the last bit."""
    dtypes = schema[start.key], schema[end.key]
    if dtypes[0].is_temporal() != dtypes[1].is_temporal():
        raise DataError(f"{start.column!r} and {end.column!r} must both be dates, or both numbers.")
    if pl.Datetime in dtypes:
        return days_in(pl.col(end.key).dt.epoch("us") - pl.col(start.key).dt.epoch("us"))
    exact = pl.Int128 if all(dtype.is_integer() for dtype in dtypes) else pl.Float64
    return (pl.col(end.key).to_physical().cast(exact) - pl.col(start.key).to_physical().cast(exact)).cast(
        pl.Float64
    )


def faults_of(frame: pl.DataFrame, columns: Columns) -> Iterator[tuple[str, pl.Expr]]:
    model, schema = columns.model, frame.schema
    for each in columns.sources:
        if schema[each.key].is_float():
            yield f"Column {each.column!r} is infinite", pl.col(each.key).is_infinite()
        if each.role is Role.DURATION and schema[each.key] in (pl.Int64, pl.UInt64):
            fault = f"Column {each.column!r} has more digits than a float holds (subtract its origin), and loses them"
            yield fault, _merged_as_float(frame[each.key])
    for each in columns.derived:
        yield from Derivation(each.column, schema).faults()
        if schema[each.key].is_float():
            yield f"{each.column!r} is too large for a float", ~pl.col(each.key).is_finite()
    if "time" in schema:
        fault = f"is before {model.start!r}" if model.start else "is negative"
        yield f"The time column {model.time!r} {fault}", pl.col("time") < 0
    if "weight" in schema:
        yield f"The weights column {model.weights!r} is negative", pl.col("weight") < 0
    if "entry" in schema and "time" in schema:
        fault = f"The entry column {model.entry!r} is not before the time column {model.time!r}"
        yield fault, pl.col("entry") >= pl.col("time")


def _merged_as_float(whole: pl.Series) -> pl.Expr:
    """Which of these whole numbers become the same float as another one."""
    column = pl.col(whole.name)
    if whole.is_between(0, 2**53).all():
        return column.is_null() & False
    return column.n_unique().over(column.cast(pl.Float64)) > 1


def in_rows(fault: str, rows: pl.Series, advice: str = "") -> Note:
    """A fault, with the number of these rows and the first of them."""
    first = ", ".join(str(row) for row in rows.sort().head(5)) + (", …" if len(rows) > 5 else "")
    which = Private(f": {first} (counting from 0)")
    return Note.of(f"{fault} in ", Count(len(rows), "row"), which, f". {advice}".strip())


def refuse_rows(fault: str, rows: pl.Series, advice: str = "") -> None:
    """Raise a DataError that names the first of these rows, if there are any."""
    if len(rows):
        raise DataError(*in_rows(fault, rows, advice).parts)


def refuse_impossible(frame: pl.DataFrame, columns: Columns) -> None:
    """Raise a DataError for the first kind of impossible value in a tidy table."""
    faults = dict(faults_of(frame, columns))
    found = frame.select(test.any().alias(fault) for fault, test in faults.items())
    for fault, test in faults.items():
        if found[fault].item():
            refuse_rows(fault, frame.filter(test)["row"])


def complete(frame: pl.DataFrame) -> pl.DataFrame:
    """The rows of a tidy table that have every value that they need."""
    missing = [is_missing(frame, column.name) for column in frame if column.has_nulls()]
    return frame.filter(~reduce(or_, missing)) if missing else frame


def usable(frame: pl.DataFrame) -> pl.DataFrame:
    """The rows of a tidy table that are complete and have no zero weight."""
    frame = complete(frame)
    if "weight" in frame.columns and frame["weight"].min() == 0:
        frame = frame.filter(pl.col("weight") > 0)
    return frame
