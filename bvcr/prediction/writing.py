"""Write a result to a Parquet file as its pieces come."""

import os
from collections.abc import Generator
from contextlib import closing
from pathlib import Path

import polars as pl

from bvcr.errors import ModelError
from bvcr.model.types import Data, PathName
from bvcr.reading import files
from bvcr.runtime.atomic import replacing

SUFFIXES = (".parquet", ".parq", ".pq")
GROUP_ROWS = 250_000  # that are converted and compressed at a time


def write_result(tables: Generator[pl.DataFrame, None, None], out: PathName, data: Data) -> pl.LazyFrame:
    """Whole or not at all. No table is asked for until `out` is known to be writable, and none of `data`'s files."""
    from pyarrow import parquet

    if not isinstance(out, str | os.PathLike) or Path(out).suffix.lower() not in SUFFIXES:
        raise ModelError(f"out must be the path of a Parquet file, such as 'risks.parquet', not {out!r}.")
    path = Path(out).expanduser().absolute()
    if path.exists() and any(map(path.samefile, files(data))):
        raise ModelError(f"{path} is an input, and would be overwritten. Choose another out.")
    with replacing(path) as draft, closing(tables), draft.open("wb") as file:
        table: pl.DataFrame | None = next(tables)
        assert table is not None
        with parquet.ParquetWriter(
            file, table.head(0).to_arrow().schema, compression="zstd", use_dictionary=["cause", "time"]
        ) as writer:
            while table is not None:
                for rows in table.iter_slices(GROUP_ROWS):
                    writer.write_table(rows.to_arrow())
                table = next(tables, None)
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)
