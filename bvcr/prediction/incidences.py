"""The incidences alone, for results that are computed from them."""

import numpy as np
import polars as pl

from bvcr.errors import warn
from bvcr.estimation.record import FitRecord
from bvcr.prediction.curves import UNDETERMINED
from bvcr.prediction.doubts import DoubtedCurves, Doubts, DoubtTally
from bvcr.prediction.frail_curves import curves_of
from bvcr.prediction.population import Given, Population
from bvcr.prediction.subdistribution import apart, warn_if_over_one
from bvcr.runtime.threads import Mapper


def incidences(
    fitted: FitRecord,
    frame: pl.DataFrame,
    times: np.ndarray,
    run: Mapper,
    *,
    given: Given = None,
    path: bool = False,
) -> np.ndarray:
    """(curves, times, causes) for a tidy table's complete rows, at sorted times; NaN where undetermined.

    The curves are the rows in order, or with `path` the ids in the order of their first appearance.
    """
    doubts = Doubts(fitted, times[-1])
    found, counts = zip(
        *(_incidences(each, frame, times, run, given, path, doubts) for each in apart(fitted)), strict=True
    )
    doubts.warn_of_average(np.max(counts, axis=0), "They are used as the fit gives them, and may be far off.")
    risks = found[0] if len(found) == 1 else np.concatenate(found, axis=2)
    warn_if_over_one(fitted, risks.sum(axis=2))
    return risks


def _incidences(
    fitted: FitRecord,
    frame: pl.DataFrame,
    times: np.ndarray,
    run: Mapper,
    given: Given,
    path: bool,
    doubts: Doubts,
) -> tuple[np.ndarray, np.ndarray]:
    """With `DoubtTally.most_curves`."""
    population = Population(fitted, frame, run, given, path)
    curves = curves_of(fitted, population.stratum, times, run, given)
    risks = np.empty((len(population), len(times), curves.causes))

    finder, weight = DoubtedCurves(doubts, population, frame), population.weight.sum()

    def fill(chunk: slice) -> DoubtTally:
        rows = curves.rows(population, chunk, times)
        risks[population.curve[chunk]], hazard = curves.values(rows)
        return finder.tally(curves, chunk, rows, hazard, weight)

    tally = sum(
        run(fill, curves.chunks(population, len(times) * curves.causes)),
        doubts.none(len(times), curves.causes),
    )
    if np.isnan(risks).any():
        warn([UNDETERMINED])
    return risks, tally.most_curves
