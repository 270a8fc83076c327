"""Fit the model again and again with a shuffled copy of one exposure beside it, and count the rejections."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np
import polars as pl
from scipy.special import betaincinv

from bvcr.backends.budget import Budget, expected_memory
from bvcr.backends.choose import load_if_it_fits
from bvcr.backends.memory import InMemory
from bvcr.cohort.clean import Columns
from bvcr.cohort.coding import stratum_codes
from bvcr.cohort.doses import Dose
from bvcr.cohort.survey import take_survey
from bvcr.design.layout import Layout
from bvcr.design.terms import Term
from bvcr.errors import DataError, ModelError, suggest, warn
from bvcr.estimation.driver import estimate_cause, join_subjects
from bvcr.estimation.record import FitRecord
from bvcr.model import Smoothing
from bvcr.model.arguments import whole_number
from bvcr.model.model import varying_terms
from bvcr.model.smoothing import fold_column
from bvcr.model.types import Data, Label
from bvcr.notes import Note
from bvcr.placebo.shuffle import Shuffler, as_single_rows
from bvcr.prediction.tables import spare_name
from bvcr.reading import roles, scan
from bvcr.reading.roles import Role, Wanted
from bvcr.results.evidence import SIGNIFICANCE
from bvcr.results.hypotheses import run_tests
from bvcr.results.tables import default_test, typed_table
from bvcr.runtime.progress import Progress
from bvcr.runtime.threads import Mapper, thread_pool

MOST_REPLICATES = 100_000


def placebo(
    fitted: FitRecord,
    data: Data,
    name: str,
    replicates: int,
    seed: int,
    threads: int | None,
    progress: bool | None,
) -> pl.DataFrame:
    """Of a column with several levels, each replicate tests one, in turn. So the trials are independent."""
    replicates, seed = checked_replicates(replicates), whole_number(seed, "seed", 0, 2**64 - 1)
    terms = _named_terms(fitted, name)
    with thread_pool(threads) as run, closing(Progress(progress)) as bar:
        refitter = Refitter(fitted, data, terms[0], run)
        bar.describe(f"placebo for {name}")
        bar.expect(replicates)
        found: dict[tuple[Label, str], list[bool]] = defaultdict(list)
        for replicate in range(replicates):
            level = terms[replicate % len(terms)].level
            for key, p in refitter.p_values(np.random.default_rng([seed, replicate]), level).items():
                found[key] += [] if p is None else [p < SIGNIFICANCE]
            bar.finish_fit()
    keys = [(cause, each) for cause in fitted.outcomes.fitted for each, _ in terms[0].hypotheses()]
    lines = [(*key, len(found[key]), *_share(sum(found[key]), len(found[key]))) for key in keys]
    warn(refitter.notes)
    if untested := [key[0] for key in keys if not found[key] and fitted.events(key[0])]:
        advice = "Shuffling within strata cannot change an exposure that is constant in them."
        warn(
            [
                Note.of(f"No shuffled copy of {name!r} could be tested. {advice}", code="no-placebo").about(
                    untested[0]
                )
            ]
        )
    return typed_table(
        fitted, lines, hypothesis=str, replicates=int, rejected=float, lower=float, upper=float
    )


def checked_replicates(replicates: object) -> int:
    return whole_number(replicates, "The number of placebo replicates", 1, MOST_REPLICATES)


def _named_terms(fitted: FitRecord, name: str) -> list[Term]:
    exposures = [term for term in fitted.design.penalizable_terms if term.key]
    terms = [term for term in exposures if term.name == name] or [
        term for term in exposures if term.column == name
    ]
    if not terms:
        known = [term.column for term in exposures]
        raise ModelError(f"A placebo is for a varying exposure, and {name!r} is none.{suggest(name, known)}")
    return terms


def _share(count: int, trials: int) -> tuple[float | None, ...]:
    """With Clopper and Pearson's 95% limits."""
    if not trials:
        return None, None, None
    lower = betaincinv(count, trials - count + 1, 0.025) if count else 0.0
    upper = betaincinv(count + 1, trials - count, 0.975) if count < trials else 1.0
    return count / trials, float(lower), float(upper)


