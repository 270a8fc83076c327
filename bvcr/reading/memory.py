"""Tables that are in memory already: polars, pandas, Arrow, or a mapping of columns."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from bvcr.errors import DataError
from bvcr.reading.raw import Positions, RawTable, Stored, by_position, label_text, levels_of
from bvcr.reading.roles import Wanted


def open_table(data: Any) -> RawTable:
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        loaded = isinstance(data, pl.DataFrame)
        names = data.columns if loaded else data.collect_schema().names()
        return RawTable(
            names, lambda positions: Stored(by_position(data.lazy(), positions), in_memory=loaded)
        )
    if isinstance(data, Mapping):
        return _of_columns(list(data), list(data.values()).__getitem__)
    if hasattr(data, "iloc") and hasattr(data, "columns") and not hasattr(data, "dask"):
        labels = list(data.columns)
        return _of_columns(labels, lambda position: data[labels[position]])
    if hasattr(data, "__arrow_c_stream__") and not hasattr(data, "dtype"):
        import pyarrow as pa

        from bvcr.reading.pandas_categories import categories_in, minding_categories

        table = data if isinstance(data, pa.Table) else pa.table(data)
        columns = _of_columns(table.column_names, table.column, table.field)
        return minding_categories(columns, table.schema, partial(categories_in, table))
    raise DataError(
        "The data must be a path, a bvcr.Source, a polars, pandas or Arrow table, or a dict of columns; "
        f"not a {type(data).__module__}.{type(data).__name__}."
    )


def _of_columns(
    names: Sequence[Any], column_at: Callable[[int], Any], field_at: Callable[[int], Any] | None = None
) -> RawTable:
    def select(positions: Positions) -> Stored:
        columns: dict[Wanted, pl.Series] = {}
        mixed = set()
        for each, position in positions.items():
            values = column_at(position)
            if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
                raise DataError(f"Column {each.column!r} must be a list or an array with one value a row.")
            series = _through_arrow(values, each, field_at(position)) if field_at else _series(values, each)
            if series is None:
                series = pl.Series([None if _is_missing(value) else label_text(value) for value in values])
                mixed.add(each)
            columns[each] = series
        lengths = {len(series): each.column for each, series in columns.items()}
        if len(lengths) > 1:
            sizes = ", ".join(f"{column!r} has {length:,}" for length, column in lengths.items())
            raise DataError(f"The columns differ in length: {sizes}.")
        return Stored(
            pl.LazyFrame({each.key: series for each, series in columns.items()}),
            frozenset(mixed),
            in_memory=True,
        )

    return RawTable([str(name) for name in names], select)


def _series(values: Any, each: Wanted) -> pl.Series | None:
    """One column, without a copy where it is numeric; None if its values are of mixed types."""
    if isinstance(values, pl.Series):
        return values
    dtype = getattr(values, "dtype", None)
    if hasattr(dtype, "categories"):
        categorical = getattr(values, "array", values)
        return levels_of(list(categorical.categories)).gather(pl.Series(categorical.codes).replace(-1, None))
    if isinstance(values, np.ndarray) and (values.dtype == object or hasattr(values, "mask")):
        values = values.tolist()
    elif isinstance(dtype, np.dtype) and dtype.kind in "iufbUmM":
        array = np.asarray(getattr(values, "values", values))
        return pl.Series(array.astype(_nearest_in_polars(dtype), copy=False))
    if isinstance(values, list | tuple | range):
        kinds = set(map(type, values)) - {type(None)}
        if kinds <= {int, float} or kinds in ({str}, {bool}, {date}):
            with suppress(OverflowError, TypeError):  # integers too long for any type are read as text
                return pl.Series(values, dtype=pl.Float64 if float in kinds else None)
    return _through_arrow(values, each)


def _nearest_in_polars(dtype: np.dtype) -> np.dtype:
    if dtype.kind == "f" and dtype.itemsize > 8:
        return np.dtype(np.float64)
    if dtype.kind in "mM" and (unit := np.datetime_data(dtype)[0]) not in ("ms", "us", "ns"):
        if dtype.kind == "M" and unit in ("Y", "M", "W", "D"):
            return np.dtype("M8[D]")
        return np.dtype(f"{dtype.kind}8[ms]")
    return dtype.newbyteorder("=")


def _through_arrow(values: Any, each: Wanted, field: Any = None) -> pl.Series | None:
    """The general way, which is slower to start because pyarrow imports pandas if it can."""
    import pyarrow as pa

    from bvcr.reading.arrow_types import from_arrow

    if isinstance(values, pa.Array | pa.ChunkedArray):
        return from_arrow(values, each, field)
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        return None
    objects = getattr(values, "dtype", object) == np.dtype(object)
    if objects and pa.types.is_temporal(array.type) and _mixes_clocks(values):
        return None
    return from_arrow(array, each)


def _mixes_clocks(values: Any) -> bool:
    """Whether dates and datetimes, or several zones, are mixed. pyarrow makes all like the first."""
    moments = (value for value in values if isinstance(value, date) and value == value)  # NaT is not itself
    return len({str(value.tzinfo) if isinstance(value, datetime) else "date" for value in moments}) > 1


def _is_missing(value: Any) -> bool:
    if isinstance(value, float):
        return bool(np.isnan(value))
    return value is None or type(value).__name__ in ("NAType", "NaTType")
