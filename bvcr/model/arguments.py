"""Checks and normal forms shared by the frozen descriptions."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sized
from datetime import date
from decimal import Decimal
from itertools import islice
from typing import Any

from bvcr import limits
from bvcr.errors import ModelError, suggest


def settle(frozen: object, **values: Any) -> None:
    """Replace a frozen dataclass's arguments by their normal forms."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def as_tuple(value: Any, argument: str = "An argument") -> tuple[Any, ...]:
    """None as no items, a list or an array of any library as its items, anything else as one item."""
    if value is None:
        return ()
    if not hasattr(value, "flat") and (
        not isinstance(value, Iterable) or isinstance(value, str | bytes | Mapping)
    ):
        return (value,)
    _refuse_long(_length(value), argument)
    if is_narrow(value) and hasattr(value, "to_numpy"):
        value = value.to_numpy()  # whose items keep their type
    items = tuple(islice(getattr(value, "flat", value), limits.GRID_POINTS + 1))
    _refuse_long(len(items), argument)
    return items


def _length(values: Any) -> int:
    """0 if that is not known before they are read."""
    if isinstance(values, range):  # len() stops at 2⁶³
        return (values[-1] - values[0]) // values.step + 1 if values else 0
    return int(values.size) if hasattr(values, "flat") else len(values) if isinstance(values, Sized) else 0


def _refuse_long(length: int, argument: str) -> None:
    if length > limits.GRID_POINTS:
        raise ModelError(f"{argument} has {length:,} values or more; the limit is {limits.GRID_POINTS:,}.")


def is_narrow(value: object) -> bool:
    """Whether a scalar or an array of NumPy, pandas, polars or Arrow holds floats of under 64 bits."""
    dtype = str(getattr(value, "dtype", None) if hasattr(value, "dtype") else getattr(value, "type", None))
    return dtype.lower() in ("float32", "float16", "float", "halffloat")


def plain(value: Any) -> Any:
    """A scalar of NumPy or Arrow, or a decimal, as the Python value that it stands for.

    A float32 stands for the shortest decimal that rounds to it: 0.7, and not 0.699999988.
    """
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("M", "m"):  # in nanoseconds, these would become bare integers
        return value.astype(f"{kind}8[us]").item()
    if kind is not None and getattr(value, "ndim", None) == 0:
        return float(str(value)) if is_narrow(value) else value.item()
    value = value.as_py() if hasattr(value, "as_py") else value
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value == int(value) else float(value)
    return value


def plain_label(value: Any) -> Any:
    """A value of a categorical column, in which dates are text."""
    value = plain(value)
    return str(value) if isinstance(value, date) else value


def column_name(value: Any, argument: str) -> str:
    if not isinstance(value, str) or not value:
        raise ModelError(f"{argument} must be a column name, not {value!r}.")
    return value


def whole_number(value: Any, argument: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise ModelError(f"{argument} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)


def one_of(value: Any, argument: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"Unknown {argument} {value!r}.{suggest(value, choices)}")
    return value
