"""The errors and warnings that users can catch, and help with wording them."""

import difflib
from collections.abc import Iterable


class DataError(ValueError):
    """The data cannot be read, or do not suit the model."""


class ModelError(ValueError):
    """The model, the penalty or a request made of a fit is invalid."""


class FitWarning(UserWarning):
    """A result is doubtful. The summary and the report repeat the message."""


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence to append to an error: the nearest known name, or else the first few."""
    by_lower = {str(each).lower(): each for each in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if nearest:
        return f" Did you mean {by_lower[nearest[0]]!r}?"
    return f" Choose from {listing(by_lower.values())}." if by_lower else ""


def listing(values: Iterable[object], most: int = 12) -> str:
    """The first values, quoted and joined by commas."""
    items = list(values)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(repr(item) for item in items[:most]) + rest


def counted(count: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
