"""Give stored columns the types that their roles promise."""

from collections import Counter
from collections.abc import Sequence

import polars as pl

from bvcr.errors import DataError
from bvcr.model.source import Source
from bvcr.notes import Note
from bvcr.reading.day_numbers import as_dates, day_count_notes
from bvcr.reading.missing import MissingCodes
from bvcr.reading.raw import Stored, unusable_type
from bvcr.reading.remembered import Decisions, decided, decision_key
from bvcr.reading.roles import DATE_ROLES, LABEL_ROLES, Role, Wanted
from bvcr.reading.text import TextParser

_DATE_ADVICE = {
    Role.DURATION: "To count follow-up between two dates, name the first: Model(start=...) or --start.",
    Role.NUMBER: "It must hold numbers.",
    Role.COVARIATE: "Use it as the modifier, as bvcr.Smooth(column), or turn it into a number.",
}
_VERBATIM_ROLES = (Role.IDENTIFIER, Role.LEVEL)  # they keep the type that the source has
_CODE_ROLES = (Role.CATEGORY, *_VERBATIM_ROLES)
_NOT_IN_NUMBA = (pl.Float16, pl.Int128, pl.UInt128)


def typed_by_role(
    stored: Stored, wanted: Sequence[Wanted], source: Source, notes: list[Note], decisions: Decisions
) -> pl.LazyFrame:
    """`stored` has lost its missing codes. They are looked for again in what text and numbers turn into."""
    frame, codes = stored.frame, MissingCodes(source)
    wanted = [each for each in wanted if each.role is not Role.KEPT]
    decisions |= _decisions(frame.collect_schema(), wanted)
    frame = _with_fitted_labels(frame, wanted, source)
    schema = frame.collect_schema()
    text = [each for each in wanted if each in stored.written or _needs_parsing(each, schema[each.key])]
    if text:
        frame = frame.with_columns(pl.col(each.key).cast(pl.String) for each in text)
        frame = TextParser(frame, source, notes, stored.separator, stored.likely_decimal, decisions).parse(
            text
        )
        frame = codes.remove(frame, [each for each in text if each.role not in _CODE_ROLES])
        schema = frame.collect_schema()
        notes += day_count_notes(frame, [each for each in text if schema[each.key].is_integer()], source)
    strings = [each for each in wanted if schema[each.key] == pl.String]
    done = {each for each in strings if each in text}
    done |= _never_blank(frame, [each for each in strings if stored.in_memory and each not in done])
    changes = {
        each.key: _convert(frame, each, schema[each.key], source) for each in wanted if each not in done
    }
    frame = frame.with_columns(**{key: change for key, change in changes.items() if change is not None})
    return codes.remove(
        frame, [each for each in wanted if each.role in DATE_ROLES and schema[each.key].is_numeric()]
    )


def _decisions(schema: pl.Schema, wanted: Sequence[Wanted]) -> Decisions:
    decisions: Decisions = {}
    for each in wanted:
        dtype = schema[each.key]
        if each.role in (Role.COVARIATE, Role.CATEGORY, Role.OUTCOME) and dtype.is_numeric():
            decisions[decision_key("numeric", each.column)] = "yes"
        if each.role is Role.AXIS and (zone := getattr(dtype, "time_zone", None)):
            decisions[decision_key("time_zone", each.column)] = zone
    return decisions


def _with_fitted_labels(frame: pl.LazyFrame, wanted: Sequence[Wanted], source: Source) -> pl.LazyFrame:
    """Codes as the value labels that the fit took for them, or labels as the codes that it took."""
    schema = frame.collect_schema()
    for each in wanted:
        pairs = decided(source, "value_labels", each.column)
        if not pairs or each.role not in (Role.LEVEL, Role.NUMBER):
            continue
        labels, text = dict(zip(pairs[::2], pairs[1::2], strict=True)), is_text(schema[each.key])
        uses = Counter(labels.values())
        if decided(source, "numeric", each.column):
            changes = {
                label: code
                for code, label in labels.items()
                if text and uses[label] == 1 and label not in labels
            }
        else:
            spelt = {code + end: label for code, label in labels.items() for end in ("", ".0")}
            changes = {code: label for code, label in spelt.items() if not (text and code in uses)}
        if changes:
            column = pl.col(each.key).fill_nan(None) if schema[each.key].is_float() else pl.col(each.key)
            frame = frame.with_columns(column.cast(pl.String).replace(changes))
    return frame


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def _needs_parsing(each: Wanted, dtype: pl.DataType) -> bool:
    return is_text(dtype) and each.role is not Role.COVARIATE and each.role not in LABEL_ROLES


