"""The usual way to fit varying effects: the peer gets a row for each row at risk at each event time."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import psutil
from scipy.interpolate import BSpline
from survival import regression

import bvcr
from benchmarks import peer
from benchmarks.case import Case
from benchmarks.measure import GIGABYTE

BLOCK_ROWS = 100_000
PEER_COPIES = 4  # of the expanded design, at the peer's peak


@dataclass(frozen=True)
class Answer:
    loglik: float
    params: np.ndarray
    se: np.ndarray
    expanded_rows: int


def with_stated_knots(case: Case) -> Case:
    """The case with its knots spelt out, so that both sides fit the same basis."""
    table, model = case.table, case.model
    event_times = table.filter(pl.col(model.event) != model.censored)[model.time].unique()
    case = case.changed(time_spline=_quantile_spline(event_times))
    if model.modifier:
        case = case.changed(modifier_spline=_quantile_spline(table[model.modifier]))
    return case


def _quantile_spline(values: pl.Series) -> bvcr.Spline:
    points = values.sort().gather(np.linspace(0, len(values) - 1, 5).astype(int)).to_list()
    return bvcr.Spline(knots=points[1:-1], bounds=(points[0], points[-1]))


def _basis(spline: bvcr.Spline, values: pl.Series) -> np.ndarray:
    low, high = pl.Series(spline.bounds).to_physical()
    knots = np.r_[
        [low] * (spline.degree + 1), pl.Series(spline.knots).to_physical(), [high] * (spline.degree + 1)
    ]
    return BSpline.design_matrix(
        values.to_physical().cast(pl.Float64).to_numpy(), knots, spline.degree
    ).toarray()


def _risk_sets(case: Case) -> pl.DataFrame:
    """Columns row, at (an event time of its stratum), risk_set and status. No entry times."""
    rows = pl.DataFrame({"strata": np.zeros(case.table.height), **peer.outcome(case)}).with_row_index("row")
    times = rows.filter(status=1).select("strata", at="time").unique().sort("strata", "at")
    pairs = times.with_row_index("risk_set").join(rows, on="strata", maintain_order="left_right")
    return pairs.filter(pl.col("at") <= pl.col("time")).select(
        "row", "at", "risk_set", status=pl.col("status") * (pl.col("at") == pl.col("time"))
    )


def _design(case: Case, risk_sets: pl.DataFrame) -> np.ndarray:
    """The rows [z ⊗ B̆(x) ⊗ B(t), w]."""
    table, model = case.table, case.model
    assert model.time_spline is not None
    exposures = table.select(model.varying).to_numpy()
    if model.modifier:
        exposures = _row_products(exposures, _basis(model.modifier_spline, table[model.modifier]))
    adjusters = peer.adjusters(case).to_numpy() if model.fixed else np.empty((table.height, 0))
    design = np.empty((risk_sets.height, exposures.shape[1] * model.time_spline.size + adjusters.shape[1]))
    if (needed := PEER_COPIES * design.nbytes) > psutil.virtual_memory().available:
        raise MemoryError(f"The row expansion needs about {needed / GIGABYTE:.0f} GB of free memory.")
    for first in range(0, len(design), BLOCK_ROWS):
        block = risk_sets.slice(first, BLOCK_ROWS)
        rows = block["row"].to_numpy()
        varying = _row_products(exposures[rows], _basis(model.time_spline, block["at"]))
        design[first : first + BLOCK_ROWS] = np.hstack([varying, adjusters[rows]])
    return design


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def fit_expanded(case: Case) -> Answer:
    """Each risk set is a stratum of its own. The case must have stated knots."""
    risk_sets = _risk_sets(case)
    fit = regression.coxph_fit(
        risk_sets["at"].to_numpy(),
        risk_sets["status"].to_numpy(),
        _design(case, risk_sets),
        strata=risk_sets["risk_set"].cast(pl.Int32).to_numpy(),
        method=case.model.ties,
    )
    return Answer(fit.loglik[-1], np.array(fit.coefficients), np.sqrt(np.diag(fit.var)), risk_sets.height)
