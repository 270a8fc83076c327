"""Give a task the fit. A Dask worker gets only those lines of the baselines that its piece needs."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from bvcr.backends.pieces import PiecedTable
from bvcr.estimation.record import FitRecord
from bvcr.likelihood.baseline import Baseline
from bvcr.prediction.baseline import kept_baselines, lines_of, release_pages

Lines = list[dict[str, Any]] | None  # for each cause, the arrays of `Baseline`; None if the fit has them all


def lend(
    pieces: PiecedTable, fitted: FitRecord, strata: Callable[[], Sequence[np.ndarray]], means: bool
) -> list[tuple[Any, Any]]:
    """For each piece, the arguments of `borrowed`. `strata` gives the codes that each needs."""
    if not pieces.is_remote:
        return [(fitted, None)] * pieces.count
    baselines, shared, own = kept_baselines(fitted), {}, []
    bare = pieces.share(borrowed(fitted, [_lines(each, np.empty(0, dtype=int), True) for each in baselines]))
    means = means or any(
        each.estimate.aliased.size or each.estimate.infinite.size for each in fitted.causes
    )  # they show what is undetermined
    for codes in strata():
        if (key := codes.tobytes()) not in shared:
            shared[key] = pieces.share([_lines(each, codes, means) for each in baselines])
        own.append((bare, shared[key]))
    return own


def borrowed(fitted: FitRecord, lines: Lines) -> FitRecord:
    if lines is None:
        return fitted
    triples = zip(fitted.causes, kept_baselines(fitted), lines, strict=True)
    return replace(
        fitted, causes=tuple(replace(each, baseline=replace(old, **new)) for each, old, new in triples)
    )


def without_baselines(fitted: FitRecord) -> FitRecord:
    return replace(fitted, causes=tuple(replace(each, baseline=None) for each in fitted.causes))


def _lines(baseline: Baseline, strata: np.ndarray, means: bool) -> dict[str, Any]:
    kept = lines_of(baseline, strata)
    arrays = {
        each.name: getattr(baseline, each.name) for each in fields(baseline) if means or each.name != "means"
    }
    lines = {name: array[kept] for name, array in arrays.items() if isinstance(array, np.ndarray)}
    release_pages(baseline)
    return lines
