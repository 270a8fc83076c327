"""Labels and identifiers as a text file or a sheet holds them."""

import re
import unicodedata
from collections import Counter

import polars as pl

from bvcr.data.read.failures import option
from bvcr.data.read.part import label_key
from bvcr.data.read.readings import MISSING_LABELS
from bvcr.data.read.survey import Survey
from bvcr.data.roles import Role, Wanted
from bvcr.errors import DataError
from bvcr.model.source import Source

_PADDING = " \t\r\n\0\u00a0\u202f\u3000\ufeff"
_FORMULA_ERROR = re.compile(r"#(DIV/0|VALUE|REF|NAME|NUM|NULL)[!?]")
_CODE = re.compile(r"(0|-?[1-9][0-9]{0,17})([.,]0{0,2})?")  # 012 is text, and so is 1.000
_EVENT_CODE = re.compile(r"([+-]?[0-9]{1,18})([.,]0*)?")


def identifier(text: pl.Expr, source: Source) -> pl.Expr:
    """Text as it is written, without padding; null if it means missing."""
    stripped = text.str.strip_chars(_PADDING)
    return pl.when(~stripped.is_in(_missing_words(source))).then(stripped)


def read_labels(each: Wanted, survey: Survey, source: Source, notes: list[str]) -> pl.Expr:
    """Labels in one spelling each; or integers or Booleans, if that is what all of them are."""
    if not survey.complete:
        return identifier(pl.col(each.key), source)
    cleaned = {text: unicodedata.normalize("NFC", text.strip(_PADDING)) for text in survey.values["text"]}
    _check_words(each, set(cleaned.values()), source, notes)
    missing = set(_missing_words(source))
    labels = {text: label for text, label in cleaned.items() if label not in missing}
    counts: Counter[str] = Counter()
    for text, rows in survey.values.filter(pl.col("text").is_in(list(labels))).iter_rows():
        counts[labels[text]] += rows
    commonest = {label_key(label): label for label, _ in reversed(counts.most_common())}
    values = _typed([commonest[label_key(label)] for label in labels.values()], each.role)
    return pl.col(each.key).replace_strict(pl.Series(list(labels), dtype=pl.String), values, default=None)


def _missing_words(source: Source) -> list[str]:
    return ["", *MISSING_LABELS] if source.missing is None else [""]


def _check_words(each: Wanted, labels: set[str], source: Source, notes: list[str]) -> None:
    for error in filter(_FORMULA_ERROR.fullmatch, labels):
        raise DataError(
            f"Column {each.column!r} holds the formula error {error!r}. Correct or clear the cell."
        )
    doubtful = sorted(labels & {"NA", "N/A", "n/a"})
    if doubtful and source.missing is None:
        notes.append(
            f"{doubtful[0]!r} in column {each.column!r} was read as missing. "
            f"If it is a label, use {option('missing', [])}."
        )


def _typed(labels: list[str], role: Role) -> pl.Series:
    pattern = _EVENT_CODE if role is Role.OUTCOME else _CODE
    codes = [code for label in labels if (code := pattern.fullmatch(label))]
    if labels and len(codes) == len(labels):
        return pl.Series([int(code[1]) for code in codes])
    if labels and {label.lower() for label in labels} <= {"true", "false"}:
        return pl.Series([label.lower() == "true" for label in labels])
    return pl.Series(labels, dtype=pl.String)
