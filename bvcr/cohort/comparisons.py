"""What a formula's comparisons meet in the data: labels that are not there, missing values and hidden events.

The survey tallies the compared columns, and a fit remembers their values among its reading decisions.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import polars as pl

from bvcr import limits
from bvcr.errors import listing, suggest
from bvcr.model import Model
from bvcr.model.derivation import as_dates, compared_text, defined, inputs
from bvcr.model.model import is_subdistribution
from bvcr.notes import Note
from bvcr.reading.remembered import Decisions, decision_key
from bvcr.reading.roles import INPUT_ROLES, Role, Wanted

if TYPE_CHECKING:
    from bvcr.cohort.survey import Survey

_EVENT = "event's inputs"  # the name of a tally
CURE = "Give the event column itself, as in Surv(time, event), and choose among its causes with causes=."


def compared_labels(model: Model) -> dict[str, list[str]]:
    """By column, the texts that expressions compare it with."""
    found: dict[str, list[str]] = {}
    for node in (node for name in model.derived for node in defined(name).walk()):
        if (sides := compared_text(node)) and not as_dates(sides[1]):
            found.setdefault(str(sides[0].value), []).extend(sides[1])
    return found


def comparison_tallies(model: Model, present: list[str]) -> dict[str, list[str]]:
    """By its name, the columns of each tally that a table with these columns can have."""
    tallies = {_tally_name(column): [Wanted(column, Role.LEVEL).key] for column in compared_labels(model)}
    if model.event in model.derived:
        read = [each for each in inputs(model.event) if each[0] != model.time]
        tallies[_EVENT] = ["outcome", *(Wanted(column, INPUT_ROLES[holds]).key for column, holds in read)]
    return {name: keys for name, keys in tallies.items() if set(keys) <= set(present)}


def comparison_warnings(survey: "Survey") -> Iterator[Note]:
    model = survey.columns.model
    yield from absent_label_warnings(survey)
    if is_subdistribution(model) and hides_events(survey):
        yield Note.of(
            f"{_censors(model)} If one of those is a competing event, it leaves the risk sets, and the ratios are "
            f"cause-specific ones and not Fine and Gray's. {CURE}",
            code="hidden-events",
        )
    for name in model.derived:
        logical = (
            each
            for each in defined(name).walk()
            if each.kind == "operator" and each.value in ("%in%", "|", "&")
        )
        read = {str(each.value) for node in logical for each in node.walk() if each.kind == "column"}
        if missing := sorted(read & set(survey.missing)):
            yield Note.of(
                f"Rows that lack {listing(missing)} were dropped, though R would keep some of them in {name!r}: there, "
                "a missing value is not %in% anything, and | and & may be settled by their other side. To keep them, "
                "fill in those values first.",
                code="missing-in-expression",
            )


def absent_label_warnings(survey: "Survey") -> Iterator[Note]:
    for column, texts in compared_labels(survey.columns.model).items():
        labels = _labels(survey, column)
        if labels is not None and (absent := [each for each in dict.fromkeys(texts) if each not in labels]):
            hint = "" if _are_identifiers(survey, labels) else suggest(absent[0], labels)
            yield Note.of(
                f"The formula compares {column!r} with {listing(absent)}, which no row holds.{hint}",
                code="label-absent",
            )


def hides_events(survey: "Survey") -> bool:
    """Whether the event is an expression that takes more than one value of its columns as censored."""
    if (tally := survey.tallies.get(_EVENT)) is None:
        return False
    return tally.filter(pl.col("outcome").cast(pl.Float64) == 0).height > 1


def hidden_events_note(model: Model) -> Note:
    return Note.of(
        f"{_censors(model)} If one of those is a competing event, the incidence is 1 − Kaplan–Meier, which is too "
        f"high. {CURE}",
        code="hidden-events",
    )


def remembered_values(survey: "Survey") -> Decisions:
    """For the fit to keep. Labels that may identify rows are left out."""
    model = survey.columns.model
    found: Decisions = {decision_key("hides_events", model.event): "yes"} if hides_events(survey) else {}
    for column in compared_labels(model):
        if (labels := _labels(survey, column)) and not _are_identifiers(survey, labels):
            found[decision_key("labels", column)] = labels
    return found


def fitted_labels(remembered: Mapping[str, Any], column: str) -> tuple[str, ...] | None:
    return remembered.get(decision_key("labels", column))


def _tally_name(column: str) -> str:
    return f"labels of {column}"


def _labels(survey: "Survey", column: str) -> tuple[str, ...] | None:
    tally = survey.tallies.get(_tally_name(column))
    return None if tally is None else tuple(tally.to_series().cast(pl.String).sort())


def _are_identifiers(survey: "Survey", labels: tuple[str, ...]) -> bool:
    return len(labels) > min(limits.LEVELS, max(20, survey.rows / 2))


def _censors(model: Model) -> str:
    return f"The event {model.event!r} takes several outcomes as censored."
