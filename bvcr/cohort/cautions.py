"""Warnings that a model and its data call for before anything is fitted."""

from collections.abc import Iterator

from bvcr.cohort.comparisons import comparison_warnings
from bvcr.cohort.survey import Survey
from bvcr.model import Model, Spline, Varying
from bvcr.model.model import varying_terms
from bvcr.notes import Note

# Counts of patients with the same follow-up and covariates would hold some small ones.
MANY_ROWS, LARGE_WEIGHT = 100, 20


def model_warnings(survey: Survey) -> Iterator[Note]:
    model = survey.columns.model
    yield from _unused_arguments(model)
    yield from comparison_warnings(survey)
    if model.weights and not model.cluster and (sign := _sign_of_sampling(survey)):
        yield Note.of(
            f"The weights in {model.weights!r} {sign}, yet each counts as that many rows. If they are sampling or "
            "propensity weights, standard errors, tests and smoothing are wrong: give cluster= a column that "
            "identifies each subject.",
            code="weights-not-counts",
        )


def _sign_of_sampling(survey: Survey) -> str | None:
    if survey.fractional_weights:
        return "are not whole numbers"
    return (
        "are all large"
        if survey.rows >= MANY_ROWS and survey.extents["weight"].least >= LARGE_WEIGHT
        else None
    )


def _unused_arguments(model: Model) -> Iterator[Note]:
    terms = varying_terms(model)
    modified = [term for term in terms if term.modifier]
    used: dict[str, list[object]] = {
        "modifier": [None, *(term.modifier for term in terms)],
        "time_spline": [Spline(), *(term.time_spline for term in terms)],
        "modifier_spline": [Spline(), *(term.modifier_spline for term in modified)],
    }
    for argument, values in used.items():
        if (value := getattr(model, argument)) not in values:
            shown = f"The modifier {value!r}" if argument == "modifier" else argument
            yield Note.of(
                f"{shown} is used by no term. It applies only to the columns that varying gives by name"
                f"{', if they have a modifier' * (argument == 'modifier_spline')}; a Varying states its own.",
                code="unused-argument",
            )
    for term in model.varying:
        if isinstance(term, Varying) and not term.modifier and term.modifier_spline != Spline():
            yield Note.of(
                f"The modifier_spline of {term.column!r} is not used, because the term has no modifier.",
                code="unused-argument",
            )
