"""A paragraph of methods, in a paper's words."""

from collections.abc import Iterable, Iterator
from itertools import groupby

from bvcr import __version__
from bvcr.design.terms import Term
from bvcr.estimation.record import FitRecord
from bvcr.model import CrossValidation, Model
from bvcr.model.model import frailty_term, is_subdistribution, strata_columns
from bvcr.results import naming, text
from bvcr.results.tables import default_test

MOST_NAMED = 12
PAPER = "Wu, Kalbfleisch, Taylor, Kang and He, arXiv:2209.00181"
TESTS = {
    "wald": "Wald tests",
    "directional": "penalized score tests that allow for the smoothing (bvcr's directional test)",
}


def methods(fitted: FitRecord, observed: bool, by_status: bool, standardized: bool, checked: bool) -> str:
    """The flags say what the report holds: curves, curves by current status, risks and tests of proportionality."""
    sentences = [*_model(fitted), *_terms(fitted), *_inference(fitted)]
    if checked:
        sentences.append("Proportional hazards were checked by Grambsch and Therneau's score test.")
    if observed:
        status = ", with subjects grouped by their current exposure (Simon and Makuch)" * by_status
        sentences.append(f"Observed incidence was estimated by the Aalen–Johansen method{status}.")
    if standardized:
        sentences.append(
            "Standardized risks are the mean predicted incidences of the whole cohort with the exposure set to each "
            "value in turn, with intervals by the delta method."
        )
    return " ".join([*sentences, f"The analysis used bvcr {__version__}."])


def _model(fitted: FitRecord) -> Iterator[str]:
    model, outcomes = fitted.model, fitted.outcomes
    kind = "Fine–Gray subdistribution" if is_subdistribution(model) else "cause-specific Cox"
    kind = kind if len(outcomes.causes) > 1 else "Cox"
    causes = _some([naming.of_cause(model, cause) for cause in outcomes.fitted])
    strata = f", stratified by {_columns(model, strata_columns(model))}" if model.strata else ""
    each = "each of " * (len(outcomes.fitted) > 1)
    yield f"We fitted a {kind} model for {each}{causes}{strata}, with {model.ties.title()}'s method for ties."
    if others := [naming.of_cause(model, each) for each in outcomes.causes if each not in outcomes.fitted]:
        yield f"Competing events were {_some(others)}."
    if model.entry:
        yield "Rows joined the risk sets at their entry times."
    if model.weights:
        yield f"Rows were weighted by {_columns(model, [model.weights])}."
    if frailty := frailty_term(model):
        adjusted = ", adjusted for the strata" if frailty.adjusted and model.strata else ""
        variance = (
            f"estimated by marginal likelihood{adjusted}"
            if frailty.variance is None
            else f"set to {frailty.variance:g}"
        )
        yield f"A gamma frailty was shared within {_columns(model, [frailty.column])}, its variance {variance}."
    if fitted.data.missing:
        yield "Rows with a missing value in any of the model's columns were left out."


def _terms(fitted: FitRecord) -> Iterator[str]:
    model, design = fitted.model, fitted.design
    for axes, terms in groupby(design.penalizable_terms, key=lambda term: _axes(model, term)):
        spline = "a tensor-product B-spline" if len(axes) > 1 else "a B-spline"
        names = _columns(model, (term.column for term in terms))
        yield f"The effect of {names} was allowed to vary with {text.joined(axes)}, as {spline} ({PAPER})."
    for term in (each for each in fitted.terms if each.is_nuisance):
        having = [each.cause for each in fitted.causes if term.name in each.estimate.design.slices]
        causes = _some([naming.of_cause(model, each) for each in having])
        name = naming.of_column(model, term.modifier)
        yield f"For {causes}, all rows were given a main effect of {name} in the same splines (a background)."
    if design.fixed_terms:
        yield f"Effects were constant for {_columns(model, (term.column for term in design.fixed_terms))}."
    if smooth := [term.column for term in design.surface_terms if not term.takes_penalty]:
        yield f"We adjusted for {_columns(model, smooth)} with B-splines."
    if model.offset:
        yield f"The offset was {_columns(model, [model.offset])}."
    if any(each.estimate.penalties for each in fitted.causes):
        if fitted.penalty == "auto":
            yield "Penalties on roughness, and the splines' open sizes and knots, were chosen by marginal likelihood."
        elif isinstance(fitted.penalty, CrossValidation):
            yield f"Penalties on first differences were chosen by cross-validation ({fitted.penalty.method})."
        else:
            yield "Penalties on first differences were set in advance."


def _inference(fitted: FitRecord) -> Iterator[str]:
    model = fitted.model
    robust = [f"clustering by {_columns(model, [model.cluster])}"] if model.cluster else []
    if is_subdistribution(model):
        by = f" within {_columns(model, [model.censoring_by])}" if model.censoring_by else ""
        robust.append(f"the Kaplan–Meier estimate of censoring{by}")
    source = (
        f"sandwich standard errors that allow for {text.joined(robust)}" if robust else "model-based errors"
    )
    yield f"Intervals are 95% and pointwise, from {source}."
    if fitted.design.penalizable_terms:
        used = dict.fromkeys(
            default_test(each.estimate) for each in fitted.causes if fitted.events(each.cause)
        )
        yield f"Change in an effect was judged by {text.joined([TESTS[each] for each in used])}."
    yield "P-values are not adjusted for the number of tests."


def _axes(model: Model, term: Term) -> list[str]:
    own = "its own value" if term.modifier == term.column else naming.of_column(model, term.modifier)
    return ["follow-up time"] * bool(term.time_basis) + [own] * bool(term.modifier_basis)


def _columns(model: Model, columns: Iterable[str]) -> str:
    return _some([naming.of_column(model, each) for each in dict.fromkeys(columns)])


def _some(names: list[str]) -> str:
    rest = [f"{len(names) - MOST_NAMED:,} others"] * (len(names) > MOST_NAMED + 1)
    return text.joined(names[:MOST_NAMED] + rest if rest else names)
