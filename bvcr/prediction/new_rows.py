"""Read new rows as the fit read its own, and refuse those that it cannot speak for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from bvcr.backends.splits import Split, divide_scan
from bvcr.cohort.clean import Columns, faults_of, in_rows, refuse_rows, tidy, usable
from bvcr.cohort.coding import stratum_codes
from bvcr.cohort.days import number_line
from bvcr.cohort.doses import is_missing
from bvcr.cohort.dropped import report_rows
from bvcr.cohort.subjects import SubjectRows, refuse_overlaps, with_subjects
from bvcr.cohort.survey import dropped_rows
from bvcr.design.layout import Axis
from bvcr.design.terms import Term
from bvcr.errors import DataError, ModelError, warn
from bvcr.estimation.record import FitRecord
from bvcr.model.types import Data
from bvcr.notes import UNCODED, Note
from bvcr.prediction.checks import NO_ROWS, check
from bvcr.prediction.identity import as_fitted, check_compared_labels, refuse_unseen_strata
from bvcr.reading import collect, column_names, present_columns, roles, scan
from bvcr.reading.roles import Role, Wanted

KEPT = "kept"  # one column holds all that are only carried along, so that a null among them drops no row


@dataclass(frozen=True)
class NewRows:
    """Scanned, and not yet tidy or checked. `read` maps each key to the column as it is `scanned`."""

    data: Any
    options: Mapping[str, Any]
    columns: Columns
    read: dict[str, Wanted]
    scanned: pl.LazyFrame
    notes: tuple[Note, ...]
    kept: tuple[Wanted, ...] = ()

    @property
    def frame(self) -> pl.LazyFrame:
        return self._named(self.scanned)

    def splits(self, readers: int) -> tuple[list[pl.LazyFrame], list[Split]]:
        wanted = list(dict.fromkeys([*self.read.values(), *self.kept]))
        queries, splits = divide_scan(self.data, self.scanned, wanted, self.options, readers)
        return list(map(self._named, queries)), splits

    def _named(self, query: pl.LazyFrame) -> pl.LazyFrame:
        kept = [pl.struct(each.key for each in self.kept).alias(KEPT)] if self.kept else []
        return query.select(*kept, **{key: each.key for key, each in self.read.items()})


def scan_rows(
    fitted: FitRecord, data: Data, wanted: Sequence[Wanted], optional: Sequence[Wanted] = ()
) -> NewRows:
    """The wanted columns, and those `optional` ones that the data have."""
    options = fitted.data.reading
    if optional or not wanted:
        if read_all := getattr(type(data), "read_all", None):  # an Arrow stream opens only once
            data = read_all(data)
        wanted = [
            *wanted,
            *present_columns(data, optional, options, roles.source_columns(fitted.model, wanted)),
        ]
    columns = Columns.of(fitted.model, wanted)
    predictors = set(roles.predictor_columns(fitted.model))
    read = {
        each.key: Wanted(each.column, _role_now(fitted, each, each in predictors)) for each in columns.sources
    }
    read = read or _any_column(column_names(data, options))
    kept = tuple(Wanted(column, Role.KEPT) for column in fitted.keep)
    table = scan(data, [*read.values(), *kept], options)
    return NewRows(data, options, columns, read, table.frame, table.notes if wanted else (), kept)


def read_rows(
    fitted: FitRecord,
    data: Data,
    wanted: Sequence[Wanted],
    optional: Sequence[Wanted] = (),
    *,
    any_strata: bool = False,
) -> pl.DataFrame:
    """A tidy table of all the rows, complete or not, with those `optional` columns that the data have.

    Levels, outcomes and, unless `any_strata` will do, strata are spelt and typed as they were in the fit.
    """
    rows = scan_rows(fitted, data, wanted, optional)
    frame = collect(tidy(rows.frame, rows.columns))
    warn(rows.notes)
    frame = checked_rows(fitted, rows.columns, frame, any_strata)
    check_subjects(fitted, frame)
    return frame


def checked_rows(
    fitted: FitRecord, columns: Columns, frame: pl.DataFrame, any_strata: bool = False, are_read: bool = True
) -> pl.DataFrame:
    """Any rows of a tidy table, after the checks that look at each row alone.

    Unless they `are_read` just now, their source columns have been checked before.
    """
    if not columns.wanted:
        return frame.select(name for name in ("row", KEPT) if name in frame.columns)
    faults = dict(faults_of(frame, columns))
    found = frame.select(test.any().alias(fault) for fault, test in faults.items())
    for fault, test in faults.items():
        check(partial(refuse_rows, fault), frame.filter(test)["row"] if found[fault].item() else NO_ROWS)
    check_compared_labels(fitted, frame, columns.sources if are_read else ())
    frame = as_fitted(fitted, frame, columns.wanted, any_strata)
    return replace(columns, doses=fitted.data.doses).excusing(frame)


def check_subjects(fitted: FitRecord, frame: pl.DataFrame) -> None:
    """The table holds all the rows of its subjects."""
    if {"id", "time"} <= set(frame.columns):
        timed = frame.select(
            name for name in ("row", "id", "entry", "time") if name in frame.columns
        ).drop_nulls()
        rows = SubjectRows(with_subjects(timed), fitted.data.rounding)
        check(partial(refuse_overlaps, fitted.model), rows.rows(rows.overlaps))


def with_derived(fitted: FitRecord, frame: pl.DataFrame) -> pl.DataFrame:
    """A table of the predictors' source columns, with those that are derived from them."""
    model = fitted.model
    columns = Columns.of(model, Columns.of(model, roles.predictor_columns(model)).derived)
    if not columns.wanted:
        return frame
    frame = collect(tidy(frame.drop("row").lazy(), columns)).with_columns(frame["row"])
    return checked_rows(fitted, columns, frame, are_read=False)


