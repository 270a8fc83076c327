"""The steps of `Model.fit`: open a back end on the data, and fit every cause."""

import os
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from bvcr.backends.base import Backend
from bvcr.backends.baselines import whole_baseline
from bvcr.backends.choose import open_backend
from bvcr.backends.memory import InMemory
from bvcr.backends.people import fitted_people
from bvcr.cohort.clean import Columns
from bvcr.cohort.comparisons import remembered_values
from bvcr.design.design import Design
from bvcr.design.layout import Layout
from bvcr.design.support import Support, SupportGrid
from bvcr.errors import ModelError, listing, warn
from bvcr.estimation.automatic import choose_automatically
from bvcr.estimation.background import check_backgrounds
from bvcr.estimation.crossval import cross_validate, make_grid
from bvcr.estimation.diagnostics import diagnose
from bvcr.estimation.estimate import Estimate
from bvcr.estimation.estimator import Estimator, spell_out, surfaces
from bvcr.estimation.few_events import eventless_references, few_events_warnings, terms_with_few_events
from bvcr.estimation.prior import smoothed_terms
from bvcr.estimation.record import CauseRecord, DataSummary, FitRecord
from bvcr.frailty.integrated import Integrated
from bvcr.frailty.risks import Cells
from bvcr.likelihood.at_risk import count_at_risk, measure_reach
from bvcr.likelihood.tasks import evaluation_by_events
from bvcr.model import CrossValidation, Model, Smoothing, Source
from bvcr.model.model import frailty_term
from bvcr.model.smoothing import as_smoothing, fold_column
from bvcr.model.types import Data, Label
from bvcr.notes import Note
from bvcr.reading import roles
from bvcr.runtime.compiled import announcing_compilation
from bvcr.runtime.progress import Progress
from bvcr.runtime.threads import thread_pool


def fit_model(
    model: Model,
    data: Data,
    penalty: Smoothing,
    threads: int | None,
    progress: bool | None,
    client: Any,
    memory: int | str | None,
    scratch: str | os.PathLike[str] | None,
) -> FitRecord:
    penalty = as_smoothing(penalty)
    check_penalty(model, penalty)
    columns = Columns.to_fit(model, fold_column(penalty))
    folds = _has_folds(penalty)
    with ExitStack() as stack:
        run = stack.enter_context(thread_pool(threads))
        bar = stack.enter_context(closing(Progress(progress)))
        if progress is not False:
            stack.enter_context(announcing_compilation())
        backend = stack.enter_context(open_backend(data, columns, run, client, memory, scratch, folds))
        summary = _summarize(backend, data)
        join_subjects(backend, penalty)
        fitted = fit_causes(backend, penalty, summary, bar)
    warn(fitted.notes)
    return fitted


def _has_folds(penalty: Smoothing) -> bool:
    return isinstance(penalty, CrossValidation) and penalty.method != "gcv"


def join_subjects(backend: Backend, penalty: Smoothing) -> None:
    if backend.layout.model.id:
        backend.join_subjects(seeded_folds=_has_folds(penalty) and not fold_column(penalty))


def check_penalty(model: Model, penalty: Smoothing) -> None:
    if model.frailty and isinstance(penalty, CrossValidation):
        raise ModelError(
            "frailty does not work with cross-validation. Use penalty='auto', or give a Penalty."
        )


