"""Warn where a pandas Categorical, once it is stored as Arrow or Parquet, is read as another covariate."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import polars as pl
import pyarrow as pa

from bvcr.notes import Note
from bvcr.reading.raw import Positions, RawTable, Stored, label_text
from bvcr.reading.roles import Role, Wanted

Categories = Callable[[str], Sequence[object]]  # of a dictionary column, by its name, in their stored order


def minding_categories(table: RawTable, schema: pa.Schema | None, categories: Categories) -> RawTable:
    if schema is None or not (names := _categoricals(schema)):
        return table

    def select(positions: Positions) -> Stored:
        stored, notes = table.select(positions), []
        for each, at in positions.items():
            if each.default_reference and (name := table.names[at]) in names:
                is_dictionary = pa.types.is_dictionary(schema.field(at).type)
                notes += _differences(stored.frame, each, categories(name) if is_dictionary else [])
        return replace(stored, notes=(*stored.notes, *notes))

    return replace(table, select=select)


def categories_in(table: pa.Table, name: str) -> list[object]:
    return [label for chunk in table[name].chunks for label in chunk.dictionary.to_pylist()]


def _categoricals(schema: pa.Schema) -> set[str]:
    with suppress(ValueError, TypeError, LookupError):  # any program may write anything there
        columns = schema.pandas_metadata["columns"]
        return {each["field_name"] for each in columns if each["pandas_type"] == "categorical"}
    return set()


def _differences(frame: pl.LazyFrame, each: Wanted, categories: Sequence[object]) -> list[Note]:
    dtype, name = frame.collect_schema()[each.key], each.column
    if each.role is Role.COVARIATE and dtype.is_numeric():
        text = (
            f"Column {name!r} was a pandas Categorical, but is stored as numbers, and so gets one slope. For "
            f"categories, write factor({name}), or use Model(categorical=[{name!r}]) or --categorical {name}."
        )
        return [Note.of(text, code="stored-categorical")]
    if isinstance(dtype, pl.Enum) or not categories:
        return []
    values = (
        frame.select(pl.col(each.key).drop_nulls().unique().sort()).collect(engine="streaming").to_series()
    )
    present = dict.fromkeys(label for label in map(label_text, values) if label.strip())
    first, least = (
        next(filter(present.__contains__, map(label_text, categories)), None),
        next(iter(present), None),
    )
    if first in (None, least):
        return []
    text = (
        f"Column {name!r} was an unordered pandas Categorical. As stored, its reference level is the first in sorted "
        f"order, {least!r}; in pandas it is {first!r}. Choose one with reference={{{name!r}: {first!r}}} or "
        "--reference, or store the column with ordered=True."
    )
    return [Note.of(text, code="stored-categorical")]
