"""Risks of a Fine–Gray fit. Each cause's is 1 − exp(−its cumulative hazard), which is that of a fit with no other."""

from dataclasses import replace

import numpy as np

from bvcr.errors import warn
from bvcr.estimation.record import FitRecord
from bvcr.model.model import is_subdistribution
from bvcr.notes import Note

ROUNDING = 1e-4  # a sum of risks may pass 1 by this much without a word
OVER_ONE = Note.of(
    "The causes' predicted risks add to more than one for some rows or settings. Each cause has a subdistribution "
    "model of its own, and they cannot all hold there. The risks of a cause-specific model always add up.",
    code="risks-over-one",
)


def apart(fitted: FitRecord) -> list[FitRecord]:
    """The fits whose risks are worked out one by one: the whole fit, or one for each cause."""
    if not is_subdistribution(fitted.model):
        return [fitted]
    fits = []
    for each in fitted.causes:
        alone = fitted.only(each)
        outcomes, data = (
            replace(alone.outcomes, causes=(each.cause,)),
            replace(fitted.data, events=(fitted.events(each.cause),)),
        )
        fits.append(replace(alone, outcomes=outcomes, data=data))
    return fits


def warn_if_over_one(fitted: FitRecord, totals: np.ndarray) -> None:
    """`totals` are incidences, added over the fitted causes."""
    if is_subdistribution(fitted.model) and (totals > 1 + ROUNDING).any():
        warn([OVER_ONE])
