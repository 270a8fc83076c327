"""Checks and normal forms shared by the frozen descriptions."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from bvcr.errors import ModelError, suggest


def settle(frozen: object, **values: Any) -> None:
    """Replace a frozen dataclass's arguments by their normal forms."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def as_tuple(value: Any) -> tuple[Any, ...]:
    """None as no items, a list as its items, anything else as one item."""
    if value is None:
        return ()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
        return tuple(value)
    return (value,)


def plain(value: Any) -> Any:
    """A NumPy scalar as the Python value that it holds."""
    return value.item() if hasattr(value, "item") else value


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
