"""A fit as text."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from bvcr.estimation.record import CauseRecord, FitRecord
from bvcr.model import CrossValidation, Model, Smoothing
from bvcr.model.model import frailty_term, is_subdistribution, strata_columns
from bvcr.notes import MASK
from bvcr.results import naming, tables, text
from bvcr.results.findings import LEVEL, findings
from bvcr.results.masking import Counts, MaskedFit, mask_fit, show_count
from bvcr.results.term_summary import WEIGHTED_TESTS, term_lines

COEFFICIENT_COLUMNS = ("cause", "term", "estimate", "se", "lower", "upper", "p")
WEIGHTED_LEGEND = (
    "A rank is the number of contrasts tested, not degrees of freedom: that test's statistic is referred to "
    "a weighted sum of chi-squares."
)


def summary(
    fitted: FitRecord, min_cell: int | None = None, test_method: str | None = None, *, brief: bool = False
) -> str:
    """At most `text.WIDTH` columns wide. If `brief`, it has the counts and the findings alone."""
    masked = mask_fit(fitted, min_cell)
    tests, coefficients = tables.tests(fitted, test_method), tables.coefficients(fitted, LEVEL)
    notes = all_warnings(fitted, masked, test_method)
    lines = [text.model_title(fitted.model) + (" (see the warnings at the end)" if notes else ""), ""]
    lines += text.facts(data_facts(fitted.model, fitted.data.source, masked.counts))
    details = ["", "Model", "-" * text.WIDTH, *text.facts(model_facts(fitted, masked))]
    for each, statistics in zip(fitted.causes, masked.statistics.iter_rows(named=True), strict=True):
        own = tests.filter(cause=each.cause), coefficients.filter(cause=each.cause)
        lines += ["", *text.paragraph(f"Findings for {naming.of_cause(fitted.model, each.cause)}")]
        for subject, found in findings(fitted, each, *own):
            lines += text.paragraph(f"{subject}. {found}" if subject else found, "  - ")
        if not brief:
            details += ["", *text.paragraph(f"Cause {each.cause}"), "-" * text.WIDTH]
            details += text.facts(_cause_facts(fitted.model, masked, statistics))
            details += _estimate_lines(fitted, each, *own)
    legend = ["Intervals are 95% and pointwise."]
    if not brief:
        lines += details
        legend.append(f"A lone {text.BLANK} stands for what the data do not determine.")
        legend += [WEIGHTED_LEGEND] * tests["method"].is_in(WEIGHTED_TESTS).any()
    legend += filter(None, [masked.footnote])
    return "\n".join([*lines, "", *text.paragraph(" ".join(legend)), *warning_lines(notes)])


def _estimate_lines(
    fitted: FitRecord, cause: CauseRecord, tests: pl.DataFrame, coefficients: pl.DataFrame
) -> Iterator[str]:
    if fitted.events(cause.cause):
        for term in cause.estimate.design.surface_terms:
            yield from ["", *term_lines(fitted, cause, term, tests.filter(term=term.name))]
        yield from _fixed_lines(fitted.model, coefficients)


def all_warnings(fitted: FitRecord, masked: MaskedFit, test_method: str | None) -> list[str]:
    """Those of the fit, and then those of its tests."""
    return list(dict.fromkeys([*masked.notes, *map(str, tables.test_warnings(fitted, test_method))]))


def warning_lines(notes: list[str]) -> list[str]:
    lines = [line for note in notes for line in text.paragraph(note, "  - ")]
    return ["", "Warnings", *lines] if lines else []


def data_facts(model: Model, source: str | None, counts: Counts) -> Iterator[tuple[str, str]]:
    if source:
        yield "Data", source
    yield "Rows", f"{show_count(counts.rows)} used of {show_count(counts.rows_read)} read"
    if counts.missing:
        by_column = "; ".join(f"{column} {show_count(count)}" for column, count in counts.missing.items())
        yield "Dropped", f"{show_count(counts.incomplete)} with missing values ({by_column})"
    if counts.weightless != 0:
        yield "Dropped", f"{show_count(counts.weightless)} with a weight of zero"
    yield (
        "Events",
        "; ".join(
            f"{naming.cause_label(model, cause) or cause}: {show_count(count)}"
            for cause, count in counts.events.items()
        ),
    )
    yield "Censored", show_count(counts.censored)


def model_facts(fitted: FitRecord, masked: MaskedFit) -> Iterator[tuple[str, str]]:
    model = fitted.model
    since = (f" since {model.start}" if model.start else "") + (
        f", at risk after {model.entry}" if model.entry else ""
    )
    yield "Follow-up", f"{model.time}{since}, up to {text.position(fitted.data.last_time)}"
    censored = fitted.outcomes.censored
    yield "Outcome", model.event + ("" if censored is None else f", in which {censored} means censored")
    if model.strata:
        yield "Strata", f"{show_count(masked.strata)}, by {' and '.join(strata_columns(model))}"
    if frailty := frailty_term(model):
        yield "Frailty", f"gamma, shared within {show_count(masked.groups)} groups by {frailty.column}"
    yield from (
        (name.title(), getattr(model, name)) for name in ("weights", "offset") if getattr(model, name)
    )
    if model.id:
        yield "Subjects", f"by {model.id}"
    yield "Ties", model.ties.title()
    robust = f"robust, from {show_count(masked.clusters)} clusters by {model.cluster}"
    if is_subdistribution(model):
        yield (
            "Censoring",
            f"estimated {f'by {model.censoring_by}' if model.censoring_by else 'from all rows together'}",
        )
        yield "Variance", f"{robust if model.cluster else 'robust'}, allowing for that estimate"
    else:
        yield "Variance", robust if model.cluster else "model-based"
    design = fitted.design
    references = {
        naming.of_column(model, term.column): design.levels[term.key][0]
        for term in design.terms
        if term.key in design.levels
    }
    if references:
        yield "References", "; ".join(f"{column}: {level}" for column, level in references.items())
    if design.penalizable_terms:
        yield "Smoothing", _smoothing(fitted.penalty)


def _smoothing(penalty: Smoothing) -> str:
    if not isinstance(penalty, CrossValidation):
        return "chosen by marginal likelihood" if penalty == "auto" else "as given" if penalty else "none"
    if penalty.method == "gcv":
        return "chosen by generalized cross-validation"
    by_column = isinstance(penalty.folds, str)
    folds = f"folds from {penalty.folds}" if by_column else f"{penalty.folds} folds, seed {penalty.seed}"
    return f"chosen by cross-validation ({penalty.method}, {folds})"


def _cause_facts(model: Model, masked: MaskedFit, statistics: dict[str, Any]) -> Iterator[tuple[str, str]]:
    eventless = show_count(masked.eventless_strata[statistics["cause"]])
    strata = f"; {eventless} of {show_count(masked.strata)} strata have none" if model.strata else ""
    yield "Events", show_count(statistics["events"]) + strata
    if statistics["events"] == 0:
        return
    loglik, null, aic = (
        MASK if statistics[name] is None else f"{statistics[name]:,.2f}"
        for name in ("loglik", "null_loglik", "aic")
    )
    kind, bare = ("marginal", "the frailty alone") if model.frailty else ("partial", "no effects")
    yield "Log likelihood", f"{loglik} ({kind}; {null} with {bare})"
    if model.frailty and (lower := statistics["frailty_variance_lower"]) is not None:
        upper = statistics["frailty_variance_upper"]
        limits = f"{lower:.3g} to {'any' if upper is None else format(upper, '.3g')}"
        yield "Frailty", f"variance {statistics['frailty_variance']:.3g} (95% CI {limits})"
    yield "AIC", f"{aic}, with {statistics['edf']:.1f} effective parameters"
    outcome = "yes, in" if statistics["converged"] else "NO, stopped after"
    yield "Converged", f"{outcome} {statistics['iterations']} iterations"


def _fixed_lines(model: Model, coefficients: pl.DataFrame) -> list[str]:
    rows = [
        (
            term,
            text.number(estimate, 4),
            text.number(se, 4),
            text.hazard_ratio(estimate, *ends),
            text.p_value(p),
        )
        for _, term, estimate, se, *ends, p in coefficients.select(COEFFICIENT_COLUMNS).iter_rows()
    ]
    head = ("Fixed effects", "log ratio", "se", f"{text.ratio_name(model)} (95% CI)", "p")
    return ["", *text.table([head, *rows])] if rows else []
