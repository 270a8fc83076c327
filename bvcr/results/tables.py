"""The tables that need nothing but the estimates. What the data do not determine is null."""

from collections.abc import Iterator
from dataclasses import astuple, fields
from typing import Any

import numpy as np
import polars as pl

from bvcr.estimation.estimate import Estimate, Smoothness
from bvcr.estimation.few_events import few_events_warnings
from bvcr.estimation.record import FitRecord
from bvcr.inference.intervals import SMALLEST_P, chi_square_tail, normal_quantile
from bvcr.model import Penalty
from bvcr.model.arguments import one_of
from bvcr.model.model import frailty_term
from bvcr.notes import Note
from bvcr.results.hypotheses import METHODS, joint_test, run_tests

BOUNDARY = "boundary"  # the likelihood-ratio test of a variance of 0, half of whose estimates are exactly 0
SIZES = {"time_size": int, "modifier_size": int}
KNOTS = {"time_knots": str, "modifier_knots": str}


def typed_table(fitted: FitRecord, rows: list[tuple[Any, ...]], /, **types: type) -> pl.DataFrame:
    schema: dict[str, Any] = {"cause": pl.Series(fitted.outcomes.fitted).dtype, **types}
    return pl.DataFrame(rows, schema=schema, orient="row").fill_nan(None)


def statistics(fitted: FitRecord) -> pl.DataFrame:
    rows = []
    for each in fitted.causes:
        fit, counts = each.estimate, (fitted.data.rows, fitted.events(each.cause))
        frailty = fit.frailty
        variance, *limits = (frailty.variance, frailty.lower, frailty.upper) if frailty else (None,) * 3
        edf = fit.edf + bool(fit.frailty and fit.frailty.statistic is not None)
        likelihoods = fit.loglik, fit.null_loglik, edf, 2 * edf - 2 * fit.loglik
        solver = fit.iterations, fit.converged
        rows.append((each.cause, *counts, *likelihoods, *solver, variance, background_edf(fit), *limits))
    numbers = dict.fromkeys(("loglik", "null_loglik", "edf", "aic"), float)
    return typed_table(
        fitted,
        rows,
        rows=int,
        events=int,
        **numbers,
        iterations=int,
        converged=bool,
        frailty_variance=float,
        background_edf=float,
        frailty_variance_lower=float,
        frailty_variance_upper=float,
    )


def background_edf(fit: Estimate) -> float | None:
    """Of all the backgrounds together."""
    return sum(map(fit.term_edf, fit.design.backgrounds)) if fit.design.backgrounds else None


def coefficients(fitted: FitRecord, level: float) -> pl.DataFrame:
    quantile, rows = normal_quantile(level), []
    for each in fitted.causes:
        fit = each.estimate
        names = [term.name for term in fit.design.fixed_terms]
        at = [fit.design.slices[name].start for name in names]
        blank = np.where(fit.determined_params()[at], 0.0, np.nan)
        estimate, se = fit.params[at] + blank, np.sqrt(fit.covariance.diagonal()[at].clip(min=0)) + blank
        se = se if fit.has_errors else se + np.nan
        limits = estimate - quantile * se, estimate + quantile * se
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            p = chi_square_tail((estimate / se) ** 2, 1)
            columns = np.column_stack([estimate, se, np.exp(estimate), *limits, p, *np.exp(limits)])
        rows += [(each.cause, name, *values) for name, values in zip(names, columns.tolist(), strict=True)]
    return typed_table(
        fitted,
        rows,
        term=str,
        **dict.fromkeys(
            ("estimate", "se", "hazard_ratio", "lower", "upper", "p", "ratio_lower", "ratio_upper"), float
        ),
    )


def default_test(estimate: Estimate) -> str:
    return "directional" if estimate.penalties else "wald"


def _frailty_test(fitted: FitRecord, fit: Estimate) -> Iterator[tuple[str, float, int, float]]:
    """The term's name, statistic, df and p, if a variance was estimated."""
    if (
        (term := frailty_term(fitted.model))
        and fit.frailty
        and (statistic := fit.frailty.statistic) is not None
    ):
        p = float(chi_square_tail(statistic, 1)) / 2 if statistic else 1.0
        yield f"frailty({term.column})", statistic, 1, max(p, SMALLEST_P)


