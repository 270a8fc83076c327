"""Null for the values that the user calls missing, in a column of any type."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, time
from decimal import Decimal
from functools import cached_property

import polars as pl

from bvcr.model.source import Source
from bvcr.reading.notations import date_readings, tidy
from bvcr.reading.roles import DATE_ROLES, Role, Wanted

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?|inf|infinity)", re.IGNORECASE)
_PADDED_WITH_ZEROS = re.compile(r"[+-]?0\d")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # the mark may group thousands
_DAY_DECIMALS = 9  # a tenth of a millisecond, well above the rounding of a length in days
_MOST_DECIMALS = 10  # of the fixed-point spellings that are looked for in text


@dataclass(frozen=True)
class MissingCodes:
    """The words of `Source.missing`, as the values of each type that they stand for."""

    source: Source

    def remove(self, frame: pl.LazyFrame, columns: Iterable[Wanted]) -> pl.LazyFrame:
        """Null in place of the codes."""
        if not self._words:
            return frame
        schema = frame.collect_schema()
        tests = {
            each.key: self._found(each, schema[each.key]) for each in columns if each.role is not Role.KEPT
        }
        return frame.with_columns(
            pl.when(~test).then(pl.col(key)).alias(key) for key, test in tests.items() if test is not None
        )

    def _found(self, each: Wanted, dtype: pl.DataType) -> pl.Expr | None:
        """Whether each value is a code; None if no value of this type can be."""
        column = pl.col(each.key)
        numbers = self._numbers + (self._dates_as_numbers if each.role in DATE_ROLES else [])
        if isinstance(dtype, pl.String | pl.Categorical | pl.Enum):
            return column.cast(pl.String).str.strip_chars().is_in(self._spellings)
        if dtype.is_float():
            return _among(column.cast(pl.Float64), _floats(numbers, dtype))
        if dtype.is_numeric():
            return _among(column, _exact_numbers(numbers, dtype))
        if dtype in (pl.Date, pl.Datetime):
            return self.is_date(column, dtype)
        if dtype == pl.Duration:
            return _among(column.dt.total_days(fractional=True).round(_DAY_DECIMALS), self._days)
        if dtype == pl.Boolean:  # not 0 or 1: a code for a measurement would take half of every flag
            return column.cast(pl.String).is_in([word.lower() for word in self._words])
        if dtype == pl.Binary:
            return _among(column, pl.Series([word.encode() for word in self._words]))
        return None

    @cached_property
    def _words(self) -> list[str]:
        return [str(word) for word in self.source.missing or ()]

    def _number(self, word: str) -> Decimal | None:
        if self._may_group(word) and "," in word:
            return None
        pointed = word.replace(",", ".").replace("−", "-")
        return Decimal(pointed) if _NUMBER.fullmatch(pointed) else None

    def _may_group(self, word: str) -> bool:
        match = _GROUPED.fullmatch(word)
        return match is not None and match[1] != self.source.decimal

    @cached_property
    def _numbers(self) -> list[Decimal]:
        return [number for number in map(self._number, self._words) if number is not None]

    @cached_property
    def _dates_as_numbers(self) -> list[Decimal]:
        """Such as 99991231."""
        return [
            Decimal(f"{day:%Y%m%d}") for day in self._moments if day.time() == time() and day.year >= 1000
        ]

    @cached_property
    def _days(self) -> pl.Series:
        """The codes for a duration: '999 days', or just 999."""
        numbers = (self._number(word.removesuffix(" days")) for word in self._words)
        days = [float(number) for number in numbers if number is not None]
        return pl.Series(days, dtype=pl.Float64).round(_DAY_DECIMALS)

    @cached_property
    def _spellings(self) -> list[str]:
        """999 is also 999.0 and 999,00. It is never 0999, which may be another identifier."""
        numbers = [self._number(word) for word in self._words if not _PADDED_WITH_ZEROS.match(word)]
        pointed = [
            text
            for number in numbers
            if number is not None and number.is_finite()
            for text in (f"{number:.0f}.", *(f"{number:.{places}f}" for places in range(_MOST_DECIMALS + 1)))
            if Decimal(text) == number
        ]
        either_mark = pointed + [text.replace(".", ",") for text in pointed]
        return self._words + [text for text in either_mark if not self._may_group(text)]

    @cached_property
    def _moments(self) -> list[datetime]:
        """The words that are dates, and can be only one date."""
        words = pl.DataFrame({"word": self._words}, schema={"word": pl.String})
        readings = date_readings(self.source).items()
        read = words.select(reading(tidy(pl.col("word"))).alias(name) for name, reading in readings)
        candidates = [
            {moment for moment in (*row, _iso(word)) if moment is not None}
            for row, word in zip(read.rows(), self._words, strict=True)
        ]
        return [moments.pop() for moments in candidates if len(moments) == 1]

    def is_date(self, column: pl.Expr, dtype: pl.DataType) -> pl.Expr | None:
        """A code without a time of day covers its whole day, on the wall clock or in UTC."""
        if not self._moments:
            return None
        days = pl.Series(
            [moment.date() for moment in self._moments if moment.time() == time()], dtype=pl.Date
        )
        moments = pl.Series(self._moments, dtype=pl.Datetime("us"))
        clocks = [column]
        if getattr(dtype, "time_zone", None):
            clocks = [
                each.dt.replace_time_zone(None) for each in (column, column.dt.convert_time_zone("UTC"))
            ]
        return pl.any_horizontal(
            clock.cast(pl.Date).is_in(days.implode()) | clock.cast(moments.dtype).is_in(moments.implode())
            for clock in clocks
        )


def _floats(numbers: Sequence[Decimal], dtype: pl.DataType) -> pl.Series:
    """The codes as this type rounds them. A float64 fraction may once have been a float32."""
    codes = pl.Series([float(number) for number in numbers], dtype=pl.Float64)
    narrowed = codes.filter(codes % 1 != 0).cast(pl.Float32) if dtype == pl.Float64 else codes.cast(dtype)
    rounded = narrowed.cast(pl.Float64)
    return pl.concat([codes, rounded.filter(rounded != 0)])


def _exact_numbers(numbers: Sequence[Decimal], dtype: pl.DataType) -> pl.Series:
    """The codes that an integer or decimal type can hold, without a detour through floats."""
    places = getattr(dtype, "scale", 0)
    finite = [number for number in numbers if number.is_finite()]
    exact = [text for number in finite if Decimal(text := f"{number:.{places}f}") == number]
    return pl.Series(exact, dtype=pl.String).cast(dtype, strict=False).drop_nulls()


def _iso(word: str) -> datetime | None:
    """Also 99991231 and 0001-01-01, which the readings of a column do not take."""
    try:
        return datetime.fromisoformat(word).replace(tzinfo=None)
    except ValueError:
        return None


def _among(column: pl.Expr, codes: pl.Series) -> pl.Expr | None:
    return column.is_in(codes.implode()) if len(codes) else None
