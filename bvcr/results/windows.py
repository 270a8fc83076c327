"""`Fit.average`: the mean of a surface over a window of time and of its modifier."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from bvcr.design.basis import Basis
from bvcr.design.terms import Term
from bvcr.errors import ModelError, warn
from bvcr.estimation.coordinates import AXES
from bvcr.estimation.record import FitRecord
from bvcr.model.points import as_point, as_points
from bvcr.notes import Note
from bvcr.prediction.tables import cause_column, numbers
from bvcr.results.combinations import combinations
from bvcr.results.surfaces import axis_points, reference_place, surface_term

SUPPORT_POINTS = 41  # on each axis
LEAST_SUPPORT = 0.95  # the share of a window below which its mean rests too much on the penalty

Window = dict[str, np.ndarray]  # the two ends on each axis


def average(
    fitted: FitRecord, name: str, asked: Mapping[str, object], relative_to: object, level: float
) -> pl.DataFrame:
    """`relative_to` replaces the axes that it names."""
    term = surface_term(fitted, name)
    windows = [_window(fitted, term, asked)]
    if other := reference_place(term, relative_to):
        windows.append(_window(fitted, term, {**asked, **other}))
    warn(note for window in windows if (note := _support_warning(fitted, term, window)))
    tables = []
    for position, each in enumerate(fitted.causes):
        design = each.estimate.design
        means = [mean_row(design.term(term.name), window) for window in windows]
        row = np.zeros((1, design.size))
        row[0, design.slices[term.name]] = means[0] - sum(means[1:])
        head = {"cause": cause_column(fitted, np.array([position])), "term": [term.name]}
        tables.append(pl.DataFrame(head | numbers(combinations(each.estimate, row, level, as_reported=True))))
    return pl.concat(tables)


def _window(fitted: FitRecord, term: Term, asked: Mapping[str, object]) -> Window:
    """An axis that is not given is taken whole. Time is cut to that between the first and the last event."""
    window = {}
    for axis, basis in zip(AXES, (term.time_basis, term.modifier_basis), strict=True):
        if asked[axis] is None:
            window[axis] = np.array([basis.lower, basis.upper] if basis else [np.nan] * 2)
            continue
        ends = as_points(asked[axis], axis)
        if not 1 <= len(ends) <= 2:
            raise ModelError(f"{axis} must be a window such as (0, 7), or one point; not {asked[axis]!r}.")
        if axis == "time" and basis:
            warn(fitted.data.unit_warnings(ends))
            ends = _within_events(basis, ends, fitted.data.last_time)
        window[axis] = axis_points(term, axis, ends)[[0, -1]]
        if window[axis][0] > window[axis][1]:
            raise ModelError(
                f"The window of {axis} must run from its lower end to its upper, not {asked[axis]!r}."
            )
    return window


def _within_events(basis: Basis, ends: tuple[object, ...], last_time: float) -> tuple[object, ...]:
    first, last = (as_point(each, "The points of time") for each in (ends[0], ends[-1]))
    if isinstance(first, float) and isinstance(last, float):
        first = basis.lower if 0 <= first < basis.lower <= last else first
        last = basis.upper if first <= basis.upper < last <= last_time else last
    return first, last


def mean_row(term: Term, window: Window) -> np.ndarray:
    along, across = (
        basis.mean(*window[axis]) if basis else np.ones(1)
        for axis, basis in zip(AXES, (term.time_basis, term.modifier_basis), strict=True)
    )
    return np.kron(across[term.omitted :], along)


def _support_warning(fitted: FitRecord, term: Term, window: Window) -> Note | None:
    if (support := fitted.support.get(term.name)) is None:
        return None
    grid = np.meshgrid(*(np.linspace(window[axis][0], window[axis][1], SUPPORT_POINTS) for axis in AXES))
    if (share := support.at(*(each.ravel() for each in grid)).mean()) >= LEAST_SUPPORT:
        return None
    return Note.of(
        f"In {1 - share:.0%} of the window, too few were at risk to show the effect of {term.name!r}. "
        "The mean takes it there from the rest of the surface: see `supported` in surface().",
        code="unsupported",
    )
