"""How much memory there is, and how much a fit needs."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from bvcr.cohort.survey import COUNT, Survey
from bvcr.design.design import Design
from bvcr.design.layout import Layout
from bvcr.errors import DataError, ModelError
from bvcr.kernels.padding import padded
from bvcr.model.arguments import is_number
from bvcr.runtime.machine import available_memory

LIBRARY_BYTES = 600e6  # Python, the libraries and their buffers
LEAST_SHARE = 0.4  # of a budget goes to the data, even if that leaves too little for the libraries
SMALL_BASELINES = 20e6  # up to this size, they stay in memory under any budget
SMALLEST_BUDGET = 1e6
GROUP_TABLES = 6  # of groups × parameters

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


@dataclass(frozen=True)
class Budget:
    """`room` is the part of `total` that the data may take. Both are in bytes."""

    total: float
    room: float

    @classmethod
    def of(cls, memory: int | str | None) -> "Budget":
        """What the user allows, or else what is available."""
        if memory is None:
            available = max(SMALLEST_BUDGET, available_memory())
            return cls(available, 0.8 * available)
        total = parse_size(memory)
        return cls(total, max(total - LIBRARY_BYTES, LEAST_SHARE * total))

    def holds_baselines(self, layout: Layout) -> bool:
        """Whether they fit beside the shards, twice over while they are joined."""
        return _baseline_bytes(layout) <= max(self.room / 8, SMALL_BASELINES)


def parse_size(memory: object) -> float:
    """Bytes from a number, or from text such as "2GB" or "1.5 GiB"."""
    size = float(memory) if is_number(memory) else np.nan  # type: ignore[arg-type]
    found = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) *([kmgt]i?|)b?", str(memory).strip().lower())
    if isinstance(memory, str) and found:
        size = float(found[1]) * _UNITS[found[2]]
    if not SMALLEST_BUDGET <= size < np.inf:
        raise ModelError(
            f"memory must be a size of at least 1MB, such as '2GB' or a number of bytes; not {memory!r}."
        )
    return size


def show_size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


def expected_memory(layout: Layout) -> int:
    """Roughly the peak bytes of a fit in memory, without Python and the libraries."""
    return int(layout.survey.rows * row_bytes(layout, layout.design()) + _baseline_bytes(layout))


def _baseline_bytes(layout: Layout) -> float:
    return _event_times(layout) * (layout.design().slots + 4) * 8


def table_bytes(schema: Mapping[str, pl.DataType]) -> int:
    """For one row of a table, taking text to be short."""
    widths = {pl.Boolean: 1, pl.Int8: 1, pl.UInt8: 1, pl.Int16: 2, pl.Int32: 4, pl.Date: 4, pl.String: 24}
    return sum(widths.get(dtype.base_type(), 8) for dtype in schema.values())


def row_bytes(layout: Layout, design: Design) -> float:
    """The peak for one row of a shard: read, sorted, encoded and placed among the event times."""
    survey = layout.survey
    times = _event_times(layout) / survey.rows / len(layout.coding.outcomes.fitted)
    encoded = 8 * design.dense_slots + 2 * (16 + 10 * _sparse_entries(layout, design))
    scores = 16 * padded(design.size) * bool(layout.model.cluster)
    if layout.coding.censoring:  # lingering rows are encoded twice, and every row's score is kept for a round
        scores += 16 * padded(design.size) + int(encoded)
    return 2 * table_bytes(survey.schema) + encoded + scores + 120 + times * (200 + 16 * design.slots)


def _sparse_entries(layout: Layout, design: Design) -> float:
    """The mean number of a row's values that are stored with their slots."""
    entries = 0.0
    for term in design.terms:
        if not term.dense:
            extent = layout.survey.extents.get(str(term.key))
            share = (
                extent.nonzero / layout.survey.rows if extent else min(abs(term.mean), 1) if term.key else 1.0
            )
            entries += share * (term.modifier_basis.degree + 1 if term.modifier_basis else 1)
    return entries


def _event_times(layout: Layout) -> float:
    """The (stratum, event time) pairs of the fitted causes, if events fall evenly over the strata."""
    exits, strata = layout.survey.tallies["exits"], len(layout.survey.tallies.get("strata", [None]))
    outcomes = layout.coding.outcomes
    fitted = np.isin(
        outcomes.codes(exits["outcome"]), [outcomes.causes.index(each) for each in outcomes.fitted]
    )
    return float(np.minimum(exits[COUNT].to_numpy()[fitted], strata).sum())


def stratum_sizes(survey: Survey) -> np.ndarray:
    """The rows of each stratum, in the order of their codes."""
    tally = survey.tallies.get("strata")
    if tally is None:
        return np.array([survey.rows])
    return tally.sort(pl.exclude(COUNT))[COUNT].to_numpy()


def refuse_many_groups(layout: Layout, budget: Budget) -> None:
    """The solver of a frailty holds a few tables with a line for each group, wherever the rows are."""
    groups, size = layout.coding.groups, padded(layout.design().size)
    if groups is not None and (needed := GROUP_TABLES * 8 * groups.height * size) > max(
        budget.room, SMALL_BASELINES
    ):
        raise DataError(
            f"The frailty's {groups.height:,} groups need about {show_size(needed)} wherever the rows are, too much "
            f"for {show_size(budget.total)} of memory. Allow more, or use cluster= in place of frailty=."
        )
