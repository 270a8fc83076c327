"""Warnings about what a prediction rests on."""

import numpy as np

from bvcr.cohort.comparisons import hidden_events_note
from bvcr.errors import listing, warn
from bvcr.estimation.diagnostics import one_cluster
from bvcr.estimation.estimate import Estimate
from bvcr.estimation.record import FitRecord
from bvcr.notes import Note
from bvcr.reading.remembered import decision_key


def warn_of_estimates(fitted: FitRecord, aliased: bool) -> None:
    """`aliased` says whether the result may depend on effects that the fit left out."""
    notes = []
    for each in fitted.causes:
        fit, own = each.estimate, []
        if not fit.converged:
            own.append(
                Note.of("The fit did not converge, so do not rely on this result.", code="not-converged")
            )
        if fit.infinite.size:
            own.append(
                Note.of(
                    f"The estimate for {_terms(fit, fit.infinite)} is infinite. It is taken where the solver "
                    "stopped, and results that depend on it are not to be relied on.",
                    code="infinite",
                )
            )
        if aliased and fit.aliased.size and fitted.events(each.cause):
            own.append(
                Note.of(
                    f"The effect of {_terms(fit, fit.aliased)} is not identified (aliased). It is taken as zero, "
                    "which may change this result.",
                    code="aliased",
                )
            )
        notes += [note.about(each.cause) for note in own]
    warn(notes)


def warn_of_hidden_events(fitted: FitRecord) -> None:
    if decision_key("hides_events", fitted.model.event) in fitted.data.reading:
        warn([hidden_events_note(fitted.model)])


def has_errors(fitted: FitRecord) -> bool:
    """Whether risks have standard errors. If not, a warning says why."""
    if not all(each.estimate.has_errors for each in fitted.causes):
        warn([one_cluster(f"All fitted rows are in one cluster ({fitted.model.cluster!r})")])
        return False
    return True


def _terms(fit: Estimate, directions: np.ndarray) -> str:
    determined = fit.determined_params(directions)
    return listing(name for name, own in fit.design.slices.items() if not determined[own].all())
