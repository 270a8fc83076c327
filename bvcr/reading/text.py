"""Give text columns the types that their roles and their values call for, or say why that cannot be done."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import polars as pl

from bvcr.errors import DataError
from bvcr.model.derivation import BY_CATEGORY
from bvcr.model.source import Source
from bvcr.notes import Note, Private
from bvcr.reading.distinct import ROWS, DistinctValues, collect_distinct, first_where, fitting, plain_numbers
from bvcr.reading.failures import option
from bvcr.reading.missing import MissingCodes
from bvcr.reading.notations import (
    Reading,
    Readings,
    date_readings,
    flag_readings,
    number_readings,
    tidy,
    zone_offset,
)
from bvcr.reading.remembered import Decisions, decided, decision_key, is_new_data
from bvcr.reading.roles import DATE_ROLES, LABEL_ROLES, Role, Wanted
from bvcr.reading.spellings import identifier, read_labels

_QUANTITY = r"^(?:[$€£<>~] ?)?[-+(]?[$€£]?\d[\d.,]*(?:[)-]| ?[%$€£]| ?[\p{L}°][\p{L}/²2]*)?$"
_TWO_DIGIT_YEAR = r"^\d{1,2}\D+(\d{1,2}\D+)?\d\d($|[T :])"


@dataclass
class TextParser:
    """Types the text columns of `frame`, and adds its warnings to `notes`."""

    frame: pl.LazyFrame
    source: Source
    notes: list[Note]
    separator: str | None = None
    likely_decimal: str | None = None  # settles what the values leave open
    decisions: Decisions = field(default_factory=dict)
    _marks: set[str] = field(default_factory=set)  # the decimal marks that some column proves

    def parse(self, columns: Sequence[Wanted]) -> pl.LazyFrame:
        typed = {
            each.key: identifier(pl.col(each.key), self.source)
            for each in columns
            if each.role is Role.IDENTIFIER
        }
        typed |= self._plain([each.key for each in columns if each.role not in LABEL_ROLES])
        readings = number_readings(self.source) | flag_readings() | date_readings(self.source)
        by_column = {
            each: DistinctValues({} if each.role in LABEL_ROLES else readings)
            for each in columns
            if each.key not in typed
        }
        collect_distinct(self.frame, {each.key: distinct for each, distinct in by_column.items()})
        numbers = number_readings(self.source)
        for distinct in by_column.values():
            if distinct.readings and len(marks := fitting(distinct.read(numbers), numbers)) == 1:
                self._marks.update(marks)
        typed |= {each.key: self._column(each, distinct) for each, distinct in by_column.items()}
        return self.frame.with_columns(**typed)

    def _plain(self, keys: Sequence[str]) -> dict[str, pl.Expr]:
        dtypes = plain_numbers(self.frame, keys)
        if self.source.decimal == ",":
            dtypes = {key: dtype for key, dtype in dtypes.items() if dtype.is_integer()}
        if pl.Float64() in dtypes.values():
            self._marks.add(".")
        return {key: pl.col(key).cast(dtype, strict=False) for key, dtype in dtypes.items()}

    def _column(self, each: Wanted, distinct: DistinctValues) -> pl.Expr:
        if each.role in LABEL_ROLES:
            return read_labels(each, distinct, self.source, self.notes)
        for readings, choose in (
            (number_readings(self.source), self._choose_mark),
            (flag_readings(), lambda each, table, names: names[0]),
            (date_readings(self.source), self._choose_order),
        ):
            table = distinct.read(readings)
            if names := fitting(table, readings):
                name = choose(each, table, names)
                instants = each.role is Role.DATE or decided(self.source, "time_zone", each.column)
                zoned = instants and table[name].dtype.is_temporal() and self._is_zoned(each, distinct)
                return _apply(each, distinct, self._in_utc(readings[name]) if zoned else readings[name])
        table = distinct.read(distinct.readings)
        if each.role is Role.COVARIATE and self._are_categories(each, table, distinct.readings):
            return read_labels(each, distinct, self.source, self.notes)
        if each.role is Role.AXIS and not is_new_data(self.source) and _are_words(table):
            raise DataError(
                f"Column {each.column!r} holds categories, but a modifier or a smooth needs numbers or dates. "
                + BY_CATEGORY
            )
        raise DataError(self._stray(each, table, distinct.readings), option="missing")

    def _is_zoned(self, each: Wanted, distinct: DistinctValues) -> bool:
        """Whether every date of the column has a time zone. If only some have, they are all wall clocks."""
        text = distinct.values.lazy().select("text") if distinct.complete else self.frame.select(each.key)
        dates = text.select(tidy(pl.first())).drop_nulls()
        zoned = zone_offset(pl.first()).is_not_null()
        some, every = dates.select(some=zoned.any(), every=zoned.all()).collect(engine="streaming").row(0)
        if some and not every:
            self.notes.append(
                Note.of(
                    f"Only some dates in column {each.column!r} have a time zone, so the zones were ignored and "
                    "follow-up may be off by their offsets. Give every date its zone.",
                    code="time-zones",
                )
            )
        return some and every

    def _in_utc(self, wall_clock: Reading) -> Reading:
        def read(text: pl.Expr) -> pl.Expr:
            moment = wall_clock(text)  # a missing code is spelt as the wall clock is
            is_code = MissingCodes(self.source).is_date(moment, pl.Datetime("us"))
            kept = moment if is_code is None else pl.when(~is_code).then(moment)
            return (kept - zone_offset(text)).dt.replace_time_zone("UTC")

        return read

    def _choose_mark(self, each: Wanted, table: pl.DataFrame, marks: list[str]) -> str:
        example = _disagreement(table, marks)
        if len(marks) == 1:
            self.decisions[decision_key("decimal_mark", each.column)] = marks[0]
        if example is None:
            return marks[0]
        if self.likely_decimal and self._marks <= {self.likely_decimal}:
            return self.likely_decimal
        # A text file has one decimal mark throughout; a sheet's text cells need not follow its number cells.
        likely = self._marks or ({"."} if self.separator != ";" and "," not in example else set())
        if len(likely) == 1 and (self.separator or likely <= set(example)):
            return next(iter(likely))
        if (mark := decided(self.source, "decimal_mark", each.column)) and mark in example:
            return mark
        raise DataError(
            f"Column {each.column!r} holds {self._place(each, example)}, whose mark may be a decimal mark or "
            f"may group thousands. Give the decimal mark: {option('decimal', '.')}, "
            f"or else {option('decimal', ',')}.",
            option="decimal",
        )

    def _choose_order(self, each: Wanted, table: pl.DataFrame, orders: list[str]) -> str:
        at_the_fit = None if self.source.date_format else decided(self.source, "date_order", each.column)
        if at_the_fit and at_the_fit in orders:
            orders = [at_the_fit]
        elif orders in (["mdy"], ["dmy"]):
            self.decisions[decision_key("date_order", each.column)] = orders[0]
            if at_the_fit:
                self.notes.append(
                    Note.of(
                        f"The dates in column {each.column!r} were read as {orders[0]}, which alone fits them all, "
                        f"but those of the fit were {at_the_fit}.",
                        code="dates-guessed",
                    )
                )
        example = _disagreement(table, orders) if each.role in DATE_ROLES else None
        if example is not None:
            raise DataError(
                f"The dates in column {each.column!r}, such as {example!r}, fit more than one order of day, "
                f"month and year. Give the order: {option('date_format', 'mdy')} for month first, "
                "'dmy' for day first, or 'ymd'.",
                option="date_format",
            )
        short = table.filter(pl.col("tidy").str.contains(_TWO_DIGIT_YEAR))
        if short.height:
            self.notes.append(
                Note.of(
                    f"The two-digit years in column {each.column!r} were read as 1970 to 2069",
                    Private(f": {short['tidy'][0]!r} as {short[orders[0]][0]:%Y-%m-%d}"),
                    ".",
                    code="dates-guessed",
                )
            )
        return orders[0]

    def _are_categories(self, each: Wanted, table: pl.DataFrame, readings: Readings) -> bool:
        """Whether a covariate holds labels, and not numbers or dates with some stray text."""
        measures = [name for name in readings if name not in flag_readings()]
        measured = pl.any_horizontal(pl.col(measures).is_not_null())
        units = pl.col("tidy").str.replace_all(r"[\d.,+\- ]", "")
        share, distinct_share, with_unit = table.select(
            share=ROWS.filter(measured).sum() / ROWS.sum(),
            distinct_share=measured.mean(),
            with_unit=pl.col("tidy").str.contains(_QUANTITY).all() & (units.n_unique() == 1),
        ).row(0)
        if max(share, distinct_share) >= 0.5 or with_unit:
            return False
        if share:
            self.notes.append(
                Note.of(
                    f"Column {each.column!r} holds both words and numbers, and was read as categories. "
                    f"To confirm that, use {_as_categorical(each)}.",
                    code="mixed-column",
                )
            )
        return True

    def _stray(self, each: Wanted, table: pl.DataFrame, readings: Readings) -> str:
        """The message for the first value that the most fitting reading cannot read."""
        best = min(readings, key=lambda name: table.filter(pl.col(name).is_null())["rows"].sum())
        word = table.filter(pl.col(best).is_null())["text"][0]
        found = f"Column {each.column!r} holds {self._place(each, word)}"
        fixes = ["Correct the value", f"if it means missing, use {option('missing', [word.strip()[:60]])}"]
        nothing_fits = table[best].null_count() == table.height
        if table[best].dtype.is_temporal() or (nothing_fits and each.role in DATE_ROLES):
            kind = "a number or a date" if nothing_fits else "a date like the others"
            fixes.append(f"if it is a date, give the format, as in {option('date_format', '%d/%m/%Y')}")
        else:
            kind = "a number" if nothing_fits else "a number like the others"
        if each.role is Role.COVARIATE:
            fixes.append(f"if the column holds categories, use {_as_categorical(each)}")
        return f"{found}, which is not {kind}. {'; or '.join(fixes)}."

    def _place(self, each: Wanted, text: str) -> str:
        return first_where(self.frame, each.key, pl.col(each.key) == text)


def _are_words(table: pl.DataFrame) -> bool:
    """Whether no value could be a number or a date in an odd form. Labels may have a digit or two, as in 'arm 2'."""
    worded = table["text"].str.contains(
        r"^\D*\p{L}\D*\d{0,2}\D*$|^\D*\d{1,2}\D*[-–+]\D*\d{0,3}\D?$|^\s*[<>≤≥]"
    )
    return bool(worded.all())


def _as_categorical(each: Wanted) -> str:
    return f"Model(categorical=[{each.column!r}]) or --categorical {each.column}"


def _disagreement(table: pl.DataFrame, names: Collection[str]) -> str | None:
    """The first value that two of the readings read differently."""
    differing = table.filter(pl.min_horizontal(names) != pl.max_horizontal(names))
    return differing["text"][0] if differing.height else None


def _apply(each: Wanted, distinct: DistinctValues, reading: Reading) -> pl.Expr:
    """The column under a reading: a look-up, if every value is known."""
    if not distinct.complete:
        return reading(tidy(pl.col(each.key)))
    table = distinct.read({"value": reading})
    values = table["value"]
    if values.dtype == pl.Datetime("us") and (values.dt.truncate("1d") == values).all():
        values = values.cast(pl.Date)
    elif values.dtype.is_float() and ((values % 1 == 0) & (values.abs() < 2**53)).all():
        values = values.cast(pl.Int64)
    return pl.col(each.key).replace_strict(table["text"], values, default=None)
