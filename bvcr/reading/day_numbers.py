"""Numbers that stand for dates: 20200315, or a count of days from SAS, Stata or a spreadsheet."""

from collections.abc import Sequence
from datetime import date

import polars as pl

from bvcr.errors import DataError
from bvcr.model.source import Source
from bvcr.notes import Note
from bvcr.reading.distinct import SAMPLE_ROWS, first_where
from bvcr.reading.failures import option
from bvcr.reading.raw import name_key
from bvcr.reading.roles import Role, Wanted

_ORIGINS = {"sas": date(1960, 1, 1), "stata": date(1960, 1, 1), "excel": date(1899, 12, 30)}
_COMPACT = {"ymd": "%Y%m%d", "mdy": "%m%d%Y", "dmy": "%d%m%Y"}
_MOST_DAYS = 400_000


def as_dates(frame: pl.LazyFrame, each: Wanted, source: Source) -> pl.Expr | None:
    """A numeric column as dates, if its first values or the options show that it holds dates."""
    named = name_key(each.column) in map(name_key, source.date_columns or ())
    if source.date_columns is not None and not named:
        return None
    numbers = pl.col(each.key).cast(pl.Float64).fill_nan(None)
    sample = frame.select(numbers).drop_nulls().head(SAMPLE_ROWS).collect()
    if not source.date_format and not named and not sample[each.key].is_between(19_000_101, 21_001_231).any():
        return None
    given = source.date_format or "ymd"
    candidates = [_compact(numbers, "%Y%m%d")]
    if given in _ORIGINS:
        candidates.append(_counted(numbers, _ORIGINS[given]))
    else:
        candidates.insert(0, _compact(numbers, _COMPACT.get(given, given)))
    first_year = 1970 if given in _ORIGINS else 1900
    for dates in candidates:
        if (sample.select(dates.dt.year().is_between(first_year, 2100).sum() / numbers.count()).item()) > 0.5:
            return _checked(frame, each, numbers, dates)
    certain = named or (each.role is Role.DATE and given in _ORIGINS)
    return _checked(frame, each, numbers, candidates[-1]) if certain else None


def day_count_notes(frame: pl.LazyFrame, columns: Sequence[Wanted], source: Source) -> list[Note]:
    """Warnings about axes of whole numbers that would be recent dates in SAS or in a spreadsheet."""
    axes = [each for each in columns if each.role is Role.AXIS]
    if not axes or source.date_format or source.date_columns is not None:
        return []
    sample = frame.select(each.key for each in axes).head(SAMPLE_ROWS).collect()
    return [
        Note.of(
            f"Column {each.column!r} was read as plain numbers. If they are dates, use "
            f"{option('date_format', program)}; if not, {option('date_columns', [])} says so.",
            code="numbers-or-dates",
        )
        for each in axes
        for program in ("sas", "excel")
        if sample.select(
            _counted(pl.col(each.key), _ORIGINS[program]).dt.year().is_between(2000, 2040).mean()
        ).item()
        == 1
    ]


def _compact(numbers: pl.Expr, pattern: str) -> pl.Expr:
    """Digits without separators. A leading zero is lost in a number, so it is put back."""
    whole = pl.when(numbers % 1 == 0).then(numbers.cast(pl.Int64, strict=False))
    width = len(pattern.replace("%Y", "YYYY").replace("%j", "DDD"))
    digits = pl.when(whole >= 10 ** (width - 2)).then(whole.cast(pl.String).str.zfill(width))
    return digits.str.to_date(pattern, strict=False)


def _counted(numbers: pl.Expr, origin: date) -> pl.Expr:
    days = pl.when(numbers.abs() < _MOST_DAYS).then(numbers + (origin - date(1970, 1, 1)).days)
    return (days * 86_400_000).round().cast(pl.Int64).cast(pl.Datetime("ms"))


def _checked(frame: pl.LazyFrame, each: Wanted, numbers: pl.Expr, dates: pl.Expr) -> pl.Expr:
    misfit = numbers.is_not_null() & dates.is_null()
    timed = dates.cast(pl.Datetime("ms")) != dates.cast(pl.Date)
    stray, has_times = frame.select(stray=misfit.any(), timed=timed.any()).collect(engine="streaming").row(0)
    if stray:
        raise DataError(
            f"Column {each.column!r} holds dates as numbers, but not {first_where(frame, each.key, misfit)}. "
            f"Correct it, or list it as in {option('missing', ['99999999'])}. If the column holds "
            f"plain numbers, use {option('date_columns', [])}.",
            option="date_columns",
        )
    return dates if has_times else dates.cast(pl.Date)
