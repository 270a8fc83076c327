"""The baseline hazards as a table."""

import mmap

import numpy as np
import polars as pl

from bvcr.errors import ModelError, warn
from bvcr.estimation.record import FitRecord
from bvcr.likelihood.baseline import Baseline
from bvcr.model.types import Label
from bvcr.notes import Count, Note
from bvcr.prediction.cautions import warn_of_estimates
from bvcr.prediction.identity import stratum_labels
from bvcr.prediction.tables import cause_column


def kept_baselines(fitted: FitRecord) -> list[Baseline]:
    baselines = [each.baseline for each in fitted.causes if each.baseline is not None]
    if len(baselines) < len(fitted.causes):
        raise ModelError(
            "This fit was saved without its baseline hazards, which risks need. "
            "Fit it again and save it with baselines=True."
        )
    return baselines


def lines_of(baseline: Baseline, strata: np.ndarray) -> np.ndarray:
    """The entries of these sorted strata, found without reading the others."""
    codes = strata.astype(baseline.stratum.dtype)
    first = np.searchsorted(baseline.stratum, codes)
    lengths = np.searchsorted(baseline.stratum, codes, side="right") - first
    return np.arange(lengths.sum()) + np.repeat(first - (np.cumsum(lengths) - lengths), lengths)


def release_pages(baseline: Baseline) -> None:
    """Of the arrays that are mapped from files, so that what has been read does not pile up in memory."""
    for array in vars(baseline).values():
        owner = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if (
            isinstance(owner, memoryview)
            and owner.readonly
            and isinstance(owner.obj, mmap.mmap)
            and hasattr(mmap, "MADV_DONTNEED")
        ):
            owner.obj.madvise(mmap.MADV_DONTNEED)


def baseline(fitted: FitRecord) -> pl.DataFrame:
    baselines, tables = kept_baselines(fitted), []
    warn_of_estimates(fitted, aliased=True)
    strata = pl.Series([None], dtype=pl.String) if fitted.strata is None else stratum_labels(fitted.strata)
    for position, (each, kept) in enumerate(zip(fitted.causes, baselines, strict=True)):
        design = each.estimate.design
        times, index = np.unique(kept.time, return_inverse=True)
        at_zero = design.slot_effects(each.estimate.params, times) @ design.origin()
        with np.errstate(over="ignore"):
            hazard = np.exp(kept.log_hazard + at_zero[index])
        cause = cause_column(fitted, np.full(len(hazard), position))
        table = pl.DataFrame({"cause": cause, "stratum": kept.stratum, "time": kept.time, "hazard": hazard})
        table = table.with_columns(
            stratum=strata.gather(kept.stratum), cumulative_hazard=pl.col("hazard").cum_sum().over("stratum")
        )
        tables.append(_within_floats(table, each.cause))
    return pl.concat(tables)


def _within_floats(table: pl.DataFrame, cause: Label) -> pl.DataFrame:
    """With null for the values that have overflowed or underflowed."""
    values, floats = pl.col("hazard", "cumulative_hazard"), np.finfo(float)
    table = table.with_columns(pl.when(values.is_between(floats.tiny, floats.max)).then(values).name.keep())
    if lost := table.select(pl.any_horizontal(values.is_null()).sum()).item():
        text = (
            " is too small or too large for a float, and is left blank: covariates or an offset of zero lie far "
            "outside the data. Centre such a column, as in I(year - 2020), or use predict, which is not affected."
        )
        warn(
            [
                Note.of(
                    "The baseline hazard at ", Count(lost, "event time"), text, code="baseline-overflow"
                ).about(cause)
            ]
        )
    return table
