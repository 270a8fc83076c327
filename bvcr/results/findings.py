"""What was found, in sentences, for the summary and the report."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bvcr.design.terms import Term
from bvcr.errors import counted
from bvcr.estimation.estimate import Estimate
from bvcr.estimation.record import CauseRecord, FitRecord
from bvcr.frailty.effects import FrailtyEstimate
from bvcr.model.model import columns_read, strata_columns, varying_smooths, varying_terms
from bvcr.results import naming, text
from bvcr.results.evidence import SIGNIFICANCE, Evidence
from bvcr.results.quotes import Quote, Quotes
from bvcr.results.tables import BOUNDARY

LEVEL = 0.95
MOST_SURFACES = 60  # of all causes together
CLEAREST = 3

Row = Mapping[str, Any]  # with an estimate and its limits


class Finding(NamedTuple):
    subject: str  # empty if it is about the whole cause
    text: str


def findings(
    fitted: FitRecord, cause: CauseRecord, tests: pl.DataFrame, coefficients: pl.DataFrame
) -> Iterator[Finding]:
    """`tests` and `coefficients` hold this cause's rows."""
    estimate, most = cause.estimate, max(MOST_SURFACES // len(fitted.causes), 1)
    if not fitted.events(cause.cause):
        yield Finding("", "There are no events, so nothing is estimated.")
        return
    if not estimate.converged:
        yield Finding("Not converged", "Do not rely on what follows.")
    terms = estimate.design.surface_terms
    for term in terms[:most]:
        sentences = _Surface(fitted.only(cause), Evidence.of(estimate, term, tests)).sentences()
        yield Finding(naming.of_term(fitted.model, term), " ".join(sentences))
    if len(terms) > most:
        yield Finding(counted(len(terms) - most, "more term"), "See their tests.")
    if coefficients.height:
        yield Finding("Fixed effects", " ".join(_fixed(fitted, coefficients)))
    if background := " ".join(_background(fitted, estimate)):
        yield Finding("Background", background)
    if estimate.frailty:
        yield Finding("Frailty", _frailty(estimate.frailty, tests))
    if not estimate.design.terms:
        yield Finding("", "The model has no terms.")


class _Surface:
    def __init__(self, fitted: FitRecord, evidence: Evidence) -> None:
        self._fitted, self._evidence, self._term = fitted, evidence, evidence.term
        self._ratio = f"{text.ratio_name(fitted.model)}, {naming.comparison(fitted, evidence.term)},"
        self._modifier = naming.of_column(fitted.model, evidence.term.modifier)

    def sentences(self) -> Iterator[str]:
        evidence = self._evidence
        if shared := _shared_columns(self._fitted, self._term):
            yield f"Other terms use {shared} too, so this is only the part of its effect that they leave."
        if not evidence.p:
            yield "The data do not determine it." if evidence.estimate.has_errors else "It cannot be tested."
        elif evidence.shaped:
            yield from self._changing()
        elif self._term.anchor is None:
            yield from self._constant()
        elif evidence.changes:
            yield f"The test finds an effect ({self._p('zero')}), but it is too weak for smoothing to keep."
        else:
            yield f"There is no clear evidence of {'such a part' if shared else 'an effect'} ({self._p('zero')})."

    def _constant(self) -> Iterator[str]:
        evidence, mean = self._evidence, self._evidence.mean(LEVEL)
        opening = f"The {self._ratio} is {_interval(mean)}" if mean["p"] else "Its mean is not determined"
        if evidence.changes:
            yield f"{opening}. The tests find {self._changes()}, but it is too weak for smoothing to keep."
        else:
            steady = self._steady()
            yield f"{opening}, with no clear change {steady}." if steady else f"{opening}."
        if mean["p"] and _excludes_one(mean) != evidence.rejects("zero"):
            if _excludes_one(mean):
                yield f"The test of any effect is weaker ({self._p('zero')}), since it also looks for change."
            else:
                yield f"The test of any effect ({self._p('zero')}) also counts change, which a mean does not show."

    def _changing(self) -> Iterator[str]:
        if self._term.anchor is not None:
            yield f"There is evidence of an effect ({self._p('zero')})."
            if "time" in self._evidence.p:
                verdict = "It changes" if self._evidence.rejects("time") else "It shows no clear change"
                yield f"{verdict} over follow-up ({self._p('time')})."
        else:
            steady = self._steady()
            yield f"There is evidence of {self._changes()}" + (f", but not {steady}." if steady else ".")
        quotes = Quotes(self._fitted, self._term, LEVEL)
        if not quotes.box:
            yield "Too few were at risk at any one point to quote it there."
            return
        yield from self._means(quotes) if self._term.anchor is None else self._values(quotes)
        if not quotes.is_determined:
            yield "The data do not determine part of it."

    def _means(self, quotes: Quotes) -> Iterator[str]:
        subject, unclear, shaped = f"The {self._ratio}", False, self._evidence.shaped
        for axis in (each for each in shaped if np.isfinite(quotes.box[each]).all()):
            box, narrowed = quotes.box, set(quotes.cut) - {axis}
            found = quotes.over_windows(axis, box)
            if (
                axis == "modifier" and "time" in shaped and _overlap(found)
            ):  # early and late changes may cancel
                box, narrowed = box | {"time": quotes.periods(True)[0]}, {"time"}
                found = quotes.over_windows(axis, box)
            if found:
                where = "".join(f"{self._window(each, box[each])}, " for each in narrowed)
                opening = f"{where}{subject[0].lower()}{subject[1:]}"
                yield f"{opening[0].upper()}{opening[1:]} averages {self._listed(axis, found)}."
                subject, unclear = "It", unclear or _overlap(found)
        if quotes.cut:
            yield "Beyond that, data are thin."
        if unclear:
            yield "Such intervals may overlap, since the test pools all points and a mean evens change out."

    def _values(self, quotes: Quotes) -> Iterator[str]:
        periods, subject, every = (
            quotes.periods("time" in self._evidence.shaped),
            f"The {self._ratio}",
            list[Quote](),
        )
        for period in periods:
            if found := quotes.at_places(period):
                when = f", on average {self._window('time', period)}" * bool(self._term.time_basis)
                yield f"{subject} is {self._listed('modifier', found)}{when}."
                subject, every = "It", every + found
        if every and all(each.lower <= 0 <= each.upper for each in every):
            yield "These limits include 1: a test pools all points, and so can find what no one point shows."

    def _listed(self, axis: str, quotes: list[Quote]) -> str:
        return "; ".join(
            f"{text.hazard_ratio(each.estimate, each.lower, each.upper)} {self._window(axis, each.ends, at == 0)}"
            for at, each in enumerate(quotes)
        )

    def _along(self, axis: str) -> str:
        return (
            "over follow-up"
            if axis == "time"
            else f"with {'its own value' if self._term.modifier == self._term.column else self._modifier}"
        )

    def _changes(self) -> str:
        axes = [axis for axis in self._evidence.changes if self._evidence.rejects(axis)]
        if not axes:
            return f"change along the two axes together ({self._p('joint')})"
        return "change " + text.joined([f"{self._along(axis)} ({self._p(axis)})" for axis in axes])

    def _steady(self) -> str:
        axes = [axis for axis in ("time", "modifier") if axis in self._evidence.p]
        steady = [
            f"{self._along(axis)} ({self._p(axis)})" for axis in axes if axis not in self._evidence.changes
        ]
        return text.joined(steady, "or")

    def _p(self, hypothesis: str) -> str:
        return p_in_words(self._evidence.p.get(hypothesis))

    def _window(self, axis: str, ends: np.ndarray, named: bool = True) -> str:
        name = f"{'time' if axis == 'time' else self._modifier} " * named
        first, last = (text.position(each, self._term.dated and axis != "time") for each in ends)
        return f"at {name}{first}" if first == last else f"for {name}{first} to {last}"


def p_in_words(p: float | None) -> str:
    shown = text.journal_p(p)
    return f"p{shown}" if shown.startswith("<") else f"p={shown}"


def _overlap(quotes: list[Quote]) -> bool:
    return len(quotes) > 1 and max(each.lower for each in quotes) <= min(each.upper for each in quotes)


def _interval(row: Row) -> str:
    return text.hazard_ratio(row["estimate"], row["lower"], row["upper"])


def _excludes_one(row: Row) -> bool:
    return row["lower"] > 0 or row["upper"] < 0


def _fixed(fitted: FitRecord, coefficients: pl.DataFrame) -> Iterator[str]:
    clear = coefficients.filter(pl.col("p") < SIGNIFICANCE).sort(-(pl.col("estimate") / pl.col("se")).abs())
    yield f"There is evidence of an effect for {clear.height:,} of {counted(coefficients.height, 'term')}."
    ratios = []
    for row in clear.head(CLEAREST).iter_rows(named=True):
        term = fitted.design.term(row["term"])
        per = "" if term.key in fitted.data.indicators else naming.comparison(fitted, term)
        if shared := _shared_columns(fitted, term):
            per = f"{per} (one of the terms in {shared})".lstrip()
        ratios.append(f"{naming.of_term(fitted.model, term)} {_interval(row)} {per}".rstrip())
    if ratios:
        yield f"The clearest {text.ratio_name(fitted.model)}{'s' * (len(ratios) > 1)}: {'; '.join(ratios)}."
    if blank := coefficients["estimate"].null_count():
        yield f"The data do not determine {counted(blank, 'term')}."


def _shared_columns(fitted: FitRecord, term: Term) -> str:
    """The columns of a term's value that a term of another name uses too, in words; or nothing."""
    model = fitted.model

    def read(each: Term, with_modifier: bool) -> set[str]:
        names = [key.partition(":")[2] for key, _ in each.multiplied]
        names += [each.modifier] if each.modifier and (with_modifier or not names) else []
        return {column for name in names for column in columns_read(model, name)}

    others = [each for each in fitted.terms if (type(each), each.column) != (type(term), term.column)]
    shared = read(term, False) & {column for each in others for column in read(each, True)}
    return text.joined([naming.of_column(model, each) for each in sorted(shared)]) if shared else ""


def _background(fitted: FitRecord, estimate: Estimate) -> Iterator[str]:
    """A sentence for each modifier that has no surface of its own in the model."""
    model, design = fitted.model, estimate.design
    stated = {*strata_columns(model), *(term.column for term in varying_smooths(model))}
    backgrounds = {term.modifier: term for term in design.backgrounds}
    for modifier in dict.fromkeys(term.modifier for term in varying_terms(model) if term.modifier):
        name = naming.of_column(model, modifier)
        if term := backgrounds.get(modifier):
            yield (
                f"The hazard of all rows has a {'surface over follow-up and' if term.time_basis else 'curve over'} "
                f"{name} ({estimate.term_edf(term):.1f} effective parameters), and the effects are measured against it."
            )
        elif modifier in estimate.spared:
            yield f"There is none for {name}: a check found that it would not matter."
        elif modifier in (each.modifier for each in fitted.data.doses):
            yield f"There is none for {name}, which only the exposed have."
        elif modifier not in stated:
            yield f"There is none for {name}, so the model assumes that the hazard needs none."


def _frailty(frailty: FrailtyEstimate, tests: pl.DataFrame) -> str:
    variance = f"It has variance {frailty.variance:.3g}"
    if frailty.statistic is None:
        return f"{variance}, as given."
    if not frailty.variance:
        return f"{variance}: the groups differ no more than chance would make them."
    p = p_in_words(tests.filter(method=BOUNDARY)["p"].item())
    return f"{variance}, so hazards differ between groups by about {frailty.variance**0.5:.0%} ({p} against none)."
