"""Quick passes over columns, by their 64-bit hashes. Grouping and joining text in polars is slower.

Equal hashes are taken for equal values: a million distinct ones have a chance of 3e-8 of a collision.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from bvcr.runtime.compiled import kernel, step


def factorize(keys: pl.DataFrame) -> tuple[pl.DataFrame, np.ndarray]:
    """The distinct rows, in order of appearance, and each row's position among them."""
    hashes = keys.to_series().hash() if keys.width == 1 else keys.hash_rows()
    first, index = number_distinct(hashes.to_numpy(writable=True))
    return keys[first], index


def number_distinct(hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct hash first occurs, and each hash's position among those."""
    index, first = np.empty((2, len(hashes)), dtype=np.uint32)
    table = np.zeros(2 ** (len(hashes).bit_length() + 1), dtype=np.uint32)
    return first[: _number(hashes, table, first, index)], index


@kernel
def _number(hashes: np.ndarray, table: np.ndarray, first: np.ndarray, index: np.ndarray) -> int:
    """An open hash table holds 1 + the number of each value seen. Returns how many there are."""
    count, mask = 0, np.uint64(len(table) - 1)
    for row, key in enumerate(hashes):
        at = (key ^ key >> np.uint64(32)) & mask
        while table[at] and hashes[first[table[at] - 1]] != key:
            at = (at + np.uint64(1)) & mask
        if not table[at]:
            first[count] = row
            table[at] = count = count + 1
        index[row] = table[at] - 1
    return count


def positions(keys: pl.DataFrame, table: pl.DataFrame) -> pl.Series:
    """Where each row of `keys` stands in a table of distinct rows; null if it is not there."""
    found, index = factorize(keys)
    if found.schema != table.schema:
        found, table = found.cast(pl.String), table.cast(pl.String)
    numbered = table.with_row_index(":position")
    return found.join(numbered, on=table.columns, how="left", maintain_order="left")[":position"].gather(
        index
    )


def scramble(keys: np.ndarray) -> np.ndarray:
    """The SplitMix64 finalizer."""
    keys = (keys ^ keys >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ keys >> 27) * np.uint64(0x94D049BB133111EB)
    return keys ^ keys >> 31


def digest(columns: Sequence[pl.Series]) -> int:
    """The sum, modulo 2⁶⁴, of a hash of each row. So it ignores the rows' order, and adds over chunks."""
    wide, narrow = np.zeros(len(columns[0]), dtype=np.uint64), np.zeros(len(columns[0]), dtype=np.uint32)
    for column in columns:
        if column.dtype in (pl.Boolean, pl.Int8, pl.UInt8, pl.Int16):
            narrow *= np.uint32(0x9E3779B1)
            narrow += column.to_numpy().astype(np.uint32)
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
    _hash_text(starts, np.frombuffer(characters, dtype=np.uint8), hashes)
    return hashes


@step
def mix(state: np.uint64, value: int | np.uint64) -> np.uint64:
    state = (state ^ np.uint64(value)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9)
    return state ^ state >> np.uint64(29)


@kernel
def _hash_text(starts: np.ndarray, characters: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        state = np.uint64(0xCBF29CE484222325)
        for i in range(starts[row], starts[row + 1]):
            state = mix(state, characters[i])
        out[row] = state
