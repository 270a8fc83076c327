"""Parquet and Arrow files. They stay on disk until they are used, unless only pyarrow can read them."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet

from bvcr.reading.arrow_types import from_arrow, needs_conversion, stops_polars
from bvcr.reading.failures import reading
from bvcr.reading.pandas_categories import categories_in, minding_categories
from bvcr.reading.raw import Positions, RawTable, Stored, by_position, enum_of

_STREAM, _FEATHER_1 = b"\xff\xff\xff\xff", b"FEA1"
_NANOSECOND_RANGE = 9 * 10**18  # polars cuts the older INT96 timestamps off just beyond this


def open_columnar(file: Path, kind: str) -> RawTable:
    with file.open("rb") as stream:
        start = stream.read(4)
    if kind == "arrow" and start in (_STREAM, _FEATHER_1):
        with reading(file, pa.ArrowException):
            table = _whole_table(file, start)
        whole = RawTable(table.column_names, partial(_converted, file, table.column_names, table.select))
        return minding_categories(whole, table.schema, partial(categories_in, table))
    schema = _arrow_schema(file, kind)
    return minding_categories(_on_disk(file, kind, schema), schema, partial(_categories, file, kind))


def _on_disk(file: Path, kind: str, schema: pa.Schema | None) -> RawTable:
    fields = list(schema or ())
    load = partial(_converted, file, [field.name for field in fields], partial(_read_columns, file, kind))
    if schema and (len(set(schema.names)) < len(fields) or any(map(stops_polars, schema.types))):
        return RawTable(schema.names, load)
    scan = pl.scan_parquet if kind == "parquet" else pl.scan_ipc
    frame = scan(file, glob=False, hive_partitioning=False)
    names, dtypes = frame.collect_schema().names(), frame.collect_schema().dtypes()

    def select(positions: Positions) -> Stored:
        if fields and any(_misread(frame, at, fields[at], file, kind) for at in set(positions.values())):
            return load(positions)
        categorical = {each: at for each, at in positions.items() if dtypes[at] == pl.Categorical}
        ordered = [
            names[at] for at in categorical.values() if fields and getattr(fields[at].type, "ordered", False)
        ]
        orders = {name: enum_of(_categories(file, kind, name)) for name in ordered}
        return Stored(
            by_position(frame, positions).with_columns(
                pl.col(each.key).cast(pl.String).cast(orders.get(names[at], pl.String))
                for each, at in categorical.items()
            ),
            rows=_stated_rows(file, kind) if schema else 0,
        )

    return RawTable(names, select)


def _arrow_schema(file: Path, kind: str) -> pa.Schema | None:
    """None if the file is damaged, or has a type that only polars knows: polars will tell which."""
    try:
        with pa.OSFile(str(file)) as stream:
            return (
                pyarrow.parquet.ParquetFile(stream).schema_arrow
                if kind == "parquet"
                else pa.ipc.open_file(stream).schema
            )
    except (pa.ArrowException, OSError, UnicodeError, TypeError):  # the last from pandas' extension types
        return None


def _stated_rows(file: Path, kind: str) -> int:
    """From the metadata; 0 if those are damaged, which polars will tell."""
    try:
        with pa.OSFile(str(file)) as stream:
            if kind == "parquet":
                return int(pyarrow.parquet.read_metadata(stream).num_rows)
            from pyarrow.dataset import IpcFileFormat

            return int(IpcFileFormat().make_fragment(stream).count_rows())
    except (pa.ArrowException, OSError):
        return 0


def _misread(frame: pl.LazyFrame, position: int, field: pa.Field, file: Path, kind: str) -> bool:
    """Whether polars would fail on a column, or give wrong values."""
    if needs_conversion(field, kind):
        return True
    if kind == "parquet" and pa.types.is_timestamp(field.type) and _is_int96(file, field.name):
        far = pl.nth(position).to_physical().is_between(-_NANOSECOND_RANGE, _NANOSECOND_RANGE).not_()
        return frame.select(far.any()).collect(engine="streaming").item()
    if kind == "arrow" and pa.types.is_string_view(field.type):  # as pyarrow compresses them
        try:
            frame.select(pl.nth(position)).head(1).collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return True
    return False


def _is_int96(file: Path, name: str) -> bool:
    columns = pyarrow.parquet.read_metadata(file).schema
    return any(
        columns[at].path == name and columns[at].physical_type == "INT96" for at in range(len(columns))
    )


def _whole_table(file: Path, start: bytes) -> pa.Table:
    """The two forms of Arrow file that have no footer to find columns by."""
    from pyarrow import feather

    with pa.OSFile(str(file)) as stream:
        return pa.ipc.open_stream(stream).read_all() if start == _STREAM else feather.read_table(stream)


def _read_columns(file: Path, kind: str, names: list[str]) -> pa.Table:
    with pa.OSFile(str(file)) as stream:
        if kind == "parquet":
            return pyarrow.parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us").read(names)
        places = sorted(map(pa.ipc.open_file(stream).schema.get_field_index, names))
        return pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(included_fields=places)).read_all()


def _converted(
    file: Path, names: Sequence[str], read: Callable[[list[str]], pa.Table], positions: Positions
) -> Stored:
    with reading(file, pa.ArrowException):
        table = read(list({names[at] for at in positions.values()}))
        columns = {
            each.key: from_arrow(table[names[at]], each, table.field(names[at]))
            for each, at in positions.items()
        }
    return Stored(pl.LazyFrame(columns))


def _categories(file: Path, kind: str, name: str) -> list[object]:
    """Of a dictionary column, in their order, which polars drops."""
    from pyarrow.dataset import dataset, field

    labels: dict[object, None] = {}
    with reading(file, pa.ArrowException):
        for batch in dataset(file, format=kind).to_batches(columns={"labels": field(name)}):
            labels.update(dict.fromkeys(batch.column(0).dictionary.to_pylist()))
    return list(labels)