def fit_causes(backend: Backend, penalty: Smoothing, data: DataSummary, progress: Progress) -> FitRecord:
    layout, outcomes = backend.layout, backend.layout.coding.outcomes
    design = layout.design()
    _warn_of_unsmoothed(layout, design, penalty)
    _warn_of_lone_groups(backend)
    _warn_of_sampling_weights(layout)
    progress.expect(len(outcomes.fitted) * _fits_per_cause(layout, design, penalty))
    causes, notes = [], []
    for cause in outcomes.fitted:
        progress.describe(f"cause {cause}")
        estimator, estimate = estimate_cause(backend, cause, penalty, progress)
        if not data.events[estimator.cause]:
            estimator.notes.append(Note.of("There are no events, so nothing is estimated.", code="no-events"))
        elif penalty == "auto":  # under any penalty, the tests warn of few events
            estimator.notes += [
                *diagnose(estimate, eventless_references(estimator, estimate)),
                *few_events_warnings(estimate),
            ]
        else:
            estimate = check_backgrounds(estimator, estimate)
            estimator.notes += diagnose(estimate, eventless_references(estimator, estimate))
        causes.append(_with_baseline(estimator, cause, estimate))
        notes += [note.about(cause) for note in estimator.notes]
    return FitRecord(
        model=layout.model,
        penalty=penalty,
        data=data,
        outcomes=outcomes,
        strata=layout.coding.strata,
        causes=tuple(causes),
        notes=(*layout.notes, *notes),
        support=_support(backend, [design, *(each.estimate.design for each in causes)]),
        groups=layout.coding.groups,
        in_memory=isinstance(backend, InMemory),
    )


def estimate_cause(
    backend: Backend, cause: Label, penalty: Smoothing, progress: Progress
) -> tuple[Estimator, Estimate]:
    """With all that its tests need."""
    layout, design = backend.layout, backend.layout.design()
    code = layout.coding.outcomes.causes.index(cause)
    estimator = Estimator(backend, code, progress, _weight_unit(layout, penalty))
    if events := layout.survey.outcomes.get(cause, 0):
        estimator.frailty = _frailty(backend, code)
        return estimator, _complete(estimator, _estimate(estimator, design, penalty, events))
    return estimator, _complete(estimator, estimator.at_penalty(design, {}))


def _frailty(backend: Backend, cause: int) -> Integrated | None:
    if (term := frailty_term(backend.layout.model)) is None:
        return None
    return Integrated(backend, cause, term.variance, term.adjusted)


def _warn_of_lone_groups(backend: Backend) -> None:
    term = frailty_term(backend.layout.model)
    if term and np.diff(Cells.of(backend).stratum).all():
        backend.layout.note(
            f"No stratum holds two values of {term.column!r}, so the baselines take up all their differences "
            "and the frailty has none to show. Use coarser strata, or none.",
            code="frailty-confounded",
        )


def _warn_of_sampling_weights(layout: Layout) -> None:
    model = layout.model
    if model.frailty and model.cluster and model.weights:
        layout.note(
            f"The frailty takes {model.weights!r} as counts of rows, also with cluster. If they are sampling weights, "
            "its variance and its groups' effects depend on their scale, and are not to be trusted.",
            code="weights-not-counts",
        )


def _support(backend: Backend, designs: list[Design]) -> dict[str, Support]:
    """Of the first design's surfaces, and of any design's backgrounds."""
    design, backgrounds = designs[0], {term.name: term for each in designs for term in each.backgrounds}
    grids = [SupportGrid.of(backend.layout, term) for term in (*design.surface_terms, *backgrounds.values())]
    if not grids:
        return {}
    changes = backend.total(
        count_at_risk, design, grids, backend.across(measure_reach, design, grids)
    ).by_grid
    return {grid.term.name: grid.judge(each) for grid, each in zip(grids, changes, strict=True)}


def _weight_unit(layout: Layout, penalty: Smoothing) -> float:
    """With clusters, weights are relative. A given penalty or grid keeps them on the data's own scale."""
    given = penalty.grid if isinstance(penalty, CrossValidation) else penalty not in (None, "auto")
    return layout.survey.mean_weight if layout.model.cluster and not given else 1.0


def _estimate(estimator: Estimator, design: Design, penalty: Smoothing, events: int) -> Estimate:
    if isinstance(penalty, str):
        if smoothed_terms(design):
            return choose_automatically(estimator, events)
        return estimator.at_penalty(design, {})
    if isinstance(penalty, CrossValidation):
        return cross_validate(estimator, penalty) if surfaces(design) else estimator.at_penalty(design, {})
    return estimator.at_penalty(design, spell_out(design, penalty))


