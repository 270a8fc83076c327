"""Encode a tidy table's covariates as the slots of a design, in row-major buffers."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import polars as pl

from bvcr.data.clean import number_line
from bvcr.data.design import Design, Term
from bvcr.data.labels import find_label
from bvcr.data.roles import Role, Wanted
from bvcr.errors import DataError, listing
from bvcr.runtime.compiled import kernel
from bvcr.runtime.threads import Mapper

CHUNK_ROWS = 32_768

Entry = tuple[np.ndarray | int, np.ndarray]  # for every row: a slot, and the value in it


class Sparse(NamedTuple):
    """Compressed rows: row r has values[i] in slots[i], ascending, for starts[r] <= i < starts[r + 1]."""

    starts: np.ndarray  # uint64
    slots: np.ndarray  # uint16
    values: np.ndarray


class Covariates(NamedTuple):
    dense: np.ndarray  # (rows, design.dense_slots): the first part of w
    sparse: Sparse  # the rest of w
    exposures: Sparse  # a; a row that has none has the same risk at all times

    def between(self, rows: slice) -> "Covariates":
        """A view of consecutive rows."""
        parts = (part._replace(starts=part.starts[rows.start : rows.stop + 1]) for part in self[1:])
        return Covariates(self.dense[rows], *parts)

    def toarray(self, slots: int) -> np.ndarray:
        """Every row's v: (rows, slots)."""
        array = np.zeros((len(self.dense), slots))
        array[:, : self.dense.shape[1]] = self.dense
        for part in (self.sparse, self.exposures):
            rows = np.repeat(np.arange(len(array)), np.diff(part.starts).astype(np.int64))
            entries = slice(part.starts[0], part.starts[-1])
            array[rows, part.slots[entries]] = part.values[entries]
        return array


def encode(
    design: Design, frame: pl.DataFrame, order: np.ndarray | None = None, run: Mapper = map
) -> Covariates:
    """Encode complete rows, so that row i of the result is row order[i] of the table.

    Chunks are read in the table's own order and then put in place, which costs one cache miss a row
    and not one a value. A modifier beyond its bounds is taken at the bound: check new data first.
    """
    rows = frame.height
    place = np.arange(rows)
    if order is not None:
        place[order] = place.copy()
    columns = _read_columns(design, frame)
    chunks = [slice(start, min(start + CHUNK_ROWS, rows)) for start in range(0, rows, CHUNK_ROWS)]
    dense_terms = [term for term in design.terms if term.dense]
    dense = np.empty((rows, design.dense_slots))

    def fill_dense(chunk: slice) -> None:
        block = np.zeros((design.dense_slots, chunk.stop - chunk.start))
        for slot, term in enumerate(dense_terms):
            block[slot] = _values(term, columns, chunk)
        _place_dense(block, place[chunk], dense)

    def gather_sparse(terms: list[Term]) -> Sparse:
        def compress(chunk: slice) -> Sparse:
            return _compress(list(_entries(design, terms, columns, chunk)), chunk.stop - chunk.start)

        return _assemble(list(run(compress, chunks)), [place[chunk] for chunk in chunks], run)

    list(run(fill_dense, chunks))
    sparse = gather_sparse([term for term in design.terms if not term.dense and not term.time_basis])
    return Covariates(dense, sparse, gather_sparse([term for term in design.terms if term.time_basis]))


def _read_columns(design: Design, frame: pl.DataFrame) -> dict[str, np.ndarray]:
    """By key: numbers, level codes and the modifiers' positions."""
    columns = {}
    for term in design.terms:
        if term.key and term.key not in columns:
            columns[term.key] = _read_values(term, frame[term.key], design.levels.get(term.key))
        if term.modifier and (key := Wanted(term.modifier, Role.AXIS).key) not in columns:
            dtype = frame[key].dtype
            if dtype.is_temporal() != term.dated:
                raise DataError(
                    f"{term.modifier!r} must hold {'dates' if term.dated else 'numbers'}, as fitted."
                )
            columns[key] = frame.select(number_line(key, dtype)).to_series().to_numpy()
    return columns


