"""Observed incidence as steps, with the numbers at risk beneath."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bvcr.cohort.labels import find_label
from bvcr.errors import DataError, ModelError, suggest
from bvcr.inference.intervals import normal_quantile
from bvcr.model import Model
from bvcr.model.arguments import column_name
from bvcr.model.types import Data, Label
from bvcr.notes import MASK
from bvcr.observed.curves import VALUES, figure_tables
from bvcr.observed.groups import GroupedRows, read_groups
from bvcr.plots.canvas import LITERAL, MOST_CURVES, SIZE, annotate, axes, fitting, legend, stroke
from bvcr.results import naming, text
from bvcr.results.masking import check_min_cell

MOST_STEPS = 1_000  # of one curve; more could not be seen
FITTED_POINTS = 60
LINE_POINTS, FIRST_LINE_POINTS = 12, 46  # below the axis, for the numbers at risk


class Standardizer(Protocol):
    """A `Fit`."""

    def standardize(self, data: Data, set: dict[str, object], times: np.ndarray) -> pl.DataFrame: ...


def incidence(
    model: Model,
    data: Data,
    by: str | None = None,
    *,
    cause: Label | None = None,
    fit: Standardizer | None = None,
    level: float = 0.95,
    min_cell: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a cause's Aalen–Johansen curve for each value of `by`; and over them, a fit's standardized ones."""
    normal_quantile(level)
    check_min_cell(min_cell)
    if fit is not None and (by is None or not hasattr(fit, "standardize")):
        raise ModelError("fit must be a Fit, and needs by: its curves set that column to each of its values.")
    rows = read_groups(model, data, by and column_name(by, "by"))
    fitted = rows.coding.outcomes.fitted
    if (label := fitted[0] if cause is None else find_label(cause, fitted)) is None:
        raise ModelError(f"The model has no cause {cause!r}.{suggest(cause, fitted)}")
    standardize = None if fit is None else partial(fit.standardize, data)
    return draw_incidence(rows, label, level, min_cell, standardize, ax, beside_totals=False)


def incidence_size(groups: int) -> tuple[float, float]:
    return SIZE[0], SIZE[1] + 0.17 * (groups + 1)


def draw_incidence(
    rows: GroupedRows,
    label: Label,
    level: float,
    min_cell: int | None,
    standardize: Callable[[dict[str, object], np.ndarray], pl.DataFrame] | None,
    ax: Axes | None,
    beside_totals: bool = True,
) -> Axes:
    """The rows are grouped by one column at most. `beside_totals` is as for `figure_tables`."""
    model, by = rows.survey.columns.model, next(iter(rows.labels), None)
    values = rows.labels[by].to_list() if by else ["All"]
    if len(values) > MOST_CURVES:
        raise DataError(
            f"{by!r} has {len(values):,} values, and at most {MOST_CURVES} can be drawn. Group them."
        )
    ends = [rows.histories.time[members].max() for members in rows.members()]
    ticks = np.array(
        [
            each
            for each in MaxNLocator(7, steps=[1, 2, 3, 5, 10]).tick_values(0, max(ends))
            if 0 <= each <= max(ends)
        ]
    )
    tables = list(figure_tables(rows, ticks, level, min_cell, label, beside_totals))
    averages = None
    if standardize is not None:
        grid = np.unique(np.quantile(rows.histories.time, np.linspace(0, 1, FITTED_POINTS), method="lower"))
        averages = standardize({str(by): values}, grid).filter(pl.col("cause") == label, kind="average")

    ax, keys = axes(ax, incidence_size(len(values))), []
    for index, (value, end, (own_steps, own_counts)) in enumerate(zip(values, ends, tables, strict=True)):
        keys.append(_draw_steps(ax, index, text.label(value), own_steps, end if min_cell is None else 0.0))
        _write_at_risk(ax, index, text.label(value), own_counts)
        if averages is not None:
            time, risk = averages.gather_every(len(values), index).select("time", "incidence").to_numpy().T
            ax.plot(time, risk, color=stroke(index)["color"], linewidth=1, linestyle=":")
    if averages is not None:
        keys.append(Line2D([], [], color="0.3", linewidth=1, linestyle=":", label="Standardized by the fit"))
    ax.set(xticks=ticks, xlim=(0, max(ends) or 1), ylim=(0, None))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    if by:
        legend(ax, keys, naming.of_column(model, by))
    unit = f"Cumulative incidence, {100 * level:g}% interval"
    annotate(ax, f"Observed incidence of {naming.of_cause(model, label)}", naming.of_time(model), unit)
    return ax


def _draw_steps(ax: Axes, index: int, label: str, table: pl.DataFrame, end: float) -> Line2D:
    """From 0, and flat on to `end` if that is after the last step."""
    kept = np.unique(np.linspace(0, table.height - 1, min(table.height, MOST_STEPS)).round().astype(int))
    points = np.vstack([np.zeros(1 + len(VALUES)), table[kept].select("time", *VALUES).to_numpy()])
    time, value, _, lower, upper = np.vstack([points, [max(end, points[-1, 0]), *points[-1, 1:]]]).T
    colour = stroke(index)["color"]
    ax.fill_between(time, lower, upper, step="post", color=colour, alpha=0.16, linewidth=0)
    return ax.step(time, value, where="post", color=colour, linewidth=1.6, label=label)[0]


def _write_at_risk(ax: Axes, index: int, label: str, table: pl.DataFrame) -> None:
    def write(text: str, time: float, line: int, shift: int = 0, **style: object) -> None:
        offset = shift, -FIRST_LINE_POINTS - LINE_POINTS * line
        place: dict[str, object] = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        ax.annotate(text, (time, 0), offset, size="small", annotation_clip=False, **place | style | LITERAL)  # type: ignore[arg-type]

    colour = stroke(index)["color"]
    if index == 0:
        write("At risk", 0, 0, -26, ha="right", weight="bold")
    write(fitting(label, 14), 0, index + 1, -26, ha="right", color=colour)
    for time, count in table.select("time", "at_risk").iter_rows():
        write(MASK if count is None else f"{count:,.0f}", time, index + 1, ha="center", color=colour)