def _warn_of_unsmoothed(layout: Layout, design: Design, penalty: Smoothing) -> None:
    """A penalty for the surfaces does not reach a penalized `Smooth`. With None, nobody expects it to."""
    names = [term.name for term in smoothed_terms(design) if not term.takes_penalty]
    if names and penalty not in (None, "auto"):
        layout.note(
            f"Only penalty='auto' smooths a Smooth with penalized=True. "
            f"This fit leaves {listing(names)} unpenalized.",
            code="unpenalized",
        )


def _complete(estimator: Estimator, estimate: Estimate) -> Estimate:
    """Add what takes further passes at the estimate: the robust variance and the exposed events."""
    backend, problem = estimator.backend, estimator.problem(estimate.design)
    if backend.layout.model.cluster:
        products, clusters = estimator.score_products(problem, estimate.params)
        estimate = replace(estimate, score_products=products, clusters=clusters)
    elif backend.layout.coding.censoring:
        # As with clusters, "auto" then adds its own allowances to the sandwich.
        products = backend.score_products(problem, estimate.params)[0]
        estimate = replace(
            estimate, score_products=products, design_effect=1.0 if estimate.smoothness else None
        )
    elif (
        estimate.penalties and not estimate.frailty and any(term.gives_way for term in estimate.design.terms)
    ):
        point = problem, estimate.params, backend.risk_sums(problem, estimate.params)
        estimate = replace(estimate, event_products=backend.total(evaluation_by_events, *point).information)
    return replace(estimate, few_events=terms_with_few_events(estimator, estimate))


def _with_baseline(estimator: Estimator, cause: Label, estimate: Estimate) -> CauseRecord:
    backend, problem, effects = estimator.backend, estimator.problem(estimate.design), estimate.group_effects
    baseline = whole_baseline(backend, problem, estimate.params, effects.estimate if effects else None)
    eventful = np.count_nonzero(np.diff(baseline.stratum)) + bool(len(baseline.stratum))
    return CauseRecord(cause, estimate, baseline, int(eventful))


def _fits_per_cause(layout: Layout, design: Design, penalty: Smoothing) -> int:
    if not isinstance(penalty, CrossValidation):
        return 1
    folds = penalty.folds if isinstance(penalty.folds, int) else len(layout.survey.tallies.get("fold", ()))
    paths = 1 if penalty.method == "gcv" else folds
    return paths * len(make_grid(penalty, design, layout.survey.rows)) + 1 + (penalty.method == "dr")


def _summarize(backend: Backend, data: Data) -> DataSummary:
    layout, stored = backend.layout, backend.stored
    path, options = (data.path, vars(data)) if isinstance(data, Source) else (data, {})
    strata = [each.key for each in roles.baseline_columns(layout.model)]
    clock = roles.clock(layout.model, layout.model.time).key
    survey, outcomes, counts = layout.survey, layout.coding.outcomes, layout.survey.outcomes
    return DataSummary(
        source=os.fspath(path) if isinstance(path, str | os.PathLike) else None,
        fingerprint=f"{survey.digest:016x}",
        rows_read=survey.rows_read,
        rows=survey.rows,
        missing=dict(survey.missing),
        weightless=survey.weightless,
        censored=counts.get(outcomes.censored, 0),
        events=tuple(counts.get(cause, 0) for cause in outcomes.causes),
        last_time=float(survey.tallies["exits"]["time"].to_numpy().max()),
        rounding=layout.coding.rounding,
        in_days=stored[clock].is_temporal() or survey.schema[clock].is_temporal(),
        reading={name: value for name, value in options.items() if name != "path" and value is not None}
        | backend.decisions
        | remembered_values(survey),
        numeric_labels=tuple(
            key for key in (*layout.levels, *strata) if stored.get(key, pl.Null()).is_numeric()
        ),
        indicators=tuple(key for key, extent in survey.extents.items() if extent.is_indicator),
        doses=survey.columns.doses,
        people=fitted_people(backend),
    )
