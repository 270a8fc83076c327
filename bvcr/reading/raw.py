"""What every reader gives: one file's or table's column names, and the chosen columns as they are stored."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from bvcr import limits
from bvcr.errors import DataError, listing, suggest
from bvcr.notes import Note
from bvcr.reading.failures import option
from bvcr.reading.remembered import Decisions
from bvcr.reading.roles import Wanted
from bvcr.reading.text_blocks import TextBlocks

Positions = Mapping[Wanted, int]
_PUNCTUATION = str.maketrans("‘’“”‐‑–—−", "''\"\"-----", "\0\ufeff\u200b")


@dataclass(frozen=True)
class Stored:
    """Columns named by `Wanted.key`, not yet typed by their roles."""

    frame: pl.LazyFrame
    written: frozenset[Wanted] = frozenset()  # the columns that are text only because the source has no types
    separator: str | None = None  # of a text file, where it hints at the decimal mark
    in_memory: bool = False  # so that a look at every value is cheap
    likely_decimal: str | None = None  # the fit's decimal mark, if this file agrees with it
    notes: tuple[Note, ...] = ()
    decisions: Decisions = field(default_factory=dict)
    blocks: TextBlocks | None = None  # of a text file that stays on disk: the same columns
    rows: int = 0  # if the file's metadata give their number


@dataclass(frozen=True)
class RawTable:
    names: Sequence[str]
    select: Callable[[Positions], Stored]
    exact_names: bool = True


def label_key(label: str) -> str:
    """What is left of a label without its case, padding, typography and final full stop."""
    plain = unicodedata.normalize("NFKC", label).translate(_PUNCTUATION)
    return " ".join(plain.casefold().split()).removesuffix(".")


_LIKE_A_FORMULA = re.compile(r"\w\(.+\)|[\w)] ?[*:+/^~<>] ?[\w(]| - ")


def name_key(name: str) -> str:
    """As `label_key`, with 'Discharge Date' the same as 'discharge_date'."""
    return re.sub("[ _]+", "_", label_key(name))


def locate(columns: Sequence[str], names: Sequence[str], exact: bool, where: object) -> dict[str, int]:
    """Each column's position among `names`."""
    places: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        places.setdefault(name if exact else name_key(name), []).append(position)
    found = {}
    for column in columns:
        close = places.get(column if exact else name_key(column), [])
        matches = [position for position in close if names[position] == column] or close
        if not matches:
            raise DataError(f"There is no column {column!r} in {where}.{_advice(column, names)}")
        if len(matches) > 1:
            twins = listing(names[position] for position in matches)
            raise DataError(f"More than one column of {where} could be {column!r}: {twins}. Rename one.")
        found[column] = matches[0]
    return found


def by_position(frame: pl.LazyFrame, positions: Positions) -> pl.LazyFrame:
    """Select by position, because polars reads a name such as '^a$' as a pattern."""
    return frame.select(pl.nth(position).alias(each.key) for each, position in positions.items())


def label_text(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def enum_of(labels: Sequence[object]) -> pl.Enum:
    """Categories as text, in their order."""
    return pl.Enum(list(dict.fromkeys(label_text(label) for label in labels if label is not None)))


def levels_of(labels: Sequence[object]) -> pl.Series:
    return pl.Series(
        [None if label is None else label_text(label) for label in labels], dtype=enum_of(labels)
    )


def refuse_many_rows(rows: int) -> None:
    if rows > limits.ROWS:
        raise DataError(
            f"The data have {rows:,} rows or more; the limit is {limits.ROWS:,}. Use a sample, or merge equal rows "
            "and give their number as weights."
        )


def unusable_type(each: Wanted, dtype: object) -> DataError:
    return DataError(f"Column {each.column!r} is of type {dtype}. Convert it to numbers, dates or text.")


def _advice(column: str, names: Sequence[str]) -> str:
    if any("\ufffd" in name for name in names) and not column.isascii():
        return f" The names are not in UTF-8: give the encoding, as in {option('encoding', 'cp1252')}."
    if len(names) == 1 and column in names[0] and names[0].count('"') % 2:
        return f" The row of names, {names[0][:80]!r}, has an unmatched quote."
    if len(names) == 1 and column in names[0]:
        return f" The only column is {names[0][:80]!r}: give the separator, as in {option('separator', ':')}."
    if _LIKE_A_FORMULA.search(column) and not any(map(_LIKE_A_FORMULA.search, names)):
        return " For transformations and interactions, write a formula: Model.from_formula(…), or --formula."
    return suggest(column, filter(None, names))
