"""Quick passes over columns, by their 64-bit hashes. Grouping and joining text in polars is slower.

Equal hashes are taken for equal values: a million distinct ones have a chance of 3e-8 of a collision.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from bvcr.kernels.hashing import hash_text, number_distinct, scramble


def factorize(keys: pl.DataFrame) -> tuple[pl.DataFrame, np.ndarray]:
    """The distinct rows, in order of appearance, and each row's position among them."""
    hashes = keys.to_series().hash() if keys.width == 1 else keys.hash_rows()
    first, index = number_distinct(hashes.to_numpy(writable=True))
    return keys[first], index


def positions(keys: pl.DataFrame, table: pl.DataFrame) -> pl.Series:
    """Where each row of `keys` stands in a table of distinct rows; null if it is not there."""
    found, index = factorize(keys)
    numbered = table.with_row_index(":position")
    return found.join(numbered, on=table.columns, how="left", maintain_order="left")[":position"].gather(
        index
    )


def digest(columns: Sequence[pl.Series]) -> int:
    """The sum, modulo 2⁶⁴, of a hash of each row. So it ignores the rows' order, and adds over chunks."""
    wide, narrow = np.zeros(len(columns[0]), dtype=np.uint64), np.zeros(len(columns[0]), dtype=np.uint32)
    for column in columns:
        if column.dtype in (pl.Boolean, pl.Int8, pl.UInt8, pl.Int16):
            narrow *= np.uint32(0x9E3779B1)
            narrow += (
                (column.fill_null(strategy="zero") if column.has_nulls() else column)
                .to_numpy()
                .astype(np.uint32)
            )
        else:
            wide ^= wide >> 32
            wide *= np.uint64(0x9E3779B97F4A7C15)
            wide += _words(column)
    return int(scramble(scramble(wide) + narrow).sum())


def _words(column: pl.Series) -> np.ndarray:
    if column.dtype == pl.Float64:
        return column.to_numpy().view(np.uint64)
    return column.hash().to_numpy()


def label_hashes(labels: pl.Series) -> np.ndarray:
    """A 64-bit hash of each label's text, the same in every process and every version of polars."""
    text = labels.cast(pl.String).rechunk().to_arrow(compat_level=pl.CompatLevel.oldest())
    _, offsets, characters = text.buffers()
    starts = np.frombuffer(offsets, dtype=np.int64)[text.offset : text.offset + len(labels) + 1]
    hashes = np.empty(len(labels), dtype=np.uint64)
    hash_text(starts, np.frombuffer(characters, dtype=np.uint8), hashes)
    return hashes
