"""`Fit.contrast`: the log hazard ratio between two settings of the covariates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from bvcr.cohort.days import number_line
from bvcr.cohort.doses import is_missing
from bvcr.design.design import Design
from bvcr.design.encode import encode
from bvcr.design.terms import Term
from bvcr.errors import ModelError, listing, suggest, warn
from bvcr.estimation.record import FitRecord
from bvcr.model import Model
from bvcr.model.arguments import as_tuple, plain
from bvcr.model.points import as_points
from bvcr.model.types import Points
from bvcr.notes import Note
from bvcr.prediction.new_rows import read_rows, refuse_extrapolation
from bvcr.prediction.tables import cause_column, numbers, refuse_large
from bvcr.reading import roles
from bvcr.reading.roles import Role, Wanted
from bvcr.results.combinations import combinations
from bvcr.results.surfaces import axis_points

Setting = Mapping[str, object]


def contrast(fitted: FitRecord, a: Setting, b: Setting, time: "Points | None", level: float) -> pl.DataFrame:
    """Only the terms that use a column in which the settings differ are needed, with all of their columns."""
    model, values = fitted.model, _paired(fitted.model, a, b)
    changed = {column for column, (first, second) in values.items() if first != second}
    terms = [term for term in fitted.terms if changed & _sources(model, _columns_of(model, term))]
    needs = {term.name: _columns_of(model, term) for term in terms}
    offset = [Wanted(model.offset, Role.NUMBER)] if model.offset else []
    wanted = [each for own in needs.values() for each in own] + (
        offset if changed & _sources(model, offset) else []
    )
    if missing := sorted(_sources(model, wanted) - set(values)):
        raise ModelError(f"The contrast depends on {listing(missing)}. Give it in both settings.")
    frame = read_rows(fitted, values, wanted)
    if missing := [
        each.column for each in roles.source_columns(model, wanted) if is_missing(frame, each.key).any()
    ]:
        raise ModelError(f"A setting gives {missing[0]!r} a missing value.")
    refuse_extrapolation(fitted, frame, terms)
    times = _times(fitted, terms, time)
    refuse_large(len(times), fitted.design.size)
    warn(_support_warnings(fitted, terms, frame, times))
    shift, tables = -frame["offset"].diff()[1] if "offset" in frame.columns else 0.0, []
    for position, each in enumerate(fitted.causes):
        rows = _differences(each.estimate.design, list(needs), frame, times)
        found = combinations(each.estimate, rows, level, shift=shift)
        tables.append(
            pl.DataFrame(
                {"cause": cause_column(fitted, np.full(len(times), position))}
                | numbers({"time": times} | found)
            )
        )
    return pl.concat(tables)


def _paired(model: Model, a: Setting, b: Setting) -> dict[str, list[object]]:
    for setting in (a, b):
        if (
            not isinstance(setting, Mapping)
            or not setting
            or any(len(as_tuple(each)) > 1 for each in setting.values())
        ):
            raise ModelError(
                f"A setting maps columns to one value each, such as {{'age': 70}}; not {setting!r}."
            )
    if lone := sorted(set(a) ^ set(b), key=str):
        raise ModelError(f"Only one of the settings gives {listing(lone)}. Give it in both.")
    values = {column: [plain(*as_tuple(each[column]) or [None]) for each in (a, b)] for column in a}
    known, groups = (
        _sources(model, roles.predictor_columns(model)),
        _sources(model, roles.baseline_columns(model)),
    )
    for column, (first, second) in values.items():
        if column in groups and first != second:
            raise ModelError(
                f"The settings differ in {column!r}, whose groups have baselines or frailties of their own. "
                "Compare their risks with standardize."
            )
        if column not in known | groups:
            raise ModelError(
                f"A setting names {column!r}, which the model does not use.{suggest(column, sorted(known))}"
            )
    return values


def _columns_of(model: Model, term: Term) -> list[Wanted]:
    keys = [key for key, _ in term.multiplied] + (
        [Wanted(term.modifier, Role.AXIS).key] if term.modifier else []
    )
    return [each for each in roles.predictor_columns(model) if each.key in keys]


def _sources(model: Model, wanted: Sequence[Wanted]) -> set[str]:
    return {each.column for each in roles.source_columns(model, wanted)}


def _times(fitted: FitRecord, terms: list[Term], time: "Points | None") -> np.ndarray:
    """By default those of a surface; or one NaN, if the ratio is the same at all times."""
    asked = None if time is None else as_points(time, "time")
    warn(fitted.data.unit_warnings(asked or ()))
    grids = [axis_points(term, "time", asked) for term in terms if term.time_basis]
    return min(grids, key=np.ptp) if grids else axis_points(None, "time", asked)


def _differences(design: Design, names: list[str], frame: pl.DataFrame, times: np.ndarray) -> np.ndarray:
    """The first row's L(t) less the second's: (times, P)."""
    rows = np.zeros((len(times), design.size))
    if names := [name for name in names if name in design.slices]:
        part = replace(design, terms=tuple(term for term in design.terms if term.name in names))
        first, second = encode(part, frame).toarray(part.slots)[:, part.slot]
        own = np.r_[tuple(design.slices[name] for name in names)]
        rows[:, own] = (first - second) * part.time_factors(times)
    return rows


def _support_warnings(
    fitted: FitRecord, terms: list[Term], frame: pl.DataFrame, times: np.ndarray
) -> Iterator[Note]:
    """A level that neither setting has plays no part."""
    for term in terms:
        if (support := fitted.support.get(term.name)) and (
            term.level is None or term.level in frame[str(term.key)].to_list()
        ):
            places = [np.nan]
            if term.modifier:
                key = Wanted(term.modifier, Role.AXIS).key
                places = frame.select(number_line(key, frame[key].dtype)).to_series().drop_nulls().to_list()
            if not all(support.at(times, np.full(len(times), place)).all() for place in places):
                yield Note.of(
                    f"Too few were at risk to show the effect of {term.name!r} at some of these points. "
                    "The contrast takes it there from the rest of the surface: see `supported` in surface().",
                    code="unsupported",
                )