def _read_values(term: Term, column: pl.Series, levels: tuple[object, ...] | None) -> np.ndarray:
    if levels is None:
        if not (column.dtype.is_numeric() or column.dtype == pl.Boolean):
            raise DataError(f"{term.column!r} was numeric in the fitted data, but holds {column[0]!r} here.")
        return column.to_numpy()
    found = column.unique().to_list()
    position = {level: code for code, level in enumerate(levels)}
    codes = [
        position[value] if value in position else position.get(find_label(value, levels)) for value in found
    ]
    if unseen := [value for value, code in zip(found, codes, strict=True) if code is None]:
        raise DataError(
            f"{term.column!r} has levels that were not fitted: {listing(unseen)}. It had {listing(levels)}."
        )
    return column.replace_strict(found, codes, return_dtype=pl.Int32).to_numpy()


def _values(term: Term, columns: dict[str, np.ndarray], chunk: slice) -> np.ndarray:
    if term.key is None:
        return np.ones(chunk.stop - chunk.start)
    values = columns[term.key][chunk]
    return np.subtract(values, term.centre, dtype=float) if term.centre else values


def _entries(
    design: Design, terms: list[Term], columns: dict[str, np.ndarray], chunk: slice
) -> Iterator[Entry]:
    """The terms' entries, in ascending order of slot. One column's levels share theirs."""
    for _, (term, *_) in groupby(terms, key=lambda term: (term.kind, term.column)):
        slot: np.ndarray | int = design.first_slot[term.name]
        values = _values(term, columns, chunk)
        if term.level is not None:
            slot, values = slot + (values - 1) * term.shape[0], values > 0
        if not term.modifier or not term.modifier_basis:
            yield slot, values
            continue
        exposed = np.flatnonzero(values)
        modifier = columns[Wanted(term.modifier, Role.AXIS).key][chunk]
        function = np.zeros(len(values), dtype=np.int64)
        function[exposed], basis = term.modifier_basis.local(modifier[exposed])
        for shift, factor in enumerate(basis, start=-term.omitted):
            product = np.zeros(len(values))
            product[exposed] = values[exposed] * factor
            yield slot + function + shift, product * (function + shift >= 0) if shift < 0 else product


def _compress(entries: list[Entry], rows: int) -> Sparse:
    """Drop the zeros, and turn entries for every row into rows of entries."""
    counts = np.zeros(rows, dtype=np.uint16)
    kept = []
    for slot, values in entries:
        nonzero = values != 0
        counts += nonzero
        at = np.flatnonzero(nonzero)
        slots = (
            np.full(len(at), slot, dtype=np.uint16) if isinstance(slot, int) else slot[at].astype(np.uint16)
        )
        kept.append((at, slots, values[at].astype(float)))
    result = _allocate(counts)
    ends = result.starts[:-1].copy()
    for at, slots, values in kept:
        _append(at, slots, values, ends, result)
    return result


def _allocate(counts: np.ndarray) -> Sparse:
    starts = np.zeros(len(counts) + 1, dtype=np.uint64)
    np.cumsum(counts, dtype=np.uint64, out=starts[1:])
    return Sparse(starts, np.empty(starts[-1], dtype=np.uint16), np.empty(starts[-1]))


def _assemble(chunks: list[Sparse], places: list[np.ndarray], run: Mapper) -> Sparse:
    counts = np.empty(sum(map(len, places)), dtype=np.uint16)
    for chunk, place in zip(chunks, places, strict=True):
        counts[place] = np.diff(chunk.starts)
    result = _allocate(counts)
    list(run(lambda pair: _place_sparse(*pair, result), zip(chunks, places, strict=True)))
    return result


@kernel
def _append(rows: np.ndarray, slots: np.ndarray, values: np.ndarray, ends: np.ndarray, out: Sparse) -> None:
    for i, row in enumerate(rows):
        out.slots[ends[row]] = slots[i]
        out.values[ends[row]] = values[i]
        ends[row] += 1


@kernel
def _place_sparse(chunk: Sparse, place: np.ndarray, out: Sparse) -> None:
    for row, target in enumerate(place):
        source, start = chunk.starts[row], out.starts[target]
        for i in range(chunk.starts[row + 1] - source):
            out.slots[start + i] = chunk.slots[source + i]
            out.values[start + i] = chunk.values[source + i]


@kernel
def _place_dense(block: np.ndarray, place: np.ndarray, out: np.ndarray) -> None:
    for row, target in enumerate(place):
        for slot in range(len(block)):
            out[target, slot] = block[slot, row]