def anova(fitted: FitRecord) -> pl.DataFrame:
    rows = []
    for each in fitted.causes:
        fit = each.estimate
        rows += [
            (each.cause, name, *astuple(joint_test(fit, terms)))
            for name, terms in fit.design.whole_terms.items()
        ]
        rows += [(each.cause, *test) for test in _frailty_test(fitted, fit)]
    return typed_table(fitted, rows, term=str, statistic=float, df=int, p=float)


def tests(fitted: FitRecord, method: str | None) -> pl.DataFrame:
    if method is not None:
        one_of(method, "test method", METHODS)
    rows = []
    for each in fitted.causes:
        used = method or default_test(each.estimate)
        for term in each.estimate.design.surface_terms:
            outcomes = run_tests(each.estimate, term, used)
            rows += [(each.cause, term.name, name, used, *astuple(found)) for name, found in outcomes.items()]
        rows += [
            (each.cause, name, "zero", BOUNDARY, *test)
            for name, *test in _frailty_test(fitted, each.estimate)
        ]
    return typed_table(fitted, rows, term=str, hypothesis=str, method=str, statistic=float, df=int, p=float)


def test_warnings(fitted: FitRecord, method: str | None) -> Iterator[Note]:
    """Where a method is known not to hold its level."""
    for each in fitted.causes:
        fit, used = each.estimate, method or default_test(each.estimate)
        varying = [
            term for term in fit.design.stated_terms if term.takes_penalty or term.name in fit.penalties
        ]
        kept = {term: fit.term_edf(term) / term.size for term in varying}
        yield from (note.about(each.cause) for note in few_events_warnings(fit))
        if fit.penalties and used == "wald":
            yield (
                Note.of(
                    "The wald test is meant for unpenalized fits. On a penalized one it tests a one-step "
                    "approximation to the unpenalized estimate. Prefer 'directional'.",
                    code="test-unreliable",
                )
            )
        elif used in ("model", "sandwich", "gray") and any(
            kept[term] < 0.98 for term in varying if term.name in fit.penalties
        ):
            fault = "too large" if used == "model" else "far too small"
            yield (
                Note.of(
                    f"The {used} test holds only for a vanishing penalty; here its p-values can be {fault}. "
                    "Prefer 'directional'.",
                    code="test-unreliable",
                )
            )
        elif used == "directional":
            events = fitted.events(each.cause)
            for term in varying:
                if kept[term] > 0.8 and term.size > 10 and events < 100 * term.size:
                    yield (
                        Note.of(
                            f"{term.name!r} is hardly smoothed, and then the directional test "
                            "rejects too often. Use a stronger penalty, or 'auto'.",
                            code="test-unreliable",
                        ).about(each.cause)
                    )


def penalties(fitted: FitRecord) -> pl.DataFrame:
    rows = []
    for each in fitted.causes:
        fit = each.estimate
        for term in fit.design.stated_terms:
            if term.takes_penalty or term.is_smoothed:
                own, along, across = (
                    fit.penalties.get(term.name, Penalty(0, 0)),
                    term.time_basis,
                    term.modifier_basis,
                )
                strengths = own.time if along else None, own.modifier if across else None
                edf = fit.term_edf(term)
                sizes = (basis.size if basis else None for basis in (along, across))
                knots = (basis.placement if basis else None for basis in (along, across))
                prior = astuple(fit.smoothness.get(term.name, Smoothness()))
                rows.append(
                    (each.cause, term.name, *strengths, edf, *sizes, *knots, *prior, fit.design_effect)
                )
    chosen = dict.fromkeys([*(each.name for each in fields(Smoothness)), "design_effect"], float)
    return typed_table(
        fitted, rows, term=str, time=float, modifier=float, edf=float, **SIZES, **KNOTS, **chosen
    )


def tuning(fitted: FitRecord) -> pl.DataFrame:
    rows = [
        (each.cause, *astuple(candidate)) for each in fitted.causes for candidate in each.estimate.candidates
    ]
    strengths = {"time": float, "modifier": float}
    return typed_table(
        fitted, rows, method=str, term=str, **strengths, **KNOTS, criterion=float, chosen=bool, **SIZES
    )
