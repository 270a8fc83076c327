"""Everything that a fit keeps. It holds no rows, and every result is computed from it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import timedelta

import polars as pl

from bvcr.cohort.coding import Outcomes
from bvcr.cohort.doses import Dose
from bvcr.cohort.labels import find_label
from bvcr.cohort.people import People
from bvcr.cohort.rounding import Rounding
from bvcr.design.design import Design
from bvcr.design.support import Support
from bvcr.design.terms import Term
from bvcr.errors import ModelError, suggest
from bvcr.estimation.estimate import Estimate
from bvcr.likelihood.baseline import Baseline
from bvcr.model import Model, Smoothing
from bvcr.model.arguments import as_tuple, column_name, one_of, plain
from bvcr.model.types import Label
from bvcr.notes import Note


@dataclass(frozen=True)
class DataSummary:
    source: str | None  # the path as it was given; None for a table in memory
    fingerprint: str  # of the used columns, whatever the order of the rows
    rows_read: int
    rows: int
    missing: dict[str, int]  # by column; a row may count in several
    weightless: int
    censored: int
    events: tuple[int, ...]  # for each of `Outcomes.causes`
    last_time: float  # the end of the longest follow-up
    rounding: Rounding = Rounding()  # of the follow-up times
    in_days: bool | None = None  # whether follow-up came from dates or durations, if that is known
    reading: dict[str, str | int | tuple[str, ...]] = field(default_factory=dict)  # its `Source`'s options
    numeric_labels: tuple[str, ...] = ()  # the keys of levels and strata that the source held as numbers
    indicators: tuple[str, ...] = ()  # the keys of the numeric covariates that held 0 and 1, and nothing else
    doses: tuple[Dose, ...] = ()
    people: People | None = None  # with clusters, ids or a frailty; None in a fit that was saved without them

    def unit_warnings(self, times: Iterable[object]) -> Iterator[Note]:
        return duration_warnings(times, self.in_days)


def duration_warnings(times: Iterable[object], in_days: bool | None) -> Iterator[Note]:
    if in_days is False and any(isinstance(plain(each), timedelta) for each in times):
        yield Note.of(
            "Durations are taken as days, but the follow-up was plain numbers, in any unit.", code="time-unit"
        )


@dataclass(frozen=True)
class CauseRecord:
    cause: Label  # as it stands in the data
    estimate: Estimate  # with the design, whose knots may differ from cause to cause
    baseline: Baseline | None  # None if the fit was saved without it
    eventful_strata: int


@dataclass(frozen=True)
class FitRecord:
    model: Model
    penalty: Smoothing  # as it was asked for
    data: DataSummary
    outcomes: Outcomes
    strata: pl.DataFrame | None  # as in `Coding`
    causes: tuple[CauseRecord, ...]
    notes: tuple[Note, ...]  # the warnings
    support: dict[str, Support]  # by term; empty if the fit was saved without it
    groups: pl.DataFrame | None = None  # as in `Coding`
    outside: str = "error"  # what a call does with a modifier beyond the fitted range; never saved
    unseen: str = "error"  # and with a level or stratum that was not fitted; never saved
    keep: tuple[str, ...] = ()  # the columns that a call carries from its rows to its result; never saved
    in_memory: bool = False  # whether the rows fitted in this process's memory; never saved

    @property
    def design(self) -> Design:
        """The first cause's. All have the same stated terms, levels and bounds, but their knots may differ."""
        return self.causes[0].estimate.design

    @property
    def terms(self) -> list[Term]:
        """The stated terms, and then the backgrounds that any cause has."""
        backgrounds = {term.name: term for each in self.causes for term in each.estimate.design.backgrounds}
        return [*self.design.stated_terms, *backgrounds.values()]

    def cause(self, label: object) -> CauseRecord:
        found = find_label(label, self.outcomes.fitted)
        if found is None:
            raise ModelError(f"The fit has no cause {label!r}.{suggest(label, self.outcomes.fitted)}")
        return self.causes[self.outcomes.fitted.index(found)]

    def known_groups(self) -> pl.Series:
        """Those of the model's frailty."""
        assert self.groups is not None
        if self.groups.dtypes == [pl.Null]:
            raise ModelError(
                "This fit was saved without its baselines, and so without its groups' IDs and effects, which this "
                "needs. Fit it again and save it with baselines=True."
            )
        return self.groups.to_series()

    def for_rows(self, outside: str, unseen: str = "error", keep: object = None) -> "FitRecord":
        """The fit as a call that takes rows sees it."""
        return replace(
            self,
            outside=one_of(outside, "value of outside", ("error", "hold")),
            unseen=one_of(unseen, "value of unseen", ("error", "null")),
            keep=tuple(dict.fromkeys(column_name(each, "keep") for each in as_tuple(keep))),
        )

    def only(self, each: CauseRecord) -> "FitRecord":
        """The fit as if no other cause had been fitted."""
        return replace(self, causes=(each,), outcomes=replace(self.outcomes, fitted=(each.cause,)))

    def events(self, cause: Label) -> int:
        return self.data.events[self.outcomes.causes.index(cause)]
