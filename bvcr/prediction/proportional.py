"""Grambsch and Therneau's score test of proportional hazards, as R's `cox.zph` computes it.

It tests θ = 0 where a term's effect is β + θ·g(t). All of the model's parameters are nuisance.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from bvcr.cohort.coding import CENSORED
from bvcr.cohort.sort import Cohort
from bvcr.errors import ModelError
from bvcr.estimation.estimate import Estimate
from bvcr.estimation.record import FitRecord
from bvcr.inference.intervals import chi_square_tail
from bvcr.likelihood.partial import PartialLikelihood
from bvcr.likelihood.residuals import schoenfeld, weighted_information
from bvcr.model.arguments import one_of
from bvcr.model.model import has_sampling_weights
from bvcr.prediction.cautions import warn_of_estimates
from bvcr.prediction.followup import FollowUp, following, read_as_fitted
from bvcr.prediction.new_rows import complete_rows
from bvcr.prediction.tables import cause_column, spare_name

OVERALL = "overall"
EXPLAINED = 1e-9  # with less than this share of its information left, a direction is in the model already


def proportional_hazards(fitted: FitRecord, data: Any, transform: str, overall: bool) -> pl.DataFrame:
    one_of(transform, "transform", ("km", "rank", "identity", "log"))
    frame = complete_rows(read_as_fitted(fitted, data))
    warn_of_estimates(fitted, aliased=False)
    with following(fitted, frame) as rows:
        return proportionality_tests(rows, transform, overall)


def proportionality_tests(rows: FollowUp, transform: str, overall: bool) -> pl.DataFrame:
    fitted, positions, lines = rows.fitted, [], []
    for position, each in enumerate(fitted.causes):
        sampled = has_sampling_weights(fitted.model)
        for line in _tests(rows.likelihood(each), each.estimate, transform, sampled, overall):
            positions.append(position)
            lines.append(line)
    table = pl.DataFrame(lines, schema={"term": str, "statistic": float, "df": int, "p": float}, orient="row")
    return table.insert_column(0, cause_column(fitted, np.array(positions, dtype=int)))


def _tests(
    likelihood: PartialLikelihood, fit: Estimate, transform: str, sampled: bool, overall: bool
) -> Iterator[tuple[str, float | None, int, float | None]]:
    groups = _groups(fit)
    if overall and groups:
        groups[spare_name(OVERALL, groups)] = np.concatenate(list(groups.values()))
    g = _transformed(likelihood, transform)
    if not groups or not len(g) or g.min() == g.max():
        yield from ((name, None, 0, None) for name in groups)
        return
    # Shifting and scaling g leave the test as it is, and the weighted information needs it positive.
    score, variance, whole = _efficient_score(likelihood, fit, 0.25 + (g - g.min()) / np.ptp(g))
    if sampled:  # the score's variance then goes with the squares of the weights, and not with the weights
        weights = likelihood.cohort.weights(likelihood.timeline.event)
        score = score * np.sqrt(weights.sum() / (weights @ weights))
    for name, own in groups.items():
        own = own[whole[own] > 0]
        unit = np.sqrt(whole[own])
        values, vectors = np.linalg.eigh(variance[np.ix_(own, own)] / np.outer(unit, unit))
        left = values > EXPLAINED
        statistic, df = (
            float(((score[own] / unit @ vectors[:, left]) ** 2 / values[left]).sum()),
            int(left.sum()),
        )
        yield (name, statistic, df, float(chi_square_tail(statistic, df))) if df else (name, None, 0, None)


def _groups(fit: Estimate) -> dict[str, np.ndarray]:
    """The parameters that the data determine of each fixed or smooth term, a column's levels together."""
    groups: dict[str, list[int]] = {}
    known = fit.determined_params()
    for term in fit.design.terms:
        if term.proportional_group is not None:
            own = fit.design.slices[term.name]
            members = groups.setdefault(term.proportional_group, [])
            members += [at for at in range(own.start, own.stop) if known[at]]
    return {name: np.array(members, dtype=int) for name, members in groups.items()}


def _efficient_score(
    likelihood: PartialLikelihood, fit: Estimate, g: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ's score and its variance, less what the parameters account for; and that variance's diagonal before."""
    plain, weighted = np.zeros((2, fit.design.size))
    for events, differences in schoenfeld(likelihood, fit.params):
        weights = likelihood.cohort.weights(events)
        plain += weights @ differences
        weighted += weights * g[likelihood.timeline.high[events] - 1] @ differences
    information, cross, square = (
        weighted_information(likelihood, fit.params, g**power) for power in range(3)
    )
    # (H + Q)⁻¹ for these rows, from the fit's. It is solved in units of η, in which it is well scaled.
    units = np.outer(fit.design.scale, fit.design.scale)
    inverse, change = fit.inverse * units, (information - fit.information) / units
    inverse = np.linalg.lstsq(np.eye(len(units)) + inverse @ change, inverse, rcond=1e-10)[0] / units
    regression = cross @ inverse
    return weighted - regression @ (plain - fit.score), square - regression @ cross, square.diagonal()


def _transformed(likelihood: PartialLikelihood, transform: str) -> np.ndarray:
    """g at the likelihood's times."""
    cohort, timeline = likelihood.cohort, likelihood.timeline
    if transform == "km":
        return _kaplan_meier_before(cohort, timeline.event, timeline.time)
    if transform == "rank":
        exits = _exits(cohort)
        return (np.searchsorted(exits, timeline.time) + np.searchsorted(exits, timeline.time, "right")) / 2
    if transform == "identity":
        return timeline.time
    if (timeline.time == 0).any():
        raise ModelError(
            "Some events are at time 0, which has no logarithm. Use the transform 'km' or 'rank'."
        )
    return np.log(timeline.time)


def _exits(cohort: Cohort) -> np.ndarray:
    """Sorted. With ids, a censored row counts only if it is its subject's last, so that splitting adds none."""
    counted = np.ones(len(cohort), dtype=bool)
    if cohort.id is not None:
        order = np.lexsort((cohort.time, cohort.id))
        counted[order[:-1]] = cohort.id[order[1:]] != cohort.id[order[:-1]]
    return np.sort(cohort.time[counted | (cohort.cause != CENSORED)])


def _kaplan_meier_before(cohort: Cohort, event: np.ndarray, times: np.ndarray) -> np.ndarray:
    """One less the unweighted estimate from all strata together, just before these event times."""
    distinct, events = np.unique(cohort.time[event], return_counts=True)
    entered = len(cohort) if cohort.entry is None else np.searchsorted(np.sort(cohort.entry), distinct)
    at_risk = entered - np.searchsorted(np.sort(cohort.time), distinct)
    return 1 - np.cumprod(np.append(1, 1 - events / at_risk))[np.searchsorted(distinct, times)]
