"""Positions on an axis, given in any type that a column may have. Durations count days, as in a column."""

import math
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

from bvcr.errors import ModelError
from bvcr.model.arguments import as_tuple, is_number, plain

EPOCH = datetime(1970, 1, 1)
DAY = timedelta(days=1)


def as_points(values: Any, argument: str) -> tuple[Any, ...]:
    """One point or a collection of them, as they were given."""
    return as_tuple(values, argument)


def as_point(value: object, argument: str) -> float | date:
    """A finite number or a date. Either may be given as text, a date in ISO form."""
    point: Any = _parsed(value) if isinstance(value, str) else in_days(plain(value))
    if isinstance(point, date) and point == point:  # pandas' NaT is a date that differs from itself
        return point
    if (is_number(point) or isinstance(point, bool)) and math.isfinite(point):
        return float(point)
    raise ModelError(
        f"{argument} must be finite numbers, durations or dates such as '2020-04-01', not {value!r}."
    )


def in_days(value: Any) -> Any:
    """A duration as a number of days, and anything else as it is."""
    return value / DAY if isinstance(value, timedelta) else value


def _parsed(text: str) -> date | float | None:
    for parse in (date.fromisoformat, datetime.fromisoformat, float):
        with suppress(ValueError):
            return parse(text.strip())
    return None


def as_number(point: float | date) -> float:
    """A number as it is; a date as days since 1970-01-01, by its own wall clock."""
    if isinstance(point, datetime):
        return (point.replace(tzinfo=None) - EPOCH) / DAY
    return float((point - EPOCH.date()).days) if isinstance(point, date) else point
