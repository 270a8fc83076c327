"""Where the table lies among the rows of a text file or a sheet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bvcr.errors import DataError
from bvcr.model.source import Source
from bvcr.notes import Note
from bvcr.reading.failures import option
from bvcr.reading.raw import name_key
from bvcr.reading.remembered import hint

Row = Sequence[str]
HEAD_ROWS = 100
_TOTALS = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d[\d.,:/ -]*")


@dataclass(frozen=True)
class Header:
    index: int
    names: list[str]
    matches: int  # how many of the wanted columns it names
    full_rows_above: int = 0  # that the search passed over, though they are as full as the header

    def notes(self, where: object) -> tuple[Note, ...]:
        """One full row may hold headings for groups of columns. More look like data."""
        if self.full_rows_above < 2:
            return ()
        return (
            Note.of(
                f"The column names of {where} were found in row {self.index + 1:,}, and the rows above, which "
                f"look like data, were skipped. If that is right, use {option('header_row', self.index + 1)}.",
                code="header-guessed",
            ),
        )


def head_rows(source: Source) -> int:
    """How many rows to look at to find the header."""
    return HEAD_ROWS + (source.header_row or hint(source, "header_row") or 0)


def filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def find_header(rows: Sequence[Row], columns: Sequence[str], source: Source) -> Header | None:
    """The row that names the most wanted columns, or else the first that is about as full as any."""
    keys = {name_key(column) for column in columns}
    if source.header_row:
        if source.header_row > len(rows):
            fix = option("header_row", 1)
            raise DataError(
                f"There is no row {source.header_row}. Give the row of column names, as in {fix}."
            )
        return _header_at(rows, source.header_row - 1, keys)
    found = _search(rows[:HEAD_ROWS], keys)
    if 0 < (row := hint(source, "header_row") or 0) <= len(rows):
        likely = _header_at(rows, row - 1, keys)
        if (
            likely.matches >= max(1, found.matches if found else 0)
            if keys
            else _could_be_names(rows[row - 1 :])
        ):
            return likely
    return found


def _header_at(rows: Sequence[Row], index: int, keys: set[str]) -> Header:
    names = [cell.strip() for cell in rows[index]]
    return Header(index, names, len(keys & set(map(name_key, set(names)))) if keys else 0)


def _search(rows: Sequence[Row], keys: set[str]) -> Header | None:
    counts = [filled(row) for row in rows]
    if not any(counts):
        return None
    enough = max(counts) - (max(counts) > 2)  # R and pandas leave the column of row names unnamed
    first_full = _header_at(rows, next(index for index, count in enumerate(counts) if count >= enough), keys)
    if first_full.matches == len(keys):
        return first_full
    best = max((_header_at(rows, index, keys) for index in range(len(rows))), key=lambda each: each.matches)
    if best.matches <= max(first_full.matches, min(1, len(keys) - 1)):
        return first_full
    full = max(2, counts[best.index] - 1)
    return replace(best, full_rows_above=sum(count >= full for count in counts[: best.index]))


def _could_be_names(rows: Sequence[Row]) -> bool:
    """Whether the first row has no number or date, and no value that comes again below it."""
    cells = {(place, cell) for place, cell in enumerate(rows[0]) if cell.strip()}
    below = {pair for row in rows[1:] for pair in enumerate(row)}
    return bool(cells) and not cells & below and not any(_NUMBER.fullmatch(cell.strip()) for _, cell in cells)


def refuse_totals(last: Row, first_rows: Sequence[Row], where: object) -> None:
    """Stop at a last row that starts with 'Total', unless the first rows show that to be a label."""
    place, word = next(((place, cell.strip()) for place, cell in enumerate(last) if cell.strip()), (0, ""))
    if _TOTALS.fullmatch(word):
        others = (row for row in first_rows if list(row) != list(last) and place < len(row))
        if all(row[place].strip() != word for row in others):
            raise DataError(f"The last row of {where} starts with {word!r}. Remove the row of totals.")
