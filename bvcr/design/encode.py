"""Encode a tidy table's covariates as the slots of a design, in row-major buffers."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import groupby, takewhile

import numpy as np
import polars as pl

from bvcr.cohort.days import number_line
from bvcr.cohort.grouping import factorize
from bvcr.design.design import Design
from bvcr.design.terms import Term
from bvcr.errors import DataError
from bvcr.kernels.covariates import BITS, Covariates, Sparse
from bvcr.kernels.padding import padded
from bvcr.kernels.placing import Placed, append_entries, count_entries, place_rows
from bvcr.reading.roles import Role, Wanted
from bvcr.runtime.threads import Mapper

CHUNK_ROWS = 65_536

Arrays = dict[str, np.ndarray]  # by key: numbers, level codes and the modifiers' positions


def encode(
    design: Design,
    frame: pl.DataFrame,
    order: np.ndarray | None = None,
    run: Mapper = map,
    constants: Covariates | None = None,
) -> Covariates:
    """Encode complete rows, so that row i of the result is row order[i] of the table.

    Chunks are read in the table's own order and then put in place, which costs one cache miss a row
    and not one a value. A modifier beyond its bounds is taken at the bound: check new data first.
    `constants` are these rows under a design with the same `constant_encoding`; then only the exposures are new.
    """
    rows = frame.height
    place = np.arange(rows)
    if order is not None:
        place[order] = place.copy()
    varying: list[Term] = [term for term in design.terms if term.time_basis]
    columns = read_arrays(design, varying if constants else design.terms, frame, run)
    chunks = [slice(start, min(start + CHUNK_ROWS, rows)) for start in range(0, rows, CHUNK_ROWS)]

    def gather_sparse(terms: list[Term]) -> Sparse:
        entries = run(
            lambda chunk: list(_entries(design, terms, columns, chunk, place[chunk])), chunks if terms else []
        )
        return _compress(list(entries), rows, run)

    if constants:
        return constants._replace(exposures=gather_sparse(varying))
    dense_terms = [term for term in design.terms_by_slot if term.dense]
    flag_terms = list(takewhile(lambda term: _is_binary(term, columns), design.flag_terms))
    dense = np.empty((rows, design.dense_slots))
    flags = np.empty((rows, padded(len(flag_terms), BITS) // BITS), dtype=np.uint8)

    def fill_fixed_widths(chunk: slice) -> None:
        numbers, bits = (
            np.zeros((out.shape[1], chunk.stop - chunk.start), out.dtype) for out in (dense, flags)
        )
        for slot, term in enumerate(dense_terms):
            numbers[slot] = _values(term, columns, chunk)
        for position, term in enumerate(flag_terms):
            values = _values(term, columns, chunk)
            present = values != 0 if term.level is None else values == design.level_code(term)
            bits[position // BITS] += present.view(np.uint8) * np.uint8(1 << position % BITS)
        place_rows(numbers, place[chunk], dense)
        place_rows(bits, place[chunk], flags)

    list(run(fill_fixed_widths, chunks))
    stored = {term.name for term in dense_terms + flag_terms}
    sparse = gather_sparse(
        [term for term in design.terms_by_slot if term.name not in stored and not term.time_basis]
    )
    return Covariates(dense, flags, sparse, gather_sparse(varying))


def keys_of(terms: Sequence[Term]) -> list[str]:
    """The columns that `read_arrays` needs."""
    modifiers = (Wanted(term.modifier, Role.AXIS).key for term in terms if term.modifier)
    return list(dict.fromkeys([*(key for term in terms for key, _ in term.multiplied), *modifiers]))


def read_arrays(design: Design, terms: Sequence[Term], frame: pl.DataFrame, run: Mapper) -> Arrays:
    """The columns of these terms, in the table's order."""
    keys = list(dict.fromkeys(key for term in terms for key, _ in term.multiplied))
    read = run(lambda key: _read_values(frame[key], design.levels.get(key)), keys)
    columns = dict(zip(keys, read, strict=True))
    products = [term for term in terms if len(term.multiplied) > 1]
    found = run(lambda term: _product(design, term, columns), products)
    columns |= {str(term.key): values for term, values in zip(products, found, strict=True)}
    for term in terms:
        if term.modifier and (key := Wanted(term.modifier, Role.AXIS).key) not in columns:
            dtype = frame[key].dtype
            if dtype.is_temporal() != term.dated:
                raise DataError(
                    f"{term.modifier!r} must hold {'dates' if term.dated else 'numbers'}, as fitted."
                )
            columns[key] = frame.select(number_line(key, dtype)).to_series().to_numpy()
    return columns


