"""The baseline hazard's increments, with what the delta method needs of each risk set."""

from dataclasses import dataclass

import numpy as np

from bvcr.cohort.sort import Cohort
from bvcr.kernels.hashing import number_distinct, scramble
from bvcr.likelihood.fragments import EventTally
from bvcr.likelihood.partial import PartialLikelihood
from bvcr.likelihood.risk_sets import RiskSets
from bvcr.likelihood.single_event import SingleEvent
from bvcr.likelihood.timeline import Timeline
from bvcr.runtime.threads import Mapper


@dataclass(frozen=True)
class Baseline:
    """One entry for each stratum and event time, sorted by both. Its own arrays have the T entries.

    The hazard is that of a row whose slots are all zero, which is not `Design.origin()`.
    """

    stratum: np.ndarray  # codes
    time: np.ndarray
    events: np.ndarray  # unweighted
    log_hazard: np.ndarray
    variance: np.ndarray  # of log_hazard, for known parameters; with clusters, from their sums
    # (T, slots): the risk set's mean v, so that ∂ log_hazard/∂ params = −means[design.slot] · time factors.
    # None if it was not kept.
    means: np.ndarray | None
    single_event: SingleEvent | None = None  # None in a fit that was saved before it was kept


def estimate_baseline(
    likelihood: PartialLikelihood,
    params: np.ndarray,
    keep_means: bool = True,
    squares: EventTally | None = None,
) -> Baseline:
    """Breslow's or Efron's estimate, following the likelihood's tie method.

    With clusters, a fragment needs the `squares` of its stratum: Σ over clusters of (their events' weight)².
    """
    timeline, slots = likelihood.timeline, likelihood.design.slots
    count = len(timeline.time)
    means = np.empty((count, slots)) if keep_means else None
    baseline = Baseline(
        timeline.stratum, timeline.time, np.empty(count, np.int32), np.empty(count), np.empty(count), means
    )

    def fill(sets: RiskSets, run: Mapper) -> None:
        ties, times = sets.ties, sets.block.range
        baseline.events[times] = sets.block.events
        baseline.log_hazard[times] = np.log(ties.hazard) - sets.shift
        baseline.variance[times] = ties.variance
        if means is not None:
            sums = sets.corrected_sums(ties.hazard_correction / ties.hazard)
            np.divide(sums[:, :slots], sets.risk_sum[:, None], out=means[times])

    list(likelihood.over_risk_sets(params, fill))
    if squares and timeline.tally:
        baseline.variance[:] *= squares.weight / timeline.tally.weight
    elif likelihood.cohort.cluster is not None and count:
        baseline.variance[:] *= _cluster_inflation(likelihood.cohort, timeline)
    return baseline


def _cluster_inflation(cohort: Cohort, timeline: Timeline) -> np.ndarray:
    """At each time, Σ over clusters of (their events' weight)², over the events' weight, which it replaces."""
    assert cohort.cluster is not None
    rows = np.flatnonzero(timeline.event)
    time, weight = timeline.high[rows] - 1, cohort.weights(rows)
    first, group = number_distinct(scramble(cohort.cluster[rows] + scramble(time.astype(np.uint64))))
    return np.bincount(time[first], np.bincount(group, weight) ** 2) / np.bincount(time, weight)
