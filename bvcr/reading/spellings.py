"""Labels and identifiers that a text file or a workbook holds as text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import polars as pl

from bvcr.errors import DataError, listing
from bvcr.model.source import Source
from bvcr.notes import Note
from bvcr.reading.distinct import DistinctValues
from bvcr.reading.failures import option
from bvcr.reading.notations import MISSING_LABELS
from bvcr.reading.raw import label_key
from bvcr.reading.roles import Role, Wanted

_PADDING = " \t\r\n\0\u00a0\u202f\u3000\ufeff"
_FORMULA_ERROR = re.compile(r"#(DIV/0|VALUE|REF|NAME|NUM|NULL)[!?]")
_CODE = re.compile(r"(0|-?[1-9][0-9]{0,17})([.,]0{0,2})?")  # 012 is text, and so is 1.000
_EVENT_CODE = re.compile(r"([+-]?[0-9]{1,18})([.,]0*)?")
_MOST_GROUPS = 5  # of spellings, in one warning


def identifier(text: pl.Expr, source: Source) -> pl.Expr:
    """Text as it is written, without padding; null if it means missing."""
    stripped = text.str.strip_chars(_PADDING)
    return pl.when(~stripped.is_in(_missing_words(source))).then(stripped)


def read_labels(each: Wanted, distinct: DistinctValues, source: Source, notes: list[Note]) -> pl.Expr:
    """Labels in one spelling each; or integers or Booleans, if that is what all of them are.

    Levels stay as they are written, to be matched with a fit's.
    """
    if not distinct.complete:
        return identifier(pl.col(each.key), source)
    cleaned = {text: unicodedata.normalize("NFC", text.strip(_PADDING)) for text in distinct.values["text"]}
    _check_words(each, set(cleaned.values()), source, notes)
    if each.role is Role.LEVEL:
        return identifier(pl.col(each.key), source)
    missing = set(_missing_words(source))
    labels = {text: label for text, label in cleaned.items() if label not in missing}
    counts: Counter[str] = Counter()
    for text, rows in distinct.values.filter(pl.col("text").is_in(list(labels))).iter_rows():
        counts[labels[text]] += rows
    commonest = {label_key(label): label for label, _ in reversed(counts.most_common())}
    values = _typed([commonest[label_key(label)] for label in labels.values()], each.role)
    if values.dtype == pl.String or (values.dtype.is_integer() and each.role is not Role.OUTCOME):
        notes += _merging_notes(each, labels.values(), values)
    return pl.col(each.key).replace_strict(pl.Series(list(labels), dtype=pl.String), values, default=None)


def _merging_notes(each: Wanted, spellings: Iterable[str], values: pl.Series) -> list[Note]:
    groups: dict[object, set[str]] = {}
    for spelling, value in zip(spellings, values, strict=True):
        groups.setdefault(value, set()).add(spelling)
    merged = [f"{listing(sorted(group))} as {value!r}" for value, group in groups.items() if len(group) > 1]
    if not merged:
        return []
    shown = "; ".join(merged[:_MOST_GROUPS]) + ("; and more" if len(merged) > _MOST_GROUPS else "")
    return [
        Note.of(
            f"Labels of column {each.column!r} that differ only in case or typography were read as one: {shown}. "
            "To keep them apart, pass the data as a table, such as polars.read_csv(path), or as a Parquet file: "
            "their text is taken as it is.",
            code="labels-merged",
        )
    ]


def _missing_words(source: Source) -> list[str]:
    return ["", *MISSING_LABELS] if source.missing is None else [""]


def _check_words(each: Wanted, labels: set[str], source: Source, notes: list[Note]) -> None:
    for error in filter(_FORMULA_ERROR.fullmatch, labels):
        raise DataError(
            f"Column {each.column!r} holds the formula error {error!r}. Correct or clear the cell."
        )
    codes = {label_key(str(word)) for word in source.missing or ()}
    if near := sorted(label for label in labels if label and label_key(label) in codes):
        notes.append(
            Note.of(
                f"Column {each.column!r} holds {listing(near)}, kept as a label though it differs from a missing "
                "code only in case or typography. If it means missing, list that spelling too.",
                code="missing-codes",
            )
        )
    doubtful = sorted(labels & {"NA", "N/A", "n/a"})
    if doubtful and source.missing is None:
        notes.append(
            Note.of(
                f"{doubtful[0]!r} in column {each.column!r} was read as missing. "
                f"If it is a label, use {option('missing', [])}.",
                code="missing-codes",
            )
        )


def _typed(labels: list[str], role: Role) -> pl.Series:
    pattern = _EVENT_CODE if role is Role.OUTCOME else _CODE
    codes = [code for label in labels if (code := pattern.fullmatch(label))]
    if labels and len(codes) == len(labels):
        return pl.Series([int(code[1]) for code in codes])
    if labels and {label.lower() for label in labels} <= {"true", "false"}:
        return pl.Series([label.lower() == "true" for label in labels])
    return pl.Series(labels, dtype=pl.String)
