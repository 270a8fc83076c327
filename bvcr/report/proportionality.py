"""The report's check of proportional hazards."""

from collections.abc import Iterator

import polars as pl

from bvcr.design.terms import Term
from bvcr.errors import DataError, ModelError, counted, keeping_warnings
from bvcr.estimation.record import FitRecord
from bvcr.model.types import Label
from bvcr.prediction.followup import FollowUp, refusing_wild_hazards
from bvcr.prediction.new_rows import fitted_strata
from bvcr.prediction.proportional import proportionality_tests
from bvcr.report.markup import Html, table, tag
from bvcr.results import naming, text
from bvcr.results.evidence import SIGNIFICANCE
from bvcr.results.findings import CLEAREST, Finding, p_in_words
from bvcr.runtime.threads import thread_pool


class Proportionality:
    """`lines` are those of `Fit.proportional_hazards` that have a p-value. `refusal` says why there are none."""

    def __init__(self, fitted: FitRecord, frame: pl.DataFrame, threads: int | None) -> None:
        self._fitted, self.refusal, self.lines = fitted, "", list[tuple[Label, str, float, int, float]]()
        self._terms = {term.proportional_group: term for term in fitted.design.terms}
        if not any(self._terms):
            return
        try:
            with keeping_warnings(), thread_pool(threads) as run, refusing_wild_hazards():
                fitted_strata(fitted, frame.head(1))  # which refuses a fit that was saved without them
                found = proportionality_tests(FollowUp(fitted, frame, run), "km", False)
            self.lines = found.drop_nulls("p").rows()
        except (DataError, ModelError) as error:
            self.refusal = (
                str(error) if isinstance(error, ModelError) else "It cannot be computed for these rows."
            )

    def findings(self, cause: Label) -> Iterator[Finding]:
        """Holm's method picks the terms to name, since among dozens some would always fail by chance."""
        tests = sorted((p, name) for own, name, _, _, p in self.lines if own == cause)
        if not tests:
            return
        failing = []
        for at, (p, name) in enumerate(tests):
            if p * (len(tests) - at) >= SIGNIFICANCE:
                break
            failing.append((p, name))
        if failing:
            named = [f"{self._name(name)} ({p_in_words(p)})" for p, name in failing[:CLEAREST]]
            named += [counted(len(failing) - CLEAREST, "more term")] * (len(failing) > CLEAREST)
            cure = text.joined([_varying(self._terms[name]) for _, name in failing[:CLEAREST]])
            said = (
                f"They fail for {text.joined(named)}. The ratio of such a term is an average over follow-up. "
                f"To let it change, write {cure}."
            )
        else:
            p, name = tests[0]
            said = f"No term clearly departs from them; the least p is that of {self._name(name)} ({p_in_words(p)})"
            said += f", which chance could give among {len(tests):,} tests." if p < SIGNIFICANCE else "."
        yield Finding("Proportional hazards", said)

    def details(self) -> Iterator[Html]:
        model = self._fitted.model
        if self.refusal:
            yield tag("p", f"The test of proportional hazards is left out. {self.refusal}", kind="note")
        if not self.lines:
            return
        rows = (
            (naming.of_cause(model, cause), self._name(name), text.number(value, 2), df, text.p_value(p))
            for cause, name, value, df, p in self.lines
        )
        head = ("Cause", "Term", "Statistic", "df", "p")
        yield table("Proportional hazards", head, rows, 2, "fit.proportional_hazards()")
        note = f"The findings name a term if it fails at {SIGNIFICANCE:.0%} after Holm's allowance for a cause's tests."
        yield tag("p", note, " These tests take no account of clusters." * bool(model.cluster), kind="note")

    def _name(self, group: str) -> str:
        model, term = self._fitted.model, self._terms[group]
        return naming.of_term(model, term) if term.has_surface else naming.of_column(model, group)


def _varying(term: Term) -> str:
    """What to write in a formula for the term to change with time. Only plain terms interact."""
    if len(term.multiplied) > 1:
        return f"vary() of a column that holds the product {term.column}"
    name = term.name if term.has_surface else term.column
    return f"vary({name if name.isidentifier() or '(' in name else f'`{name}`'})"