def _product(design: Design, term: Term, columns: Arrays) -> np.ndarray:
    """Booleans, if all its factors are."""
    factors = []
    for key, level in term.multiplied:
        code = design.levels[key].index(level) if key in design.levels else level
        factors.append(columns[key] if level is None else columns[key] == code)
    dtype = bool if all(each.dtype == bool for each in factors) else float
    return reduce(partial(np.multiply, dtype=dtype), factors)


def _read_values(column: pl.Series, levels: tuple[object, ...] | None) -> np.ndarray:
    """Numbers as they are, and levels as their codes."""
    if levels is None:
        return column.to_numpy()
    distinct, index = factorize(column.to_frame())
    code = {level: position for position, level in enumerate(levels)}
    return np.array([code[value] for value in distinct.to_series()], dtype=np.int16).take(index)


def _is_binary(term: Term, columns: Arrays) -> bool:
    values = columns[str(term.key)]
    if term.level is not None or values.dtype == bool:
        return True
    return bool(
        values.view(np.uint8).max(initial=0) <= 1
        if values.itemsize == 1
        else ((values == 0) | (values == 1)).all()
    )


def _values(term: Term, columns: Arrays, chunk: slice) -> np.ndarray:
    if term.key is None:
        return np.ones(chunk.stop - chunk.start)
    values = columns[term.key][chunk]
    return np.subtract(values, term.centre, dtype=float) if term.centre else values


def _entries(
    design: Design, terms: list[Term], columns: Arrays, chunk: slice, place: np.ndarray
) -> Iterator[Placed]:
    """The terms' values that are not zero, in ascending order of slot. One column's levels come together."""
    for _, (term, *others) in groupby(terms, key=lambda term: (type(term), term.column, term.key)):
        least = design.first_slot[term.name]
        for at, position, values in _nonzero(design, [term, *others], columns, chunk):
            first, values = np.full(len(at), least) + position * term.shape[0], values[None]
            if term.modifier and term.modifier_basis:
                along = columns[Wanted(term.modifier, Role.AXIS).key][chunk][at]
                shift, basis = term.modifier_basis.local(along)
                first, values = first + shift - term.omitted, values * basis
            yield Placed(place[at], first, values, least)


def _nonzero(
    design: Design, terms: list[Term], columns: Arrays, chunk: slice
) -> Iterator[tuple[np.ndarray, np.ndarray | int, np.ndarray]]:
    """Of one column: rows, the position among `terms` of each one's term, and its value. A row's terms ascend."""
    if terms[0].level is None:
        values = _values(terms[0], columns, chunk)
        yield (at := np.flatnonzero(values != 0)), 0, values[at].astype(float)
        return
    codes = columns[str(terms[0].key)][chunk]

    def own(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return (at := np.flatnonzero(chosen)), codes[at].astype(int) - 1, np.ones(len(at))

    if centred := next((design.level_code(term) for term in terms if term.centre), 0):
        yield own((codes > 0) & (codes < centred))
        yield (at := np.flatnonzero(codes != centred)), centred - 1, np.full(len(at), -1.0)
    yield own(codes > centred)


def _compress(chunks: list[list[Placed]], rows: int, run: Mapper) -> Sparse:
    """No two chunks share a row, so threads may write them side by side."""
    starts = np.zeros(rows + 2, dtype=np.uint64)
    list(run(lambda chunk: [count_entries(entries, starts[2:]) for entries in chunk], chunks))
    if chunks:
        np.cumsum(starts, out=starts)
    # Each row's start stands one place late, where `append_entries` advances it to the start of the next row.
    result = Sparse(starts[:-1], np.empty(starts[-1], dtype=np.uint16), np.empty(starts[-1]))
    list(run(lambda chunk: [append_entries(entries, starts[1:], result) for entries in chunk], chunks))
    return result
