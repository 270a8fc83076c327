"""CSV and TSV files, as text. Polars parses a regular file a block at a time; the csv module loads any other.

Polars pads short rows, and overlooks long ones when it reads only some columns. So one quick pass over
the bytes first proves that every row has the same number of fields.

A row of empty fields is a row of missing values, unless it only pads the end of the data. A blank line is no
row, except in a file of one column, where that is how an empty field looks, and in the new rows that a fit is
given, whose results must keep their places.
"""

import csv
import re
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice, repeat
from operator import itemgetter
from pathlib import Path

import polars as pl

from bvcr import limits
from bvcr.errors import DataError, counted
from bvcr.model.source import Source
from bvcr.notes import Note
from bvcr.reading.bounded import blaming_damage, open_bytes
from bvcr.reading.dialect import Dialect, find_dialect, open_text, split_rows, text_lines
from bvcr.reading.distinct import first_where
from bvcr.reading.failures import option
from bvcr.reading.header import Row, filled, refuse_totals
from bvcr.reading.notations import proven_marks
from bvcr.reading.raw import Positions, RawTable, Stored
from bvcr.reading.remembered import hint, is_new_data
from bvcr.reading.text_blocks import TextBlocks, scan_in_turn
from bvcr.runtime.progress import FileProgress

_BLOCK_BYTES = 2**22
_BATCH_ROWS = 20_000
_FIELD_LINES = 1_000
_QUOTED_FIELD = b'"(?<![^%s\n]")[^"]*+(?:""[^"]*+)*+"(?![^%s\r\n])'  # takes the separator twice


@dataclass
class _Inspection:
    """What the pass over a regular file saw."""

    utf8: bool = True
    last_line: bytes = b""  # the last that holds a value
    lines: int = 0  # as polars counts them: a line break in quotes ends none
    first_row: int | None = None  # the line of the first row
    end: int = 0  # the line after the last value
    first_blank: int | None = None  # the first blank line after `first_row`
    first_empty: int | None = None  # the line of the first row of empty fields
    end_of_rows: int = 0  # the line after the last row, empty or not

    @property
    def has_blank_lines(self) -> bool:
        """Before the last row."""
        return bool(self.first_row) or (self.first_blank is not None and self.first_blank < self.end_of_rows)

    def count(self, block: bytes, lines: int, separator: bytes) -> None:
        """Take in the next block, which has no line break in quotes."""
        space = b" \t\r".replace(separator, b"")
        padding = space + separator + b'"'
        if self.first_row is None and (rows := block.lstrip(space + b"\n")):
            self.first_row = self.lines + block.count(b"\n", 0, len(block) - len(rows))
        marked = b"\n" + block
        if re.search(b"\n[%s]*+\n" % re.escape(padding), marked):
            blank, empty = re.escape(space), re.escape(padding)
            start = len(block) - len(block.lstrip(space + b"\n")) if self.end_of_rows == 0 else 0
            if self.first_blank is None:
                self.first_blank = self._first_line(b"\n[%s]*+\n" % blank, marked, start + bool(start))
            if self.first_empty is None:
                self.first_empty = self._first_line(b"\n[%s]*+[%s]++\n" % (blank, empty), marked, 0)
        self.lines += lines
        if end := len(block.rstrip(padding + b"\n")):
            self.end = self.lines + 1 - block.count(b"\n", end)
        if end := len(block.rstrip(space + b"\n")):
            self.end_of_rows = self.lines + 1 - block.count(b"\n", end)

    def _first_line(self, pattern: bytes, marked: bytes, start: int) -> int | None:
        match = re.compile(pattern).search(marked, start)
        return self.lines + marked.count(b"\n", 0, match.start()) if match else None


def open_delimited(file: Path, columns: Sequence[str], source: Source, is_last: bool = True) -> RawTable:
    """If another file follows, empty rows at the end are kept, so that its rows keep their places."""
    dialect = find_dialect(file, columns, source)

    @blaming_damage(file)
    def select(positions: Positions) -> Stored:
        seen = _inspect(dialect)
        blanks: list[int] | None = [] if is_new_data(source) else None
        is_regular = seen and (blanks is None or not seen.has_blank_lines)
        blocks = _in_blocks(dialect, seen, positions, is_last) if seen and is_regular else None
        frame = (
            scan_in_turn([blocks], list(blocks.positions))
            if blocks
            else _load(dialect, positions, is_last, blanks)
        )
        if not (seen and seen.utf8):
            _refuse_undecoded(frame, positions, dialect)
        return Stored(
            frame,
            frozenset(positions),
            dialect.separator,
            likely_decimal=_likely_decimal(dialect, source),
            notes=(*dialect.header.notes(file), *([_blank_line_note(file)] if blanks else [])),
            blocks=blocks,
        )

    return RawTable(dialect.header.names, select, exact_names=False)


