"""Predicted against observed incidence, within groups of predicted risk."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from bvcr import limits
from bvcr.cohort.coding import CENSORED
from bvcr.cohort.grouping import factorize
from bvcr.errors import warn
from bvcr.estimation.diagnostics import one_cluster
from bvcr.estimation.record import FitRecord
from bvcr.inference.intervals import normal_quantile
from bvcr.model.arguments import whole_number
from bvcr.model.types import Data, Points
from bvcr.notes import Note
from bvcr.prediction.followup import following
from bvcr.prediction.observed import AalenJohansen
from bvcr.prediction.steps import require_baselines
from bvcr.prediction.tables import asked_times, cause_column, refuse_large
from bvcr.prediction.validation import Validation, read_outcomes, sparse_start_warnings
from bvcr.reading import roles

COLUMNS = {"time": float, "group": int, "rows": int} | dict.fromkeys(
    ("predicted", "observed", "lower", "upper"), float
)
ALIKE = 1e-9  # risks that differ by less than this share are one risk, which no boundary may split
Line = tuple[int, int, float, float, float, float]  # the last six of COLUMNS


def calibration(fitted: FitRecord, data: Data, times: Points, groups: int, level: float) -> pl.DataFrame:
    require_baselines(fitted, errors=False)
    normal_quantile(level)
    times, groups = asked_times(fitted, times), whole_number(groups, "groups", 1, limits.LEVELS)
    refuse_large(len(fitted.causes) * len(times) * groups, len(COLUMNS))
    frame, lines = read_outcomes(fitted, data, roles.subject_columns(fitted.model)), []
    with following(fitted, frame) as rows:
        validation = Validation(frame, rows)
        calibrator = _Calibrator(validation, groups, level)
        for time, horizon, risks in zip(
            times, validation.horizons(times), validation.risks(times), strict=True
        ):
            for position, each in enumerate(fitted.causes):
                code = fitted.outcomes.causes.index(each.cause)
                lines += [
                    (position, time, *line) for line in calibrator.lines(risks[:, position], code, horizon)
                ]
    warn(calibrator.notes)
    table = pl.DataFrame(sorted(lines), schema={"cause": int, **COLUMNS}, orient="row").fill_nan(None)
    return table.with_columns(cause_column(fitted, table["cause"].to_numpy()))


class _Calibrator:
    def __init__(self, validation: Validation, groups: int, level: float) -> None:
        self._rows, self._first, self._groups, self._level = (
            validation.histories,
            validation.first,
            groups,
            level,
        )
        self._subjects = np.unique(self._first)
        self._sampled = "cluster" in validation.frame.columns
        # The rows that are independent of all others: those of a cluster, or else those of a subject.
        self._unit = factorize(validation.frame[["cluster"]])[1] if self._sampled else self._first
        self.notes: list[Note] = []

    def lines(self, risk: np.ndarray, cause: int, horizon: float) -> Iterator[Line]:
        """Subjects whose risk is blank are left out."""
        subjects = self._subjects[~np.isnan(risk[self._subjects])]
        group = np.full(len(risk), -1)
        group[subjects] = _rank_groups(risk[subjects], self._rows.weight[subjects], self._groups)
        order = np.argsort(group[self._first], kind="stable")
        bounds = np.searchsorted(group[self._first][order], np.arange(group.max() + 2))
        for number, members in enumerate(np.split(order, bounds)[1:-1], start=1):
            firsts = members[self._first[members] == members]
            predicted = float(np.average(risk[firsts], weights=self._rows.weight[firsts]))
            yield number, len(firsts), predicted, *self._observed(members, cause, horizon)

    def _observed(self, members: np.ndarray, cause: int, horizon: float) -> tuple[float, float, float]:
        rows = self._rows.take(members)
        observed = AalenJohansen(rows)
        if not observed.reaches(horizon):
            return np.nan, np.nan, np.nan
        self.notes += sparse_start_warnings(observed, horizon)
        incidence, influence = observed.incidence(cause, horizon)
        if self._sampled and not np.ptp(self._unit[members]):
            self.notes.append(one_cluster("All rows of a group are in one cluster"))
            return incidence, np.nan, np.nan
        if 0 < incidence < 1 - ALIKE:
            variance = self._variance(members, influence)
            size = incidence * (1 - incidence) / variance if variance else np.inf
        else:  # there is no variance to go by, so count those who are seen to the end
            seen = rows.weight[rows.free_at(horizon) | ((rows.cause != CENSORED) & (rows.time <= horizon))]
            size = seen.sum() ** 2 / (seen @ seen) if self._sampled else seen.sum()
        return incidence, *_binomial_limits(incidence, size, self._level)

    def _variance(self, members: np.ndarray, influence: np.ndarray) -> float:
        """A sampling weight scales its row's influence. Any other stands for that many independent subjects."""
        weight = self._rows.weight[members]
        unit = np.unique(self._unit[members], return_inverse=True)[1]
        return float(
            (np.bincount(unit, influence * (weight if self._sampled else np.sqrt(weight))) ** 2).sum()
        )


def _rank_groups(risk: np.ndarray, weight: np.ndarray, groups: int) -> np.ndarray:
    """Numbers from 0, for groups of about equal weight. Equal risks stay together, so there may be fewer."""
    order = np.argsort(risk, kind="stable")
    tie = np.cumsum(np.diff(risk[order], prepend=-np.inf) > ALIKE * risk[order]) - 1
    sizes = np.bincount(tie, weight[order])
    middles = (np.cumsum(sizes) - sizes / 2) / weight.sum()
    numbers = np.empty(len(risk), dtype=np.int64)
    numbers[order] = np.unique(np.floor(middles * groups + ALIKE), return_inverse=True)[1][tie]
    return numbers


def _binomial_limits(share: float, size: float, level: float) -> tuple[float, float]:
    """Jeffreys' interval for an effective number of trials, which keeps its level for a handful of events."""
    from scipy.special import betaincinv

    if not np.isfinite(size):  # the clusters are all alike
        return np.nan, np.nan
    tails = betaincinv(share * size + 0.5, (1 - share) * size + 0.5, [(1 - level) / 2, (1 + level) / 2])
    return min(tails[0], share), max(tails[1], share)
