"""The part of follow-up in which enough are at risk for the report to show risks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bvcr.prediction.observed import Histories
from bvcr.results.places import rounded

ENOUGH = 50  # at risk, or half of the most that ever are, for risks to start
FOLLOWED = 0.1  # of the most that are at risk in a group, at the last time that risks are quoted for
ROUND_TIMES = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)


@dataclass(frozen=True)
class Period:
    """`start` is None if enough are at risk from time 0."""

    start: float | None
    last: float
    is_whole: bool  # whether all times are whole numbers

    @classmethod
    def of(cls, groups: Sequence[Histories]) -> "Period":
        firsts, lasts = zip(*map(_well_followed, groups), strict=True)
        first, last = max(firsts), min(lasts)
        is_whole = all((each.time % 1 == 0).all() for each in groups)
        if not 0 < first < last:
            return cls(None, last, is_whole)
        spacing = max(min((last - first) / 6, first), is_whole)
        start = float(rounded(np.array([first]), spacing, False, 1)[0])
        return cls(start if start < last else first, last, is_whole)

    def times(self) -> list[float]:
        """A round time near the end, and one about a third of the way there."""
        start = self.start or 0.0
        if self.start is None:
            times = [_round_down(self.last / 3), _round_down(self.last)]
        else:
            span = self.last - start
            times = list(rounded(np.array([start + span / 2.5, self.last]), span / 5, False, -1))
        found = {float(math.floor(each) if self.is_whole else each) for each in times}
        return sorted(each for each in found if each > start) or [self.last]


def _well_followed(rows: Histories) -> tuple[float, float]:
    """From when enough of these rows are at risk, and until when a share of the most that ever are."""
    exits = np.sort(rows.time)
    if rows.entry.max() <= 0:
        return 0.0, float(exits[int((1 - FOLLOWED) * (len(exits) - 1))])
    entries = np.sort(rows.entry.clip(min=0))
    after_entry = np.searchsorted(entries, entries, "right") - np.searchsorted(exits, entries, "right")
    at_exit, most = np.searchsorted(entries, exits) - np.searchsorted(exits, exits), after_entry.max()
    first = entries[np.argmax(after_entry >= min(ENOUGH, most / 2))]
    return float(first), float(exits[at_exit > FOLLOWED * most].max(initial=first))


def _round_down(value: float) -> float:
    if value <= 0:
        return 0.0
    value *= 1 + 1e-9
    power = 10.0 ** math.floor(math.log10(value))
    return float(f"{power * max((each for each in ROUND_TIMES if each * power <= value), default=1):.3g}")