def _blank_line_note(file: Path) -> Note:
    return Note.of(
        f"Blank lines among the data of {file.name} count as rows of missing values, so `row` is the place in the "
        "file. pandas and R skip such lines: remove them before joining results by position.",
        code="blank-lines",
    )


def _likely_decimal(dialect: Dialect, source: Source) -> str | None:
    """The fit's decimal mark, unless the first rows show the other. Between commas, they must show it."""
    mark = hint(source, "decimal")
    if mark is None:
        return None
    proven = proven_marks(pl.Series([cell for row in dialect.first_rows for cell in row], dtype=pl.String))
    return mark if mark in proven or not (proven or dialect.separator == mark) else None


def _inspect(dialect: Dialect) -> _Inspection | None:
    """None unless polars can be trusted with the file."""
    if dialect.encoding not in (None, "utf-8", "utf-8-sig") or not dialect.first_rows or dialect.width == 1:
        return None
    separator = dialect.separator.encode()
    seen, good_lines = _Inspection(), 0
    for block in _blocks(dialect, FileProgress.of(dialect.file)):
        if block is None:
            return None
        regular = _regular_lines(block, separator, dialect.width)
        if regular is None:
            if good_lines:  # a fault is found here at once, and not after loading all that comes before
                deque(islice(_checked_rows(dialect, True, good_lines), block.count(b"\n")), maxlen=0)
            return None
        good_lines += regular[1] if regular[0] is block else block.count(b"\n")
        seen.count(*regular, separator)
        seen.utf8 = seen.utf8 and (block.isascii() or "\ufffd" not in block.decode(errors="replace"))
        if end := len(block.rstrip(b' \t\r\n"' + separator)):
            seen.last_line = block[block.rfind(b"\n", 0, end) + 1 : block.find(b"\n", end)]
    return seen


def _blocks(dialect: Dialect, progress: FileProgress) -> Generator[bytes | None, None, None]:
    """The data in blocks that end where a row does; None if lines end in a bare carriage return."""
    with progress.showing() as show, open_bytes(dialect.file, show) as stream:
        read_line = partial(stream.readline, limits.ROW_BYTES + 1)
        if any(b"\r" in read_line().removesuffix(b"\r\n") for _ in range(dialect.skipped)):
            yield None
        while block := stream.read(min(_BLOCK_BYTES, limits.ROW_BYTES)) + read_line():
            lines, quotes, added = [block], block.count(b'"') if b'"' in block else 0, 0
            while quotes % 2 and len(lines) < _FIELD_LINES and added < limits.ROW_BYTES:
                lines.append(read_line())
                quotes, added = quotes + lines[-1].count(b'"'), added + len(lines[-1])
            block = b"".join(lines)
            yield block if block.endswith(b"\n") else block + b"\n"


