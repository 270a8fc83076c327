"""`penalty="auto"`: one criterion chooses the penalties, and the sizes and knots that the user left open.

It is the log marginal likelihood, less a charge for each departure from the first design.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from bvcr.design.basis import Basis
from bvcr.design.layout import Knots, Layout, TermSpline
from bvcr.errors import ModelError, listing
from bvcr.estimation.background import BackgroundCheck, FitPoint, inseparable_modifiers
from bvcr.estimation.estimate import Candidate, Estimate
from bvcr.estimation.estimator import Estimator
from bvcr.estimation.marginal import Posterior
from bvcr.estimation.prior import smoothed_terms
from bvcr.estimation.smoothed import Probe, SmoothedFit, Smoother
from bvcr.estimation.uncertainty import rival_variance
from bvcr.likelihood.spans import Spans
from bvcr.model import Smooth
from bvcr.notes import Note

# The sizes to grow through. The first step is long, because waves that a spline cannot follow look like noise to it.
SIZES = {"time": (15, 27, 51), "modifier": (19, 35, 67)}
LEAST_GROWTH = 1.5  # a step of less than this factor is not worth a pass over the data
CHARGE = (
    1.0  # in log marginal likelihood, for each step in size and each change of knots: a parameter's, in AIC
)
PLAINLY_BETTER = (
    5.0  # a Bayes factor of 150: a larger spline that gains this on a given one is worth a warning
)
LEAST_LOG_ODDS = -7.0  # a design that lost by more has no bearing on the intervals
CROWDED = 0.75  # even knots that put more than this share of the values in one span are no place to start
ALIKE = 0.03  # knots that differ by less than this share of the range are not worth a pass
# The search costs the cube of the number of control points, so it keeps to these, for a term and in all.
MOST_TERM_POINTS, MOST_POINTS = 700, 2_000
MOVED_SINGLY = 3  # up to this many splines try other knots one by one, since one's gain may be another's loss

Choices = Mapping[TermSpline, Knots]


def choose_automatically(estimator: Estimator, events: int) -> Estimate:
    """The need for a background is checked at the first design, and again if the search has changed that."""
    search = SplineSearch(
        estimator, events, _within_limits(estimator, inseparable_modifiers(estimator.backend.layout))
    )
    while True:
        if not (needed := search.needed_backgrounds()):
            search.run()
            if search.best is search.smoother.first or not (needed := search.needed_backgrounds()):
                break
        search = SplineSearch(estimator, events, [*search.backgrounds, *needed], search.smoother.first)
    estimator.notes += search.too_small()
    estimator.progress.finish_fit()
    estimate = search.smoother.estimate(search.best, search.rivals)
    return replace(estimate, candidates=tuple(search.candidates()), spared=search.spared)


class SplineSearch:
    """Changes one spline at a time, and keeps each change that improves the criterion."""

    def __init__(
        self, estimator: Estimator, events: int, backgrounds: list[str], earlier: SmoothedFit | None = None
    ) -> None:
        self.layout, self.events, self.backgrounds = estimator.backend.layout, events, backgrounds
        self.splines = self.layout.smoothed_splines()
        self.first = {each: _first_knots(self.layout, each) for each in self.splines}
        self.choices: Choices = {
            each: knots for each, knots in self.first.items() if not each.has_given_knots
        }
        self.smoother = Smoother(estimator, self.layout.design(self.choices, backgrounds), earlier)
        self.best = self.smoother.first
        self.rivals = np.zeros((self.best.design.size,) * 2)  # the variance that designs which lost to it add
        self.trials: dict[frozenset[tuple[TermSpline, Knots]], list[Candidate]] = {}
        self.criterion = self._record(self.choices, self.best.posterior)
        self.spared: tuple[str, ...] = ()  # as in `Estimate`, at the last check
        self._screened: dict[frozenset[tuple[TermSpline, Knots]], bool] = {}

    def run(self) -> None:
        """The modifiers come first: after them, rows need not be encoded again."""
        before = None
        while before != self.choices:
            before = self.choices
            for axis in ("modifier", "time"):
                splines = [each for each in self.splines if each.axis == axis]
                for placement in ("even", "quantile", "early", "very early"):
                    self._try_each(self._moved(splines, placement), MOVED_SINGLY)
                growing = [each for each in splines if each.has_open_size]
                while growing:
                    growing = self._try_each(self._grown(growing, self.choices), 1)

    def needed_backgrounds(self) -> list[str]:
        """The open modifiers whose background the best design lacks, and would matter."""
        estimator = self.smoother.estimator
        effects = estimator.frailty.effects if estimator.frailty else None
        point = FitPoint(self.best.design, self.best.params, effects, self.smoother.dispersion)
        lacking = [each for each in self.layout.open_modifiers if each not in self.backgrounds]
        needed = [each for each in lacking if BackgroundCheck(estimator, point, each).matters]
        self.spared = tuple(each for each in lacking if each not in needed)
        return _within_limits(estimator, needed, self.backgrounds)

    def too_small(self) -> Iterator[Note]:
        """A warning for each given spline that a larger one plainly beats."""
        grown = self._grown([each for each in self.splines if not each.has_open_size], self.choices)
        if len(grown) > 1 and not self._promising(grown, PLAINLY_BETTER):
            return
        for spline in grown:
            best, least_value = self.choices, self.best.posterior.value + PLAINLY_BETTER
            while (larger := self._grown([spline], best)) and (probe := self._probe({**best, **larger})):
                if probe.posterior.value <= least_value:
                    break
                best, least_value = {**best, **larger}, probe.posterior.value + CHARGE
            if best is not self.choices:
                yield Note.of(
                    f"The {spline.label} is too small for these data: the effect bends more than "
                    f"{self._basis(spline, self.choices).size} functions can, so its estimate and intervals are "
                    f"off. Use Spline(size={best[spline].size}), or give no size or knots and let it grow.",
                    code="spline-too-small",
                )

    def candidates(self) -> Iterator[Candidate]:
        for key, candidates in self.trials.items():
            chosen = key == frozenset(self.choices.items())
            yield from (replace(each, chosen=chosen) for each in candidates)

    def _moved(self, splines: list[TermSpline], placement: str) -> Choices:
        """Only time knots crowd towards the start, and very much so only once some crowding has won."""
        moved = {}
        for spline in splines:
            if spline.spline.knots is None:
                current = self.choices[spline]
                allowed = {"early": spline.axis == "time", "very early": current.placement == "early"}
                if allowed.get(placement, True):
                    moved[spline] = replace(current, placement=placement)
        return self._worth_trying(moved, self.choices)

    def _grown(self, splines: list[TermSpline], choices: Choices) -> Choices:
        """No spline gets more functions than its axis has values."""
        grown = {}
        for spline in splines:
            current = choices.get(spline, self.first[spline])
            size = next((each for each in SIZES[spline.axis] if each >= LEAST_GROWTH * current.size), 0)
            size = min(size, len(self.layout.axis_of(spline).values))
            if size >= LEAST_GROWTH * current.size:
                grown[spline] = replace(current, size=size)
        return self._worth_trying(grown, choices)

    def _worth_trying(self, changes: Choices, choices: Choices) -> Choices:
        """Those that move knots appreciably, and leave the term no more control points than there are events."""
        kept = {}
        for spline, knots in changes.items():
            old, new = self._basis(spline, choices), self.layout.basis(spline, knots)
            others = [each for each in self.splines if each.term == spline.term and each != spline]
            points = new.size * np.prod([self._basis(each, choices).size for each in others])
            grows = new.size > old.size
            if not _alike(old, new) and points <= self.events and not (grows and points > MOST_TERM_POINTS):
                kept[spline] = knots
        return kept

    def _basis(self, spline: TermSpline, choices: Choices) -> Basis:
        return self.layout.basis(spline, choices.get(spline))

    def _try_each(self, changes: Choices, singly: int) -> list[TermSpline]:
        """The splines whose change was kept. More than `singly` are first tried together, which mostly ends it.

        The most promising change goes first, so that no term bends to stand in for another.
        """
        if len(changes) > singly and not self._promising(changes, CHARGE):
            return []
        before, kept = self.choices, []
        found = {spline: self._challenge({**before, spline: knots}) for spline, knots in changes.items()}
        challengers = {spline: each for spline, each in found.items() if each}
        for spline in sorted(
            challengers, key=lambda each: (not self._has_priority(each), -challengers[each].posterior.value)
        ):
            choices = {**self.choices, spline: changes[spline]}
            probe = challengers[spline] if self.choices is before else self._challenge(choices)
            if probe and self._adopt(choices, probe):
                kept.append(spline)
        return kept

    def _has_priority(self, spline: TermSpline) -> bool:
        """A smooth goes before the background of its column, which would otherwise take its curve from it."""
        return isinstance(spline.term, Smooth) and any(
            each.column == spline.column for each in self.best.design.backgrounds
        )

    def _promising(self, changes: Choices, gain: float) -> bool:
        """Changes that are too large to try together may still be promising one by one."""
        choices = {**self.choices, **changes}
        key = frozenset(choices.items())
        if key not in self._screened:
            probe = self._probe(choices)
            self._screened[key] = probe is None or probe.posterior.value > self.best.posterior.value + gain
        return self._screened[key]

    def _challenge(self, choices: Choices) -> Probe | None:
        """The probe of a new design, if it promises to beat the best one."""
        probe = None if frozenset(choices.items()) in self.trials else self._probe(choices)
        if probe is None:
            return None
        lead = self._record(choices, probe.posterior) - self.criterion
        if LEAST_LOG_ODDS < lead <= 0:
            # The charge is a reluctance to change, and no evidence against the change.
            self.rivals += expit(lead + CHARGE) * rival_variance(self.best.design, probe.posterior)
        return probe if lead > 0 else None

    def _adopt(self, choices: Choices, probe: Probe) -> bool:
        """Fit the design, and keep it if it does beat the best one."""
        fit = self.smoother.fit(probe, self.best)
        criterion = self._record(choices, fit.posterior)
        if (fit.solution.converged, criterion) <= (self.best.solution.converged, self.criterion):
            return False
        self.choices, self.best, self.criterion = choices, fit, criterion
        self.rivals = np.zeros((fit.design.size,) * 2)
        return True

    def _probe(self, choices: Choices) -> Probe | None:
        """None if the design is beyond a limit."""
        try:
            design = self.layout.design(choices, self.backgrounds)
            points = sum(term.size for term in smoothed_terms(design))
            if design.size > self.best.design.size and points > MOST_POINTS:
                return None
            return self.smoother.probe(design, self.best)
        except ModelError:
            return None

    def _record(self, choices: Choices, posterior: Posterior) -> float:
        """The criterion of these choices, which are listed in `trials`."""
        criterion = posterior.value - sum(self._charge(*each) for each in choices.items())
        penalties = posterior.prior.equivalent_penalties(posterior.settings, self.smoother.dispersion)
        candidates = [
            Candidate.automatic(term, penalties[term.name], -2 * criterion)
            for term in smoothed_terms(posterior.prior.design)
            if not term.is_nuisance
        ]
        self.trials[frozenset(choices.items())] = candidates
        return criterion

    def _charge(self, spline: TermSpline, knots: Knots) -> float:
        first = self.first[spline]
        steps = 0 if knots.size == first.size else 1 + sum(size < knots.size for size in SIZES[spline.axis])
        return CHARGE * (steps + (knots.placement != first.placement))


def _within_limits(estimator: Estimator, modifiers: list[str], present: Sequence[str] = ()) -> list[str]:
    """These modifiers, unless their backgrounds would make the design too large."""
    try:
        if modifiers:
            Spans(estimator.backend.layout.design(added=[*present, *modifiers]))
    except ModelError as error:
        note = Note.of(
            f"{listing(modifiers)} needs a background, so distrust the surfaces; but with one: {error}",
            code="background-needed",
        )
        estimator.notes += [note] * (note not in estimator.notes)
        return []
    return modifiers


def _first_knots(layout: Layout, spline: TermSpline) -> Knots:
    given = spline.spline
    if isinstance(given.knots, str):
        return Knots(given.size, given.knots)
    even = Knots(int(given.size), "even")
    crowded = layout.axis_of(spline).fullest_span(layout.basis(spline, even).knots) > CROWDED
    return replace(even, placement="quantile") if crowded else even


def _alike(first: Basis, second: Basis) -> bool:
    reach = ALIKE * (first.upper - first.lower)
    return first.size == second.size and np.allclose(first.knots, second.knots, rtol=0, atol=reach)
