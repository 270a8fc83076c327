"""A term's surface on a grid of points."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from bvcr import limits
from bvcr.design.basis import Basis
from bvcr.design.support import Support
from bvcr.design.terms import Term
from bvcr.errors import ModelError, warn
from bvcr.estimation.coordinates import AXES
from bvcr.estimation.estimate import Estimate
from bvcr.estimation.record import FitRecord
from bvcr.inference.intervals import normal_quantile, simultaneous_quantile, standard_errors
from bvcr.model.arguments import one_of
from bvcr.model.points import as_number, as_point, as_points

GRID_SIZE = 50
CHUNK_VALUES = 2**22  # of basis rows that are held at a time
BAND_POINTS = 10_201  # of a larger grid, a seeded sample of this many sets a simultaneous band
# Smoothing flattens the peaks, where a band must hold too. So under "auto" it also covers the band of the fit with
# this share of the penalty.
BAND_PENALTY = 0.1
COVARIANCES = {None: "covariance", "model": "model_covariance", "sandwich": "sandwich"}
THIN = 4.0  # data are thin where the standard error is this many times that of the best-known part

Places = list[
    tuple[np.ndarray, np.ndarray]
]  # times and modifiers; and perhaps those that they are relative to


def surface(
    fitted: FitRecord,
    name: str,
    time: Any,
    modifier: Any,
    level: float,
    band: str,
    covariance: str | None,
    relative_to: object = None,
) -> pl.DataFrame:
    one_of(band, "band", ("pointwise", "simultaneous"))
    if covariance is not None:
        one_of(covariance, "covariance", ("model", "sandwich"))
    term = surface_term(fitted, name)
    time = None if time is None else as_points(time, "time")
    warn(fitted.data.unit_warnings(time or ()))
    times, modifiers = axis_points(term, "time", time), axis_points(term, "modifier", modifier)
    if len(times) * len(modifiers) > limits.GRID_POINTS:
        raise ModelError(
            f"The grid has {len(times) * len(modifiers):,} points; the limit is {limits.GRID_POINTS:,}."
        )
    times, modifiers = np.repeat(times, len(modifiers)), np.tile(modifiers, len(times))
    grid = {"time": pl.Series(times).fill_nan(None), "modifier": axis_values(modifiers, term.dated)}
    labels, places = pl.Series(fitted.outcomes.fitted), [(times, modifiers)]
    if reference := reference_place(term, relative_to):
        places.append(
            (_moved(term, "time", times, reference), _moved(term, "modifier", modifiers, reference))
        )
    tables = []
    for index, each in enumerate(fitted.causes):
        values = _evaluate(each.estimate, term.name, places, level, band, covariance)
        if band == "simultaneous" and term.name in each.estimate.smoothness:
            rough = _evaluate(each.estimate.relaxed(BAND_PENALTY), term.name, places, level, band, covariance)
            values["lower"] = np.minimum(values["lower"], rough["lower"])
            values["upper"] = np.maximum(values["upper"], rough["upper"])
        head = {
            "cause": labels.new_from_index(index, len(times)),
            "term": pl.repeat(term.name, len(times), eager=True),
        }
        supported = _supported(fitted.support.get(term.name), places, values["estimate"])
        tables.append(pl.DataFrame(head | grid | values | {"supported": supported}).fill_nan(None))
    return pl.concat(tables)


def surface_term(fitted: FitRecord, name: str) -> Term:
    term = fitted.design.term(name)
    if term.is_nuisance and any(name not in each.estimate.design.slices for each in fitted.causes):
        raise ModelError(
            f"Not every cause has {name!r}. Draw it with plot(cause=…), or write vary(s({term.column}))."
        )
    if not term.has_surface:
        raise ModelError(f"{name!r} is a fixed term, so it has no surface: see coefficients().")
    return term


def reference_place(term: Term, relative_to: object) -> Mapping[str, object]:
    """The argument `relative_to`, checked; empty for None."""
    if relative_to is None:
        return {}
    if not isinstance(relative_to, Mapping) or not relative_to or not set(relative_to) <= set(AXES):
        raise ModelError(
            f"relative_to maps 'time', 'modifier' or both to a place, as in {{'time': 1}}; not {relative_to!r}."
        )
    for axis in relative_to:
        if getattr(term, f"{axis}_basis") is None:
            raise ModelError(
                f"{term.name!r} does not vary along the {axis} axis, so relative_to cannot name it."
            )
    return relative_to


def against_anchor(term: Term) -> dict[str, object] | None:
    """The `relative_to` with which a term is quoted and drawn."""
    return (
        None if term.anchor is None else {"modifier": axis_values(np.array([term.anchor]), term.dated).item()}
    )


def _moved(term: Term, axis: str, points: np.ndarray, reference: Mapping[str, object]) -> np.ndarray:
    if axis not in reference:
        return points
    if reference[axis] is None or len(place := axis_points(term, axis, reference[axis])) > 1:
        raise ModelError(f"relative_to takes one point of {axis}, not {reference[axis]!r}.")
    return np.full(len(points), place[0])


def _supported(support: Support | None, places: Places, estimate: np.ndarray) -> pl.Series:
    if support is None:
        return pl.repeat(None, len(estimate), dtype=pl.Boolean, eager=True)
    return pl.Series(np.all([support.at(*place) for place in places], axis=0) & ~np.isnan(estimate))


def quotable(table: pl.DataFrame) -> pl.Series:
    """The points of a surface that may be quoted or marked. Of a fit that did not record its support, any may."""
    return table["supported"].fill_null(table["estimate"].is_not_null())


def thinness(se: np.ndarray) -> np.ndarray:
    """Each standard error as a multiple of their 5th percentile."""
    return se / np.quantile(se[se > 0], 0.05) if (se > 0).any() else np.zeros_like(se)


def axis_values(points: np.ndarray, dated: bool) -> pl.Series:
    """Positions on an axis as numbers, or as dates (with the time of day, if any has one)."""
    if not dated:
        return pl.Series(points).fill_nan(None)
    if (points == np.floor(points)).all():
        return pl.Series(points.astype(np.int32)).cast(pl.Date)
    return pl.Series(np.round(points * 86_400e6).astype(np.int64)).cast(pl.Datetime("us"))


def axis_points(term: Term | None, axis: str, asked: Any) -> np.ndarray:
    """NaN stands for an axis that the term lacks."""
    basis, name = (getattr(term, f"{axis}_basis"), term.name) if term else (None, "")
    dated = bool(term and term.dated and axis == "modifier")
    if asked is None:
        return _default_points(basis, dated) if basis else np.array([np.nan])
    points = [as_point(each, f"The points of {axis}") for each in as_points(asked, axis)]
    if not points:
        raise ModelError(f"{axis} must hold at least one point.")
    if basis is None:
        if axis == "modifier":
            raise ModelError(f"{name!r} has no modifier, so give none.")
        return np.array([as_number(each) for each in points])
    if any(isinstance(each, date) != dated for each in points):
        raise ModelError(f"The points of {axis} must be {'dates' if dated else 'numbers'} for {name!r}.")
    numbers = np.array([as_number(each) for each in points])
    if not (inside := basis.covers(numbers)).all():
        lower, upper = axis_values(np.array([basis.lower, basis.upper]), dated)
        raise ModelError(
            f"{axis} {points[int(inside.argmin())]} is outside the fitted range of {name!r}, {lower} to "
            f"{upper}. Surfaces are not extrapolated; give the spline wider bounds to cover it."
        )
    return numbers


def _default_points(basis: Basis, dated: bool) -> np.ndarray:
    """Evenly spaced; on whole days or numbers, where the axis is made of those."""
    points = np.linspace(basis.lower, basis.upper, GRID_SIZE)
    whole = basis.lower % 1 == basis.upper % 1 == 0 and (dated or basis.upper - basis.lower >= 20)
    return np.unique(points.round() if whole else points)


def _evaluate(
    fit: Estimate,
    name: str,
    places: Places,
    level: float,
    band: str,
    kind: str | None,
) -> dict[str, np.ndarray]:
    term, own = fit.design.term(name), fit.design.slices[name]
    covariance = getattr(fit, COVARIANCES[kind])[own, own]
    estimate, se = np.empty((2, len(places[0][0])))

    def rows_at(points: slice | np.ndarray) -> np.ndarray:
        first, *others = (term.basis_rows(times[points], modifiers[points]) for times, modifiers in places)
        return first - sum(others)

    size = CHUNK_VALUES // term.size
    for chunk in (slice(start, start + size) for start in range(0, len(se), size)):
        rows = rows_at(chunk)
        blank = np.where(fit.determined(rows, own), 0.0, np.nan)
        estimate[chunk], se[chunk] = rows @ fit.params[own] + blank, standard_errors(rows, covariance) + blank
    if not fit.has_errors and kind != "model":
        se[:] = np.nan
    quantile = normal_quantile(level)
    if band == "simultaneous":
        sample = np.random.default_rng(0).permutation(np.flatnonzero(se > 0))[:BAND_POINTS]
        quantile = simultaneous_quantile(rows_at(sample), covariance, level)
    return {
        "estimate": estimate,
        "se": se,
        "lower": estimate - quantile * se,
        "upper": estimate + quantile * se,
    }
