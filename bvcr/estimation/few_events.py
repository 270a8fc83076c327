"""Which exposures have too few events for the default test."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bvcr.cohort.survey import Extent
from bvcr.design.design import Design
from bvcr.design.terms import Term
from bvcr.errors import listing
from bvcr.estimation.estimate import Estimate
from bvcr.estimation.estimator import Estimator
from bvcr.likelihood.shard import Shard
from bvcr.model.types import Label
from bvcr.notes import Note

# With fewer, a score is too skewed for a χ² reference: docs/simulation.md measures the test on either side.
FEWEST_EVENTS = 30


def terms_with_few_events(estimator: Estimator, estimate: Estimate) -> tuple[str, ...]:
    """Of the penalized terms that have an estimate: too few events among the exposed, or among the others."""
    design, determined = estimate.design, estimate.determined_params()
    estimated = [name for name in estimate.penalties if determined[design.slices[name]].any()]
    terms = [term for term in design.penalizable_terms if term.key and term.name in estimated]
    if not terms:
        return ()
    extents = estimator.backend.layout.survey.extents
    counts = estimator.backend.total(_count_events, design, terms, extents, estimator.cause)
    return tuple(term.name for term, own in zip(terms, counts, strict=True) if own.min() < FEWEST_EVENTS)


def eventless_references(estimator: Estimator, estimate: Estimate) -> dict[str, Label]:
    """By column, the reference levels that leave all other levels' estimates infinite by having no events."""
    design, finite = estimate.design, estimate.determined_params(estimate.infinite)
    terms = [
        term for term in design.terms if term.level is not None and not finite[design.slices[term.name]].any()
    ]
    if not terms:
        return {}
    counts = estimator.backend.total(_count_events, design, terms, {}, estimator.cause)
    pairs = zip(terms, counts, strict=True)
    return {
        term.column: design.levels[str(term.key)][0] for term, (own, others) in pairs if own and not others
    }


def few_events_warnings(estimate: Estimate) -> Iterator[Note]:
    if estimate.few_events:
        yield Note.of(
            f"Few events (under {FEWEST_EVENTS}) among the exposed, or among the others, inform "
            f"{listing(estimate.few_events)}. Tests then reject too often, so distrust a small p-value. "
            "A fixed effect asks less of the data.",
            code="few-events",
        )


def _count_events(
    shard: Shard, design: Design, terms: Sequence[Term], extents: Mapping[str, Extent], cause: int
) -> np.ndarray:
    """(terms, 2): the events of a level and of the reference, or those off a number's least and largest value.

    Without clusters, a weight counts rows.
    """
    cohort = shard.cohort
    events = np.flatnonzero(cohort.cause == cause)
    copies = cohort.weights(events).clip(min=1) if cohort.cluster is None else np.ones(len(events))
    arrays, counts = shard.arrays(design, terms), []
    for term in terms:
        values = arrays[str(term.key)][cohort.order[events]]
        if term.level is None:
            extent = extents[str(term.key)]
            sides = values != np.float64(extent.least), values != np.float64(extent.most)
        else:
            sides = values == design.level_code(term), values == 0
        counts.append([copies @ side for side in sides])
    return np.array(counts)
