"""Open a source's files, and stack their wanted columns."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import polars as pl

from bvcr.errors import DataError
from bvcr.model.source import Source
from bvcr.notes import Note, Private
from bvcr.reading.conversion import is_text, on_one_clock
from bvcr.reading.delimited import open_delimited
from bvcr.reading.failures import collect, reading
from bvcr.reading.missing import MissingCodes
from bvcr.reading.paths import Listing, common_format, list_files, partition_keys
from bvcr.reading.raw import RawTable, Stored, enum_of, locate, name_key, refuse_many_rows
from bvcr.reading.remembered import hint
from bvcr.reading.roles import LABEL_ROLES, Role, Wanted
from bvcr.reading.statistical import open_statistical
from bvcr.reading.text_blocks import scan_in_turn
from bvcr.reading.workbook import open_workbook

_Result = TypeVar("_Result")


def read_files(source: Source, wanted: Sequence[Wanted]) -> Stored:
    """The wanted columns of all the files, without their missing codes."""
    return _in_some_format(partial(_stack, wanted=wanted), source)


def names_in_files(source: Source, columns: Sequence[str]) -> list[str]:
    """The first file's columns and partition keys. `columns` help to find its header."""
    return _in_some_format(partial(_names, columns=columns), source)


def has_exact_names(source: Source) -> bool:
    """Whether names must match as they are spelt, as in Parquet and Arrow files."""
    kind = _in_some_format(lambda found, read_as: common_format(found.files, read_as), source)
    return kind in ("parquet", "arrow")


def _in_some_format(read: Callable[[Listing, Source], _Result], source: Source) -> _Result:
    """Read in the format that the files show, or else in the one that the fit was told."""
    likely = hint(source, "format")
    try:
        found = list_files(source)
        if likely and found.left_out and common_format(found.files, source) == likely:
            source = replace(source, format=likely)  # it takes in a folder's files that have no suffix
            found = list_files(source)
        return read(found, source)
    except DataError:
        if likely:
            source = replace(source, format=likely)
            with suppress(DataError):
                return read(list_files(source), source)
        raise


def _in_some_encoding(read: Callable[[Source], _Result], source: Source) -> _Result:
    """Read in the encoding that a file shows, or else in the one that the fit was told."""
    try:
        return read(source)
    except DataError as error:
        if not (likely := hint(source, "encoding")):
            raise
        try:
            return read(replace(source, encoding=likely))
        except DataError as second_error:
            raise (second_error if error.option == "encoding" else error) from None


def _stack(found: Listing, source: Source, wanted: Sequence[Wanted]) -> Stored:
    kind, codes = common_format(found.files, source), MissingCodes(source)
    parts = [
        _in_some_encoding(partial(_read_file, file, kind, wanted, file == found.files[-1]), source)
        for file in found.files
    ]
    refuse_many_rows(sum(part.rows for part in parts))
    # Each file loses its codes in its own types: 99.9 is another number once a float32 is widened.
    frames = {file: codes.remove(part.frame, wanted) for file, part in zip(found.files, parts, strict=True)}
    marks = {part.likely_decimal for part in parts}
    written = frozenset().union(*(part.written for part in parts))
    notes = [*found.notes(), *(note for part in parts for note in part.notes)]
    frame = frames[found.files[0]]
    if len(parts) > 1:
        if any(part.blocks for part in parts):
            files = [part.blocks or collect(part.frame) for part in parts]
            frame = codes.remove(scan_in_turn(files, [each.key for each in wanted]), wanted)
        else:
            frame = pl.concat(_alike(frames, wanted), how="vertical_relaxed")
        ids = [
            each
            for each in wanted
            if each.role is Role.IDENTIFIER and each in written and kind in ("csv", "excel")
        ]
        notes += [note for each in ids for note in _twin_notes(frame, each)]
    return Stored(
        frame,
        written,
        parts[0].separator,
        likely_decimal=marks.pop() if len(marks) == 1 else None,
        notes=tuple(notes),
        decisions=parts[0].decisions if all(part.decisions == parts[0].decisions for part in parts) else {},
    )


def _names(found: Listing, source: Source, columns: Sequence[str]) -> list[str]:
    file, kind = found.files[0], common_format(found.files, source)
    with reading(file):
        names = _in_some_encoding(partial(_open, file, kind, columns), source).names
        if any("\ufffd" in name for name in names) and (likely := hint(source, "encoding")):
            names = _open(file, kind, columns, replace(source, encoding=likely)).names
    return [name for name in names if name] + [key for key in partition_keys(file) if key not in names]


def _open(file: Path, kind: str, columns: Sequence[str], source: Source, is_last: bool = True) -> RawTable:
    if kind in ("parquet", "arrow"):
        from bvcr.reading.columnar import open_columnar  # it imports pyarrow

        return open_columnar(file, kind)
    if kind == "csv":
        return open_delimited(file, columns, source, is_last)
    return open_workbook(file, columns, source) if kind == "excel" else open_statistical(file, kind, source)


