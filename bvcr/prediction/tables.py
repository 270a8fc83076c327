"""What the result tables share: their size, their times and their names."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np
import polars as pl

from bvcr import limits
from bvcr.cohort.rounding import SINGLE
from bvcr.design.basis import bound_slack
from bvcr.errors import ModelError, warn
from bvcr.estimation.record import FitRecord
from bvcr.model.arguments import is_narrow
from bvcr.model.points import as_point, as_points
from bvcr.model.types import Points

_PLAIN_NUMBERS = (int, float, np.int32, np.int64, np.float32, np.float64)


def asked_times(fitted: FitRecord, times: Points, argument: str = "times") -> np.ndarray:
    """The distinct times, sorted. What happens by one is what happens up to `Rounding.reach` of it."""
    given, last = as_points(times, argument), fitted.data.last_time
    points, examples = as_times(given, argument), one_of_each_type(given)
    warn(fitted.data.unit_warnings(examples))
    if any(map(is_narrow, examples)):
        points = _onto_events(fitted, points)
    if points.max() > last + bound_slack(0.0, last):
        raise ModelError(
            f"The time {points.max():.12g} is outside the fitted range: follow-up ends at {last:.12g}. "
            "Risks are not extrapolated."
        )
    return np.unique(points)


def as_times(given: Sequence[object], argument: str) -> np.ndarray:
    if not given:
        raise ModelError(f"{argument} must hold at least one time.")
    examples = one_of_each_type(given)
    if all(type(each) in _PLAIN_NUMBERS for each in examples):
        with suppress(OverflowError):  # a million times take seconds one by one
            points = np.array(given, dtype=str if any(map(is_narrow, examples)) else float).astype(float)
            if np.isfinite(points).all() and points.min() >= 0:
                return points
    return np.array([_as_time(each, argument) for each in given])


def one_of_each_type(values: Sequence[object]) -> list[object]:
    return list(dict(zip(map(type, values), values, strict=True)).values())


def _as_time(value: object, argument: str) -> float:
    with suppress(ModelError):
        if (
            not isinstance(value, bool)
            and isinstance(point := as_point(value, argument), float)
            and point >= 0
        ):
            return point
    raise ModelError(
        f"{argument} must be numbers from 0, in the unit of follow-up, or durations; got {value!r}."
    )


def _onto_events(fitted: FitRecord, points: np.ndarray) -> np.ndarray:
    """Times that were given in 32 bits, moved up to any fitted event time that they fall short of by rounding."""
    baselines = [each.baseline.time for each in fitted.causes if each.baseline is not None]
    events = np.unique(np.concatenate([[0.0], *baselines]))
    reached = events[np.searchsorted(events, points * (1 + SINGLE / 2), side="right") - 1]
    return np.where(reached > fitted.data.rounding.reach(points), reached, points)


def refuse_large(rows: int, columns: int) -> None:
    most = min(limits.RESULT_ROWS, limits.RESULT_VALUES // columns)
    if rows > most:
        raise ModelError(f"The result would have {rows:,} rows; the limit is {most:,}. Ask for it in parts.")


def cause_column(fitted: FitRecord, positions: np.ndarray) -> pl.Series:
    """The labels of the fitted causes at these positions."""
    return pl.Series("cause", fitted.outcomes.fitted).gather(positions)


def numbers(columns: Mapping[str, np.ndarray]) -> dict[str, pl.Series]:
    """Arrays as flat columns, with null for NaN."""
    return {name: pl.Series(name, values.ravel(), nan_to_null=True) for name, values in columns.items()}


def spare_name(name: str, taken: Collection[str]) -> str:
    """A user's name for a column, with underscores after it if the table needs that name for its own."""
    while name in taken:
        name += "_"
    return name


def spare_names(names: Sequence[str], taken: Collection[str]) -> list[str]:
    """As `spare_name`, for several columns of one table. A name that is free keeps its spelling."""
    found: list[str] = []
    for name in names:
        found.append(spare_name(name, {*taken, *names, *found}) if name in taken else name)
    return found
