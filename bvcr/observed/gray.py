"""`bvcr.incidence_test`: Gray's test that groups have the same cumulative incidence (Annals of Statistics, 1988)."""

import numpy as np
import polars as pl

from bvcr import limits
from bvcr.cohort.coding import CENSORED
from bvcr.errors import DataError, ModelError
from bvcr.inference.intervals import chi_square_tail
from bvcr.model import Model
from bvcr.model.types import Data
from bvcr.observed.groups import By, GroupedRows, read_groups
from bvcr.prediction.observed import AalenJohansen

NO_VARIANCE = 1e-10  # an eigenvalue this far below the largest is rounding error


def incidence_test(model: Model, data: Data, by: By) -> pl.DataFrame:
    """For each cause, without strata. Weights count rows."""
    for argument in ("entry", "cluster"):
        if getattr(model, argument, None):
            raise ModelError(
                f"Gray's test does not work with {argument}: it takes independent rows that are followed from time 0."
            )
    rows = read_groups(model, data, by)
    if rows.survey.fractional_weights:
        raise DataError(
            f"Gray's test does not work with sampling weights, and those in {model.weights!r} are no counts."
        )
    if not 2 <= (groups := len(rows.members())) <= limits.TESTED_GROUPS:
        raise DataError(f"Gray's test compares 2 to {limits.TESTED_GROUPS} groups, but by makes {groups:,}.")
    outcomes, lines = rows.coding.outcomes, []
    for cause in outcomes.fitted:
        score, variance = _score_and_variance(*_counts(rows, outcomes.causes.index(cause)))
        values, vectors = np.linalg.eigh(variance)
        kept = values > NO_VARIANCE * max(values.max(), 1e-20)
        statistic, df = float(((score @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(kept.sum())
        lines.append(
            (cause, statistic, df, float(chi_square_tail(statistic, df))) if df else (cause, None, 0, None)
        )
    schema = {
        "cause": pl.Series(outcomes.fitted).dtype,
        "statistic": pl.Float64(),
        "df": pl.Int64(),
        "p": pl.Float64(),
    }
    return pl.DataFrame(lines, schema, orient="row")


def _counts(rows: GroupedRows, cause: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(event times, groups): the weight at risk, and that of the events of this cause and of the others."""
    pooled, histories = AalenJohansen(rows.histories), rows.histories
    shape = len(pooled.times) + 1, len(rows.members())
    cell = pooled.high * shape[1] + np.repeat(np.arange(shape[1]), np.diff(rows.bounds))
    is_own = histories.cause == cause
    exits, own, others = (
        np.bincount(cell, histories.weight * each, shape[0] * shape[1]).reshape(shape)[1:]
        for each in (True, is_own, ~is_own & (histories.cause != CENSORED))
    )
    return np.cumsum(exits[::-1], axis=0)[::-1], own, others


def _score_and_variance(
    at_risk: np.ndarray, own: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance is taken under the null hypothesis, with the usual factors for tied events."""
    survival = np.cumprod(1 - _over(own + others, at_risk), axis=0)
    before = np.vstack([np.ones(at_risk.shape[1]), survival[:-1]])
    gains, uncensored = before * _over(own, at_risk), _over(at_risk, before)
    events, total = own.sum(axis=1), uncensored.sum(axis=1)
    subdistribution_risk = uncensored * (1 - np.cumsum(gains, axis=0) + gains)
    score = own.sum(axis=0) - _over(events, subdistribution_risk.sum(axis=1)) @ subdistribution_risk

    pooled_gain = events / total
    spared = 1 - np.cumsum(pooled_gain)
    pooled_hazard, variance = _over(pooled_gain, spared + pooled_gain), np.zeros((len(score), len(score)))
    for group, unit in enumerate(np.eye(len(score))):
        loading = uncensored[:, group, None] * (unit - uncensored / total[:, None])
        passed = np.cumsum(loading * pooled_hazard[:, None], axis=0)
        ahead, ratio = passed[-1:] - passed, _over(spared, survival[:, group])
        ties = 1 - _over(np.maximum(events - 1, 0), total * before[:, group] - 1)
        of_own = loading + (1 - ratio)[:, None] * ahead
        variance += of_own.T * (ties * _over(pooled_gain, uncensored[:, group])) @ of_own
        ties = 1 - _over(np.maximum(others[:, group] - 1, 0), at_risk[:, group] - 1)
        of_others = ratio[:, None] * ahead
        variance += of_others.T * (ties * _over(others[:, group], uncensored[:, group] ** 2)) @ of_others
    return score, variance


def _over(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """0 where the denominator is."""
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator != 0)
