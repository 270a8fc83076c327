"""How large a baseline increment one event would have made. It bounds the hazard where there was none."""

from dataclasses import dataclass

import numpy as np

from bvcr.cohort.sort import Cohort
from bvcr.design.design import Design
from bvcr.kernels.rows import linear_predictor
from bvcr.kernels.single_event import POINTS, Members, sum_risks
from bvcr.likelihood.fragments import Fragment, ShiftedSums
from bvcr.likelihood.partial import PartialLikelihood

# The points' places in a stratum's follow-up. They lie closer early on, and seldom on a round number.
PLACES = (np.arange(1, POINTS + 1) / POINTS) ** 1.7
EFFECT_STEPS = 256  # effects are read at the nearest of this many even steps, however many strata there are


@dataclass(frozen=True)
class SingleEvent:
    """For each of S strata, sorted; a fit has all its strata. Splitting a row's follow-up changes none of it."""

    stratum: np.ndarray  # codes
    span: np.ndarray  # (S, 2): its first entry and its last exit
    # (S, 16): at the times of `point_times`, for a row whose slots are all zero; +∞ where nobody is at risk.
    # The event has a weight of 1, or with clusters the mean weight of an event there.
    log_hazard: np.ndarray


def point_times(span: np.ndarray) -> np.ndarray:
    """(strata, POINTS). The last is the last exit itself."""
    return span[:, 1:] - (span[:, 1:] - span[:, :1]) * (1 - PLACES)


class EffectTable:
    """`effects` has the slots' effects at even steps of time: (EFFECT_STEPS + 1, slots)."""

    def __init__(self, design: Design, params: np.ndarray) -> None:
        self._lower = min((basis.lower for basis in design.time_bases), default=0.0)
        upper = max((basis.upper for basis in design.time_bases), default=0.0)
        self._step = (upper - self._lower or 1.0) / EFFECT_STEPS
        self.effects = design.slot_effects(params, np.linspace(self._lower, upper, EFFECT_STEPS + 1))

    def nearest(self, times: np.ndarray) -> np.ndarray:
        return ((times - self._lower) / self._step + 0.5).clip(0, EFFECT_STEPS).astype(np.uint16)


def strata_spans(cohort: Cohort, fragment: Fragment | None) -> tuple[np.ndarray, np.ndarray]:
    """Each stratum's first row, and one more after the last; and `SingleEvent.span`."""
    first = cohort.bounds
    if fragment:
        return first, np.array([[fragment.whole.first_entry, fragment.whole.last_exit]])
    span = np.zeros((len(first) - 1, 2))
    span[:, 1] = cohort.time[first[1:] - 1]
    if cohort.entry is not None:
        span[:, 0] = np.minimum.reduceat(cohort.entry, first[:-1])
    return first, span


def point_sums(likelihood: PartialLikelihood, params: np.ndarray, fragment: Fragment | None) -> ShiftedSums:
    """Σ weight · risk and Σ weight² · risk at each stratum's points: two tables of (strata, POINTS)."""
    cohort, absent = likelihood.cohort, np.empty(0)
    first, span = strata_spans(cohort, fragment)
    level = np.zeros(len(cohort)) if cohort.offset is None else cohort.offset.copy()
    if likelihood.added_offset is not None:
        level += likelihood.added_offset
    linear_predictor(likelihood.covariates, likelihood.spans.localize(params)[0], level)
    rows = Members(
        first=first,
        entry=absent if cohort.entry is None else cohort.entry,
        exit=cohort.time,
        level=level,
        weight=absent if cohort.weight is None else cohort.weight,
        exposures=likelihood.covariates.exposures,
    )
    times, shift, sums = point_times(span), np.empty(len(span)), np.empty((2, len(span), POINTS))
    table, workspace = EffectTable(likelihood.design, params), np.empty((likelihood.design.slots, POINTS))
    sum_risks(rows, times, table.effects, table.nearest(times), workspace, shift, sums)
    return ShiftedSums(shift, tuple(sums))


def single_event(cohort: Cohort, fragment: Fragment | None, sums: ShiftedSums) -> SingleEvent:
    """From the `point_sums` of whole strata."""
    (first, span), (plain, squared) = strata_spans(cohort, fragment), sums.tables
    with np.errstate(all="ignore"):
        increment = 1 / plain if cohort.cluster is None else squared / plain / plain
        log_hazard = np.log(increment) - sums.shift[:, None]
    log_hazard[~np.isfinite(log_hazard)] = np.inf
    return SingleEvent(cohort.stratum[first[:-1]].astype(np.int64), span, log_hazard)