def _regular_lines(block: bytes, separator: bytes, width: int) -> tuple[bytes, int] | None:
    """The block with no line break left in quotes, and its count of lines.

    None unless each line is blank or has `width` fields, with quotes only around whole fields.
    """
    if b"\r" in block and block.count(b"\r") != block.count(b"\r\n"):
        return None
    content = bytes(set(range(256)) - set(b'\n"' + separator))
    skeleton = block.translate(None, content)
    if b'"' in skeleton:
        skeleton = skeleton.replace(b'""', b"")
        if b'"' in skeleton or b' "' in block or b'" ' in block:
            edge = re.escape(separator)
            block = re.sub(_QUOTED_FIELD % (edge, edge), _mark_of_field if b'""' in block else b"x", block)
            skeleton = block.translate(None, content)
    row = separator * (width - 1) + b"\n"
    if skeleton == row * (len(skeleton) // width):
        return block, len(skeleton) // width
    lines = zip(skeleton.splitlines(keepends=True), block.splitlines(), strict=True)
    regular = all(shape == row or (shape == b"\n" and not line.strip()) for shape, line in lines)
    return (block, skeleton.count(b"\n")) if regular else None


def _mark_of_field(quoted: re.Match[bytes]) -> bytes:
    return b"" if quoted[0] == b'""' else b"x"


def _in_blocks(dialect: Dialect, seen: _Inspection, positions: Positions, is_last: bool) -> TextBlocks | None:
    """None if blank lines and empty rows both lie among the data, since polars reads them alike."""
    start, end = seen.first_row or 0, seen.end if is_last else seen.end_of_rows
    blank, empty = (line is not None and line < end for line in (seen.first_blank, seen.first_empty))
    if blank and empty:
        return None
    last = next(csv.reader([seen.last_line.decode(errors="replace")], delimiter=dialect.separator))
    refuse_totals(last, dialect.first_rows, dialect.file)
    blocks = partial(_blocks, dialect, FileProgress.of(dialect.file))
    places = {each.key: position for each, position in positions.items()}
    return TextBlocks(blocks, dialect.separator, dialect.width, seen.utf8, end - start, blank, places)


def _load(dialect: Dialect, positions: Positions, is_last: bool, blanks: list[int] | None) -> pl.LazyFrame:
    schema = {each.key: pl.String for each in positions}
    batches = [pl.DataFrame(schema=schema)]
    pick = itemgetter(*positions.values(), 0)  # a spare field makes even one column a tuple
    fields = map(pick, _checked_rows(dialect, is_last, blanks=blanks))
    while batch := list(islice(fields, _BATCH_ROWS)):
        columns = dict(zip(schema, zip(*batch, strict=True), strict=False))
        batches.append(pl.DataFrame(columns, schema=schema).select(pl.all().replace("", None)))
    return pl.concat(batches).lazy()


def _checked_rows(
    dialect: Dialect, is_last: bool, passed_over: int = 0, blanks: list[int] | None = None
) -> Iterator[Row]:
    """The rows, from `passed_over` lines below the header. Given `blanks`, blank lines are rows, and go into it."""
    width, start = dialect.width, dialect.skipped + passed_over
    done = start
    last: Row = []
    held_blanks: list[int] = []
    empty_row = [""] * width
    held = written = (
        0  # the empty rows since the last value, and those up to the last that is not a blank line
    )
    with open_text(dialect.file, dialect.encoding) as text:
        try:
            for lines, row in split_rows(islice(text_lines(text), start, None), dialect.separator):
                if any(map(str.strip, row)):
                    if len(row) != width:
                        raise DataError(_ragged(dialect, done + 1, row))
                    if held:
                        yield from repeat(empty_row, held)
                        held = written = 0
                        if blanks is not None:
                            blanks += held_blanks
                            held_blanks.clear()
                    yield (last := row)
                elif row or width == 1 or blanks is not None:
                    if not row and width > 1:
                        held_blanks.append(start + lines)
                    held += 1
                    written = held if row else written
                done = start + lines
        except csv.Error as error:
            raise DataError(
                f"The row from line {done + 1:,} of {dialect.file} has an unmatched quote ({error}). "
                "Close the quote, and double any quote inside a field."
            ) from None
    refuse_totals(last, dialect.first_rows, dialect.file)
    yield from repeat(empty_row, 0 if is_last else written)


def _ragged(dialect: Dialect, line: int, row: Row) -> str:
    if len(row) > dialect.width:
        fix = f"Put quotes around any value that holds {dialect.separator!r}."
    elif filled(row) == 1:
        fix = f"Remove the line, {''.join(row)[:60]!r}, if it is a note; else the file may be cut short."
    else:
        fix = "The file may be cut short, or a value may hold a line break without quotes."
    return (
        f"Line {line:,} of {dialect.file} has {counted(len(row), 'field')}, but the header on line "
        f"{dialect.skipped:,} has {dialect.width:,}. {fix} If that is not the header, give its row, "
        f"as in {option('header_row', 1)}."
    )


def _refuse_undecoded(frame: pl.LazyFrame, positions: Positions, dialect: Dialect) -> None:
    undecoded = {each.key: pl.col(each.key).str.contains("\ufffd", literal=True) for each in positions}
    found = frame.select(**{key: test.any() for key, test in undecoded.items()}).collect(engine="streaming")
    for each in positions:
        if found[each.key].item():
            raise DataError(
                f"Column {each.column!r} of {dialect.file} is not {dialect.encoding or 'UTF-8'} text: "
                f"it holds {first_where(frame, each.key, undecoded[each.key])}. "
                f"Give the encoding, as in {option('encoding', 'cp1252')} for Western Windows.",
                option="encoding",
            )