def _role_now(fitted: FitRecord, each: Wanted, is_predictor: bool) -> Role:
    """A column means what it meant at the fit, whatever these few rows look like."""
    if each.key in fitted.design.levels:
        return Role.LEVEL
    if each.role is Role.OUTCOME and isinstance(fitted.outcomes.causes[0], str):
        return Role.LEVEL
    dated = any(term.dated for term in fitted.design.terms if term.modifier == each.column)
    numeric = each.role is Role.COVARIATE or (each.role is Role.AXIS and not dated)
    return Role.NUMBER if numeric and is_predictor else each.role


def _any_column(names: list[str]) -> dict[str, Wanted]:
    """For a model that needs nothing of a row but its number."""
    if not names:
        raise DataError("The data have no columns.")
    first = Wanted(names[0], Role.IDENTIFIER)
    return {first.key: first}


@dataclass(frozen=True)
class Completeness:
    """Of some rows; it adds. `causes` says for each reason to drop a row whether any has it."""

    rows: int
    kept: int
    weight: float  # of those that are kept
    causes: dict[str, bool]

    @classmethod
    def of(cls, frame: pl.DataFrame, kept: pl.DataFrame) -> "Completeness":
        causes: dict[str, bool] = {}
        for column in frame:
            if ":" in column.name:
                cause = f"missing {column.name.partition(':')[2]!r}"
                causes[cause] = causes.get(cause, False) or is_missing(frame, column.name).any()
        if "weight" not in frame.columns:
            return cls(frame.height, kept.height, kept.height, causes)
        causes["weight of zero"] = bool((frame["weight"] == 0).any())
        return cls(frame.height, kept.height, float(kept["weight"].sum()), causes)

    def __add__(self, other: "Completeness") -> "Completeness":
        causes = {cause: found or other.causes[cause] for cause, found in self.causes.items()}
        return Completeness(
            self.rows + other.rows, self.kept + other.kept, self.weight + other.weight, causes
        )

    def report(self) -> None:
        reason = ", ".join(cause for cause, found in self.causes.items() if found)
        if not self.kept:
            raise DataError(f"No rows are left to use ({reason})." if reason else "The data have no rows.")
        report_rows(self.rows, self.kept, reason)
        if self.kept < self.rows:
            warn(
                [
                    Note.of(
                        *dropped_rows(self.rows - self.kept, self.rows), f" ({reason}).", code="rows-dropped"
                    )
                ]
            )


def complete_rows(frame: pl.DataFrame) -> pl.DataFrame:
    """The usable rows, for a result that has no place to show which were left out."""
    kept = usable(frame)
    Completeness.of(frame, kept).report()
    return kept


def refuse_extrapolation(fitted: FitRecord, frame: pl.DataFrame, terms: Sequence[Term] | None = None) -> None:
    """Raise a DataError if a modifier lies outside its spline's bounds, or only warn if effects are to be held."""
    faults = {}
    for term in fitted.design.terms if terms is None else terms:
        basis, key = term.modifier_basis, Wanted(str(term.modifier), Role.AXIS).key
        if basis and frame[key].dtype.is_temporal() == term.dated:  # `encode` refuses the wrong type
            points = frame.select(number_line(key, frame[key].dtype)).to_series().to_numpy()
            show = Axis(key, points, np.ones(0), term.dated).show
            fault = (
                f"{term.modifier!r} is outside the fitted range, {show(basis.lower)} to {show(basis.upper)},"
            )
            faults[fault, basis.lower, basis.upper] = frame["row"].filter(
                ~basis.covers(points) & ~np.isnan(points)
            )
    for (fault, _, _), rows in faults.items():
        if fitted.outside == "hold":
            check(
                partial(
                    warn_of_rows, fault, advice="They take the effects at the bound.", code="outside-range"
                ),
                rows,
            )
        else:
            advice = (
                "Effects are not extrapolated: leave these rows out, fit a spline with wider bounds, or take the "
                "effects at the bound with outside='hold' or --outside hold."
            )
            check(partial(refuse_rows, fault, advice=advice), rows)


def warn_of_rows(fault: str, rows: pl.Series, advice: str, code: str = UNCODED) -> None:
    warn([Note.of(*in_rows(fault, rows, advice).parts, code=code)])


def fitted_strata(fitted: FitRecord, frame: pl.DataFrame) -> np.ndarray:
    """Each row's stratum, as the fit coded it."""
    if fitted.strata is not None and pl.Null in fitted.strata.dtypes:
        raise ModelError("This fit was saved without its baselines and its strata's IDs, which this needs.")
    codes = stratum_codes(frame, fitted.strata)
    # Each of a row's columns is known by now, but perhaps not in this combination.
    refuse_unseen_strata(fitted, frame.filter(codes.is_null()) if codes.has_nulls() else None)
    return codes.to_numpy()
