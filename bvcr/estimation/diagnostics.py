"""The warnings that an estimate calls for."""

from collections.abc import Iterator, Mapping

import numpy as np

from bvcr.errors import listing
from bvcr.estimation.estimate import Estimate
from bvcr.model.types import Label
from bvcr.notes import Count, Note, Part

CLUSTERS_PER_PARAMETER = 10
FEWEST_CLUSTERS = 30


def diagnose(estimate: Estimate, references: Mapping[str, Label]) -> Iterator[Note]:
    """`references` are the reference levels that have no events, by column."""
    if not estimate.converged:
        yield (
            Note.of(
                f"The fit did not converge in {estimate.iterations} iterations, so do not rely on it. "
                "Try a stronger penalty, smaller splines or fewer terms.",
                code="not-converged",
            )
        )
    whole, part = _affected(estimate, estimate.aliased)
    if whole:
        hint = max(estimate.design.term(name).aliasing_hint for name in whole)
        yield (
            Note.of(
                f"No estimate for {listing(whole)}: aliased, that is constant within every risk set or a "
                f"combination of earlier terms.{hint} The rest is fitted without it.",
                code="aliased",
            )
        )
    if part:
        yield (
            Note.of(
                f"Part of the surface of {listing(part)} is not identified (aliased), and is left blank: no "
                "exposed row is at risk there, or the spline has more functions than there are distinct values. "
                "A penalty or a smaller spline fills the gap.",
                code="surface-gap",
            )
        )
    whole, part = _affected(estimate, estimate.infinite)
    for column, level in references.items():
        own = [
            term.name for term in estimate.design.terms if term.column == column and term.level is not None
        ]
        whole, part = ([name for name in names if name not in own] for names in (whole, part))
        yield Note.of(
            f"No estimate for {listing(own)}: the reference level of {column!r}, {level!r}, has no events, so every "
            "ratio against it is infinite (separation). Choose another with reference= or --reference, "
            "or merge levels.",
            code="infinite",
        )
    if whole:
        yield (
            Note.of(
                f"No estimate for {listing(whole)}: it is infinite (separation), as when a group has no events. "
                "The rest is fitted in that limit. Merge rare levels or drop the term.",
                code="infinite",
            )
        )
    if part:
        yield (
            Note.of(
                f"Part of the surface of {listing(part)} is infinite, and is left blank: the exposure has no "
                "events there, or all of them. A penalty or a smaller spline fills the gap.",
                code="surface-gap",
            )
        )
    clusters = estimate.clusters
    if not estimate.has_errors:
        yield one_cluster("All rows are in one cluster")
    elif clusters is not None and clusters < max(FEWEST_CLUSTERS, CLUSTERS_PER_PARAMETER * estimate.edf):
        yield (
            Note.of(
                "There are few clusters (",
                Count(clusters),
                f") for {estimate.edf:.0f} effective parameters, so robust "
                "standard errors and p-values may be too small.",
                code="few-clusters",
            )
        )


def one_cluster(*fault: Part) -> Note:
    return Note.of(
        *fault,
        ", which shows no variance, so standard errors and limits are left blank. Cluster by a smaller unit, such as "
        "the patient, or by none.",
        code="one-cluster",
    )


def _affected(estimate: Estimate, directions: np.ndarray) -> tuple[list[str], list[str]]:
    """The terms that these directions leave wholly undetermined, and those that they leave partly so."""
    determined = estimate.determined_params(directions)
    by_term = {name: determined[own] for name, own in estimate.design.slices.items()}
    whole = [name for name, known in by_term.items() if not known.any()]
    return whole, [name for name, known in by_term.items() if known.any() and not known.all()]
