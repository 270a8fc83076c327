"""`bvcr.format_table`: a table as the text of a manuscript."""

import re

import polars as pl

from bvcr.errors import ModelError
from bvcr.model.arguments import one_of
from bvcr.results.latex import compilable
from bvcr.results.text import printable

FORMATS = {"markdown": "pipe", "latex": "latex_booktabs", "html": "html"}  # with tabulate's name for each
_MARKDOWN_SIGNS = re.compile(r"[\\`*_\[\]<>|&$~]")  # tabulate escapes for the other two formats itself


def format_table(table: pl.DataFrame, format: str = "markdown") -> str:
    """The table of `describe` or `Fit.table`, or any other, as "markdown", "latex" or "html"."""
    from tabulate import tabulate

    one_of(format, "table format", tuple(FORMATS))
    if not isinstance(table, pl.DataFrame):
        raise ModelError(f"format_table takes a polars DataFrame, not {type(table).__name__}.")
    lines = [table.columns, *printed_rows(table)]
    if format == "markdown":
        lines = [[_MARKDOWN_SIGNS.sub(r"\\\g<0>", cell) for cell in line] for line in lines]
    head, *rows = [list(map(printable, line)) for line in lines]
    text = str(tabulate(rows, head, FORMATS[format], disable_numparse=True))
    return compilable(text) if format == "latex" else text


def printed_rows(table: pl.DataFrame) -> list[list[str]]:
    """Nulls are blank. Where the second column holds levels, the first names each run of them once."""
    rows = [["" if cell is None else str(cell) for cell in row] for row in table.iter_rows()]
    if table.columns[1:2] == ["level"]:
        for row, previous in zip(rows[:0:-1], rows[-2::-1], strict=True):
            row[0] = "" if row[0] == previous[0] else row[0]
    return rows