def _read_file(file: Path, kind: str, wanted: Sequence[Wanted], is_last: bool, source: Source) -> Stored:
    columns = list(dict.fromkeys(each.column for each in wanted))
    with reading(file):
        part = _open(file, kind, columns, source, is_last)
        inside = set(map(name_key, part.names)) if partition_keys(file) else set()
        keys = {key: text for key, text in partition_keys(file).items() if name_key(key) not in inside}
        places = locate(columns, [*part.names, *keys], part.exact_names, file)
        texts = dict(enumerate(keys.values(), len(part.names)))
        from_folders = {each: texts[places[each.column]] for each in wanted if places[each.column] in texts}
        positions = {each: places[each.column] for each in wanted if each not in from_folders}
        stored = part.select(positions or {Wanted("", wanted[0].role): 0})  # any column gives the rows
    frame = stored.frame.with_columns(
        pl.lit(text, pl.String).alias(each.key) for each, text in from_folders.items()
    )
    constants = {each.key: text for each, text in from_folders.items()}
    return replace(
        stored,
        frame=frame.select(each.key for each in wanted),
        written=stored.written.union(from_folders),
        blocks=stored.blocks and replace(stored.blocks, constants=constants),
    )


def _alike(frames: Mapping[Path, pl.LazyFrame], wanted: Sequence[Wanted]) -> list[pl.LazyFrame]:
    """The frames with their categories pooled. Text in one file and numbers in another is refused."""
    frames = _clocks_and_floats_alike(frames, wanted)
    schemas = {file: frame.collect_schema() for file, frame in frames.items()}
    casts: dict[str, pl.DataType] = {}
    for each in wanted:
        found = {schema[each.key]: file for file, schema in schemas.items() if schema[each.key] != pl.Null}
        if len({_family(dtype) for dtype in found}) > 1:
            types = ", ".join(f"{dtype} in {file}" for dtype, file in found.items())
            raise DataError(f"Column {each.column!r} differs between files: {types}. Export them alike.")
        if len(found) > 1 and any(map(is_text, found)):
            casts[each.key] = _pooled(list(found))
    return [
        frame.with_columns(pl.col(key).cast(pl.String).cast(to) for key, to in casts.items())
        for frame in frames.values()
    ]


def _clocks_and_floats_alike(
    frames: Mapping[Path, pl.LazyFrame], wanted: Sequence[Wanted]
) -> dict[Path, pl.LazyFrame]:
    """Differing zones as one. Beside float64, a float32 time or code is the decimal that it stands for."""
    alike = dict(frames)
    schemas = {file: frame.collect_schema() for file, frame in frames.items()}
    for each in wanted:
        dtypes = {schema[each.key] for schema in schemas.values()}
        zones = {getattr(dtype, "time_zone", None) for dtype in dtypes} - {None}
        compared = each.role in (*LABEL_ROLES, Role.DURATION, Role.DATE)
        for file, schema in schemas.items():
            if len(zones) > 1:
                alike[file] = alike[file].with_columns(on_one_clock(each, schema[each.key]))
            elif compared and schema[each.key] == pl.Float32 and pl.Float64() in dtypes:
                alike[file] = alike[file].with_columns(pl.col(each.key).cast(pl.String).cast(pl.Float64))
    return alike


def _twin_notes(frame: pl.LazyFrame, each: Wanted) -> list[Note]:
    """pandas writes a file's IDs as 1.0 if one of them is missing."""
    column = pl.col(each.key)
    pointed = frame.select(column).filter(column.str.ends_with(".0")).unique().collect(engine="streaming")
    if pointed.is_empty():
        return []
    bare = pointed.to_series().str.strip_suffix(".0").implode()
    twin = frame.select(column.filter(column.is_in(bare)).min()).collect(engine="streaming").item()
    if twin is None:
        return []
    return [
        Note.of(
            f"Column {each.column!r} holds IDs both with and without a final '.0'",
            Private(f", such as {twin!r}"),
            ". They were kept apart: if they are the same, export the files alike.",
            code="mixed-ids",
        )
    ]


def _family(dtype: pl.DataType) -> object:
    if dtype.is_numeric() or dtype == pl.Boolean:
        return "number"
    if dtype in (pl.Date, pl.Datetime):
        return "date", getattr(dtype, "time_zone", None)
    return "text" if is_text(dtype) else dtype.base_type()


def _pooled(dtypes: Sequence[pl.DataType]) -> pl.DataType:
    enums = [dtype for dtype in dtypes if isinstance(dtype, pl.Enum)]
    if len(enums) < len(dtypes):
        return pl.String()
    return enum_of([label for dtype in enums for label in dtype.categories])
