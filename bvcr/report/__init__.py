"""A fit as HTML: the one-file report, and the tables that a notebook shows."""

from os import PathLike

import polars as pl

from bvcr.estimation.record import FitRecord
from bvcr.model.types import Data, Points
from bvcr.report import sections
from bvcr.results.findings import LEVEL
from bvcr.results.masking import mask_fit
from bvcr.results.tables import coefficients, tests
from bvcr.runtime.atomic import replacing


def write_report(
    fitted: FitRecord,
    path: str | PathLike[str],
    min_cell: int | None,
    data: "Data | None" = None,
    by: str | None = None,
    threads: int | None = None,
    placebo: pl.DataFrame | None = None,
    times: "Points | None" = None,
) -> None:
    from bvcr.report.page import page  # which imports the kernels of prediction

    with replacing(path) as draft:
        draft.write_text(page(fitted, min_cell, data, by, threads, placebo, times), encoding="utf-8")


def notebook_html(fitted: FitRecord) -> str:
    masked = mask_fit(fitted, None)
    parts = [
        sections.warning_list(fitted, masked),
        sections.statistics_table(fitted, masked.statistics),
        sections.tests_table(fitted, tests(fitted, None)),
        sections.coefficients_table(fitted, coefficients(fitted, LEVEL)),
    ]
    return f"<div>{''.join(parts)}</div>"
