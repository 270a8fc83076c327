"""The numbers by which a changing effect is quoted: means over windows, or values at round places.

Its lowest and highest points would be the least reliable, and would overstate its range.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bvcr.cohort.days import number_line
from bvcr.design.terms import Term
from bvcr.estimation.coordinates import AXES
from bvcr.estimation.record import FitRecord
from bvcr.results.combinations import combinations
from bvcr.results.places import flare, round_within, rounded, solid_box, windows
from bvcr.results.surfaces import THIN, against_anchor, quotable, surface
from bvcr.results.windows import Window, mean_row

WINDOWS = {"time": 3, "modifier": 4}
REACHES = (0.35, 0.7)  # of the way from a smooth term's anchor to each end of its data


@dataclass(frozen=True)
class Quote:
    """A log ratio, which is the mean over a window or at a point."""

    ends: np.ndarray
    estimate: float
    lower: float
    upper: float


class Quotes:
    """Of the fit's only cause. `box` is where the term has enough data, and is empty if it has none."""

    def __init__(self, fitted: FitRecord, term: Term, level: float) -> None:
        self._fit, self._term, self._level = fitted.causes[0].estimate, term, level
        grid = surface(fitted, term.name, None, None, level, "pointwise", None, against_anchor(term))
        grid = grid.with_columns(number_line("modifier", grid.schema["modifier"]))
        points = {axis: np.unique(grid[axis].to_numpy()) for axis in AXES}
        se, solid = grid["se"].to_numpy(), quotable(grid).to_numpy() & grid["se"].is_not_null().to_numpy()
        self.is_determined = not grid["estimate"].has_nulls()
        self.box: Window = {}
        self.cut: list[str] = []  # the axes on which the box is not the whole
        if not (solid & (se > 0)).any():
            return
        solid &= flare(se, solid, term.anchor is not None) < THIN
        for axis, part in zip(AXES, solid_box(solid.reshape(len(points["time"]), -1)), strict=True):
            self.box[axis] = ends = points[axis][part][[0, -1]]
            span, dated = np.ptp(ends), term.dated and axis == "modifier"
            for end, way in ((0, 1), (-1, -1)) if span > 0 else ():
                if ends[end] != points[axis][end]:
                    ends[end] = rounded(ends[[end]], span / 8, dated, way)[0]
                    self.cut.append(axis)
                elif ends[end] % 1 and not dated:
                    from_start = axis == "time" and ends[end] < span / 20
                    ends[end] = 0.0 if from_start else rounded(ends[[end]], span / 100, False, way)[0]
            if span == 0 and len(points[axis]) > 1:
                self.cut.append(axis)

    def over_windows(self, axis: str, within: Window) -> list[Quote]:
        """Means over windows of this axis, and over all of `within` along the other."""
        ends = self.box[axis]
        spans = windows(self._fit, self._term, axis, ends, WINDOWS[axis]) if ends[0] < ends[1] else [ends]
        return [quote for each in spans for quote in self._quote(each, within | {axis: each})]

    def periods(self, changing: bool) -> list[np.ndarray]:
        """For a smooth term: all of the box's follow-up, or its early and its late part."""
        ends = self.box["time"]
        return (
            list(windows(self._fit, self._term, "time", ends, 2))
            if changing and ends[0] < ends[1]
            else [ends]
        )

    def at_places(self, period: np.ndarray) -> list[Quote]:
        """A smooth term against its anchor, at round values on either side."""
        (low, high), anchor, found = self.box["modifier"], self._term.anchor, []
        assert anchor is not None
        for end in (low, high):
            if abs(end - anchor) > 0.05 * (high - low):
                points = anchor + np.array(REACHES) * (end - anchor)
                found += list(round_within(points, low, high, abs(end - anchor) / 3, self._term.dated))
        against = {"time": period, "modifier": np.array([anchor, anchor])}
        places = (np.array([each, each]) for each in sorted(set(found) - {anchor}))
        return [
            quote for each in places for quote in self._quote(each, against | {"modifier": each}, against)
        ]

    def _quote(self, ends: np.ndarray, window: Window, against: Window | None = None) -> Iterator[Quote]:
        design, term = self._fit.design, self._term
        if term.time_basis:  # as for `Fit.average`, a window from 0 starts at the first event
            first = term.time_basis.lower
            window, against = (
                each and each | {"time": each["time"].clip(min=first)} for each in (window, against or {})
            )
        row = np.zeros((1, design.size))
        row[0, design.slices[term.name]] = mean_row(term, window) - (
            mean_row(term, against) if against else 0
        )
        found = combinations(self._fit, row, self._level, as_reported=True)
        if np.isfinite(found["lower"]).all():
            yield Quote(ends, *(found[name].item() for name in ("estimate", "lower", "upper")))