class Refitter:
    """The rows, and the fit's model with a copy of one exposure after its own varying terms."""

    def __init__(self, fitted: FitRecord, data: Data, term: Term, run: Mapper) -> None:
        model, folds = fitted.model, fold_column(fitted.penalty)
        columns, budget = Columns.to_fit(model, folds), Budget.of(None)
        layout, backend = load_if_it_fits(
            scan(data, columns.sources, fitted.data.reading), columns, budget, run
        )
        counted = bool(model.weights and not model.cluster and not layout.survey.fractional_weights)
        if backend is None or (counted and layout.survey.mean_weight * expected_memory(layout) > budget.room):
            raise DataError(
                "A placebo needs the rows in memory, and they do not fit. Give it a sample of the strata."
            )
        self.notes, self._key, self._run = layout.survey.drop_notes(), str(term.key), backend.shard.run
        frame = backend.shard.frame
        frame = frame.sort(
            each.key for each in columns.wanted
        )  # so that the order of the rows does not matter
        self._frame = as_single_rows(frame) if counted else frame
        self._shuffler = Shuffler(self._frame, stratum_codes(self._frame, layout.coding.strata).to_numpy())
        taken = [each.column for each in (*columns.wanted, *columns.sources)]
        self._name = spare_name("placebo", taken)
        original = next(each for each in varying_terms(model) if each.column == term.column)
        reference = {self._name: next(iter(layout.levels[self._key]))} if self._key in layout.levels else {}
        copy, doses, self._axes = replace(original, column=self._name), layout.survey.columns.doses, {}
        if term.modifier in layout.doses:  # it goes with its exposure
            copy = replace(copy, modifier=spare_name(f"{self._name} modifier", taken))
            doses += (Dose(str(copy.modifier), (reference.get(self._name),)),)
            self._axes = {
                Wanted(str(copy.modifier), Role.AXIS).key: Wanted(str(term.modifier), Role.AXIS).key
            }
        self._model = replace(
            model, varying=[*model.varying, copy], reference={**model.reference, **reference}
        )
        self._columns = replace(Columns.to_fit(self._model, folds), doses=doses)
        self._penalty = self._with_copy(fitted, term)

    def _with_copy(self, fitted: FitRecord, term: Term) -> Smoothing:
        """Penalties by term give the copy that of the exposure."""
        if not isinstance(penalty := fitted.penalty, Mapping):
            return penalty
        own = penalty.get(term.name) or penalty.get(term.column)
        return {**penalty, self._name: own} if own else penalty

    def p_values(
        self, random: np.random.Generator, level: Label | None
    ) -> dict[tuple[Label, str], float | None]:
        """By cause and hypothesis, of one level of one shuffled copy."""
        copied, donors = (
            {roles.covariate(self._model, self._name).key: self._key} | self._axes,
            self._shuffler.donors(random),
        )
        frame = self._frame.with_columns(
            **{new: self._frame[old].gather(donors) for new, old in copied.items()}
        )
        frame = self._columns.excusing(frame)
        backend = InMemory(frame, Layout.of(take_survey(frame, self._columns, self._run)), self._run)
        join_subjects(backend, self._penalty)
        found: dict[tuple[Label, str], float | None] = {}
        for cause in backend.layout.coding.outcomes.fitted:
            estimate = estimate_cause(backend, cause, self._penalty, Progress())[1]
            for term in estimate.design.terms:
                if (term.column, term.level) == (self._name, level):
                    tests = run_tests(estimate, term, default_test(estimate))
                    found |= {(cause, hypothesis): each.p for hypothesis, each in tests.items()}
        return found