def _never_blank(frame: pl.LazyFrame, columns: list[Wanted]) -> set[Wanted]:
    """Blank text sorts before "!". The comparison is several times quicker than stripping each value."""
    if not columns:
        return set()
    suspect = frame.select((pl.col(each.key) < "!").any() for each in columns).collect(engine="in-memory")
    return {each for each in columns if not suspect[each.key].item()}


def _convert(frame: pl.LazyFrame, each: Wanted, dtype: pl.DataType, source: Source) -> pl.Expr | None:
    """The column as its role needs it, or None if it is that already."""
    if dtype.is_numeric():
        return _number(frame, each, dtype, source)
    column = pl.col(each.key)
    if isinstance(dtype, pl.Enum):
        blanks = [label for label in dtype.categories if not label.strip()]
        return pl.when(~column.is_in(blanks)).then(column) if blanks else None
    if is_text(dtype) or (dtype == pl.Binary and each.role in _VERBATIM_ROLES):
        text = column.bin.encode("hex") if dtype == pl.Binary else column.cast(pl.String)
        return pl.when(text.str.strip_chars_start() != "").then(text)
    if dtype == pl.Null:
        return column.cast(pl.String if each.role in LABEL_ROLES else pl.Float64)
    if dtype == pl.Boolean and each.role is not Role.DATE:
        return None
    if dtype == pl.Duration and each.role not in LABEL_ROLES:
        return column.dt.total_days(fractional=True)
    if dtype in (pl.Date, pl.Datetime):
        return _date(each, dtype, source)
    raise unusable_type(each, dtype)


def _number(frame: pl.LazyFrame, each: Wanted, dtype: pl.DataType, source: Source) -> pl.Expr | None:
    if each.role in DATE_ROLES and (dates := as_dates(frame, each, source)) is not None:
        return dates
    if each.role in _CODE_ROLES and not dtype.is_integer():
        return _codes(frame, each, dtype)
    unusual = each.role not in LABEL_ROLES and dtype in _NOT_IN_NUMBA
    return pl.col(each.key).cast(pl.Float64) if dtype.is_decimal() or unusual else None


def _codes(frame: pl.LazyFrame, each: Wanted, dtype: pl.DataType) -> pl.Expr:
    """Floats or decimals as integers if they all are, since pandas and SAS store codes that way."""
    column = pl.col(each.key) if dtype.is_decimal() else pl.col(each.key).fill_nan(None)
    integers = column.cast(pl.Int64, strict=False)
    if (
        frame.select(integers.cast(dtype, strict=False).eq_missing(column).all())
        .collect(engine="streaming")
        .item()
    ):
        return integers
    return column if each.role in _VERBATIM_ROLES and dtype.is_float() else column.cast(pl.String)


def on_one_clock(each: Wanted, dtype: pl.DataType) -> pl.Expr:
    """Follow-up is between instants, so its dates go to UTC. Every other role keeps the wall clock."""
    column = pl.col(each.key)
    if not getattr(dtype, "time_zone", None):
        return column
    return column.dt.convert_time_zone("UTC") if each.role is Role.DATE else column.dt.replace_time_zone(None)


def _date(each: Wanted, dtype: pl.DataType, source: Source) -> pl.Expr:
    zone = decided(source, "time_zone", each.column)
    if zone and each.role is Role.AXIS and getattr(dtype, "time_zone", None):
        return pl.col(each.key).dt.convert_time_zone(zone).dt.replace_time_zone(None)
    dates = on_one_clock(each, dtype)
    if each.role in DATE_ROLES or each.role in _VERBATIM_ROLES:
        return dates
    if each.role is Role.CATEGORY:
        return dates.cast(pl.String)
    advice = _DATE_ADVICE.get(each.role, "Check that the model names the right column.")
    raise DataError(f"Column {each.column!r} holds dates, which cannot serve as it is used. {advice}")
