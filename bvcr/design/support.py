"""Where a surface has data. A penalty keeps standard errors small where nobody was at risk, so they cannot tell."""

from dataclasses import dataclass

import numpy as np

from bvcr.design.layout import Layout
from bvcr.design.terms import Term
from bvcr.kernels.hashing import scramble

FEWEST_ROWS = 5  # of each side, near a point
NEARBY = 0.075  # of the modifier's range, either way
SPACINGS = 3  # beyond the outermost row, support reaches this many times the rows' mean spacing
PLACES = 101  # along the modifier
# The grid's times, as shares of the range. They crowd towards the start, where long follow-up has its events.
TIME_SHARES = np.union1d(np.linspace(0, 1, 257), np.geomspace(1e-4, 0.1, 64))
VALUE_STEPS = 5040  # values are told apart to this share of their range, whatever their unit and last digits
NUDGE = 1e-6  # keeps the grid off round values, so that no rounding error decides on which side a row falls


@dataclass(frozen=True)
class Support:
    """`cells` is (places, times): whether a term is supported from that time on, at that place of its modifier."""

    times: np.ndarray
    lower: float  # the modifier's first place
    upper: float  # and its last
    cells: np.ndarray

    def at(self, times: np.ndarray, modifiers: np.ndarray) -> np.ndarray:
        """For n pairs of points. An absent axis ignores its points."""
        time = (np.searchsorted(self.times, times, side="right") - 1).clip(min=0)
        return self.cells[nearest_place(modifiers, self.lower, self.upper, len(self.cells)), time]

    @property
    def last_time(self) -> float:
        """The last time at which half of the supported places still are; infinite if that is the grid's last."""
        places = self.cells.sum(axis=0)
        last = np.flatnonzero(2 * places >= places.max())[-1]
        return np.inf if last == len(places) - 1 else float(self.times[last])


def nearest_place(values: np.ndarray, lower: float, upper: float, places: int) -> np.ndarray:
    if places == 1:
        return np.zeros(len(values), dtype=np.uint8)
    scaled = (np.fmax(values, lower) - lower) * ((places - 1) / (upper - lower)) + (0.5 + NUDGE * places)
    return scaled.clip(0, places - 1).astype(np.uint8)


@dataclass(frozen=True)
class SupportGrid:
    """How one term's rows are counted. Rows on different *sides* have different values, and so can be compared.

    The first two sides are the rows at the value `far` and those at `base`: the exposed and the unexposed. A column
    with more values has two more, which share the others out. A constant has one side, compared with none.
    """

    term: Term
    span: tuple[float, float]  # of time
    lower: float
    upper: float
    gap: float  # the usual one between the modifier's values, as a share of its range
    base: float
    far: float
    side_count: int
    is_dose: bool = False  # then the unexposed have no place, and count at all

    @classmethod
    def of(cls, layout: Layout, term: Term) -> "SupportGrid":
        along, across, events = term.time_basis, term.modifier_basis, layout.time_axis.values
        span = (along.lower, along.upper) if along else (float(events[0]), float(events[-1]))
        lower, upper, gap = (across.lower, across.upper, 0.0) if across else (0.0, 0.0, 0.0)
        if lower < upper and len(values := layout.axis(str(term.modifier)).values) > 1:
            gap = float(np.median(np.diff(values))) / (upper - lower)
        return cls(term, span, lower, upper, gap, *_extremes(layout, term), term.modifier in layout.doses)

    @property
    def times(self) -> np.ndarray:
        return self.span[0] + (TIME_SHARES - NUDGE) * (self.span[1] - self.span[0])

    @property
    def places(self) -> int:
        return PLACES if self.lower < self.upper else 1

    def sides(self, values: np.ndarray, level_code: int | None) -> np.ndarray:
        """Each row's, or `side_count` for one on none. A level is compared with the reference, whose code is 0."""
        far, base = (np.float64(self.far), np.float64(self.base)) if level_code is None else (level_code, 0)
        others: np.ndarray | int = 2
        if self.side_count > 2:
            share = np.rint((values - base) * (VALUE_STEPS / (far - base))).astype(np.int64)
            others = 2 + (scramble(share.view(np.uint64)).astype(np.uint8) & 1)
        is_far, is_base = (values == far).view(np.uint8), (values == base).view(np.uint8)
        return (1 - is_far) * (others - is_base * (others - 1))

    def judge(self, changes: np.ndarray) -> Support:
        """From the (side, place, time + 1) sums of `add_changes`. Without a time axis, any time will do."""
        at_risk = changes[:, :, :-1].cumsum(axis=2).round()
        if self.is_dose:
            at_risk[1] = at_risk[1].sum(axis=0)
        cells = self._surrounded(at_risk).sum(axis=0) >= min(self.side_count, 2)
        if self.term.time_basis:
            return Support(self.times, self.lower, self.upper, cells)
        return Support(self.times[:1], self.lower, self.upper, cells.any(axis=1, keepdims=True))

    def _surrounded(self, counts: np.ndarray) -> np.ndarray:
        """Where several rows are near, and the place lies between rows or hardly beyond them."""
        if self.places == 1:
            return counts >= FEWEST_ROWS
        last, places = self.places - 1, np.arange(self.places)
        running = np.zeros((len(counts), self.places + 1, counts.shape[2]))
        np.cumsum(counts, axis=1, out=running[:, 1:])

        def rows_within(before: int, after: int) -> np.ndarray:
            return running.take(places + after + 1, 1, mode="clip") - running.take(
                places - before, 1, mode="clip"
            )

        # A modifier with few values, such as the year, has nobody between them.
        near = round(last * max(NEARBY, 0.6 * self.gap) + NUDGE)
        to_next = max(near, round(last * self.gap + NUDGE) + 1)
        rows = rows_within(near, near)
        several, between = rows >= FEWEST_ROWS, (rows_within(to_next, 0) > 0) & (rows_within(0, to_next) > 0)
        side, place, time = beyond = np.nonzero(several & ~between)
        overhang = (SPACINGS * near / rows[beyond]).astype(int)
        low, high = (place - overhang).clip(min=0), (place + overhang).clip(max=last) + 1
        several[beyond] = running[side, high, time] > running[side, low, time]
        return several


def _extremes(layout: Layout, term: Term) -> tuple[float, float, int]:
    """A numeric exposure's value that is nearest to zero, and the one farthest from that, and its number of sides."""
    extent = layout.survey.extents.get(str(term.key))
    if extent is None:
        return 0.0, 1.0, 2 if term.key else 1
    has_zeros = extent.nonzero < layout.survey.rows
    base = 0.0 if has_zeros else min(extent.least, extent.most, key=abs)
    far = max(extent.most, extent.least, key=lambda value: abs(value - base))
    binary = has_zeros and extent.total == far * extent.nonzero
    return base, far, 1 if far == base else 2 if binary else 4
