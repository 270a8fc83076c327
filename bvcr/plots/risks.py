"""Cumulative incidence: of a few rows, or averaged over all rows under each setting of an exposure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from matplotlib.ticker import PercentFormatter

from bvcr.errors import ModelError
from bvcr.estimation.record import FitRecord
from bvcr.model.arguments import as_tuple
from bvcr.plots.canvas import GUIDE, MOST_CURVES, annotate, axes, legend, ribbon, say_empty
from bvcr.plots.grid import Subject
from bvcr.plots.scales import mark_axis, ratio_axis
from bvcr.prediction.new_rows import read_rows
from bvcr.prediction.predict import predict
from bvcr.prediction.standardize import ERRORS, KEYS, standardize
from bvcr.prediction.tables import asked_times
from bvcr.reading import roles
from bvcr.results import naming, text

STEPS = 40


@dataclass(frozen=True, kw_only=True)
class IncidenceOptions:
    data: Any
    set: Any = None
    times: Any = None
    level: float = 0.95
    outside: str = "error"
    by: Any = None
    given: Any = None
    ratios: bool = False


def incidence(subject: Subject, ax: Any, options: IncidenceOptions) -> Any:
    model = subject.fitted.model
    table, keys = _risks(subject.whole.for_rows(options.outside), options)
    table = table.rename({name: f"key {name}" for name in keys})  # polars would take some names for patterns
    curves = table.filter(cause=subject.cause).partition_by([f"key {name}" for name in keys], as_dict=True)
    if len(curves) > MOST_CURVES:
        asked = "set and by make" if options.by else "set makes"
        raise ModelError(f"{asked} {len(curves):,} curves, and at most {MOST_CURVES} can be told apart.")
    ax, lines = axes(ax), []
    for index, (key, curve) in enumerate(curves.items()):
        time, *values = curve.select("time", "incidence", "lower", "upper").to_numpy().T
        lines.append(ribbon(ax, index, ", ".join(map(text.label, key)), time, values))
    if table["incidence"].is_null().all():
        say_empty(ax)
    mark_axis(ax.xaxis, table["time"].to_numpy(), False)
    if options.ratios:
        ax.axhline(1, **GUIDE)
        ratio_axis(ax, "y")
    else:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.set_ylim(bottom=0)
    legend(ax, lines, ", ".join(naming.of_column(model, name) for name in keys.values()))
    title = f"{'Predicted' if options.set is None else 'Standardized'} incidence of {subject.outcome}"
    if options.ratios:
        first = ", ".join(text.label(as_tuple(each)[0]) for each in options.set.values())
        title = f"Standardized risk of {subject.outcome}, against {first}"
    if options.given is not None:
        title += f", if free of events at {text.label(options.given)}"
    unit = f"{'Risk ratio' if options.ratios else 'Cumulative incidence'}, {100 * options.level:g}% interval"
    annotate(ax, title, naming.of_time(model), unit)
    return ax


def _risks(fitted: FitRecord, options: IncidenceOptions) -> tuple[pl.DataFrame, dict[str, str]]:
    """The incidences or their ratios; and the columns that tell their curves apart, each with the user's name."""
    times, given = (
        _default_times(fitted, options.given) if options.times is None else options.times,
        options.given,
    )
    if options.set is not None:
        asked = {"by": options.by, "given": given, "ratios": options.ratios}
        table = standardize(fitted, options.data, options.set, times, options.level, **asked)
        table = table.filter(kind="ratio" if options.ratios else "average")
        if table.is_empty():
            raise ModelError("A ratio needs two settings, such as set={'covid': [0, 1]}.")
        keys = [name for name in table.columns if name not in (*KEYS, "incidence", *ERRORS)]
        return table, dict(zip(keys, [*options.set, *dict.fromkeys(as_tuple(options.by))], strict=True))
    if options.by is not None or options.ratios:
        raise ModelError("by and ratios are for averages over rows, so they need set={column: [values]}.")
    if (
        not 0
        < (rows := read_rows(fitted, options.data, roles.predictor_columns(fitted.model)).height)
        <= MOST_CURVES
    ):
        raise ModelError(
            f"Each row gets a curve, so give 1 to {MOST_CURVES} rows, not {rows:,}. "
            "Or average over them all, with set={column: [values]}."
        )
    return predict(fitted, options.data, times, options.level, True, given=given), {"row": "row"}


def _default_times(fitted: FitRecord, given: Any) -> np.ndarray:
    """Whole numbers, if follow-up seems to be counted in those."""
    first = 0.0 if given is None or given == "entry" else asked_times(fitted, given, "given")[0]
    last = fitted.data.last_time
    times = np.linspace(first, last, STEPS + 1)
    return np.unique(times.round()) if first % 1 == last % 1 == 0 and last - first >= STEPS / 2 else times
