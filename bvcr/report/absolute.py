"""The report's standardized risks."""

from functools import partial

import numpy as np
import polars as pl

from bvcr.errors import ModelError, keeping_warnings
from bvcr.estimation.record import FitRecord
from bvcr.model import Model
from bvcr.model.model import is_subdistribution
from bvcr.model.types import Label
from bvcr.prediction.settings import KINDS
from bvcr.prediction.standardize import standardize_rows
from bvcr.prediction.starts import each_subject_once
from bvcr.reading.roles import Wanted
from bvcr.report.markup import Html, table, tag
from bvcr.report.rows import FittedRows
from bvcr.results import naming, text
from bvcr.results.findings import LEVEL


class AbsoluteRisks:
    """`refusal` says why there are none, and `notes` holds the warnings of computing them."""

    def __init__(
        self, fitted: FitRecord, rows: FittedRows, times: np.ndarray | None, threads: int | None
    ) -> None:
        self._fitted, self._exposure, self._settings = fitted, rows.exposure, _settings(fitted, rows)
        self.start = None if is_subdistribution(fitted.model) else rows.risk_period.start
        self.refusal, self._changes = "", rows.changes
        asked = rows.risk_period.times() if times is None else times.tolist()
        kept = [each for each in asked if self.start is None or each > self.start]
        self._are_too_early = len(kept) < len(asked)
        with keeping_warnings() as self.notes:
            try:
                if rows.exposure is None or len(self._settings) < 2:
                    raise ModelError("Name a column with a few values to compare, with by= or --by.")
                if not kept:
                    raise ModelError(f"Too few are at risk before {self.start:g}. Ask for later times.")
                population = partial(_population, fitted.model, rows.frame, self.start is None)
                choices = {rows.exposure.column: self._settings}
                self._table = standardize_rows(fitted, population, choices, kept, LEVEL, self.start, threads)
            except ModelError as error:
                self.refusal = str(error)

    def remarks(self) -> str:
        """What a reader must know to read all the causes' risks."""
        if self.refusal:
            return f"Standardized risks are left out. {self.refusal}"
        said = []
        if self.start is not None:
            said.append(
                f"Risks start at {self.start:g}, since too few had entered the study before: they are those of "
                "someone who is free of events then." + " Earlier times are left out." * self._are_too_early
            )
        if self._changes and self._exposure:
            said.append(
                f"For some subjects {naming.of_column(self._fitted.model, self._exposure.column)} changes during "
                "follow-up. The risks hold it at one value throughout, and the other columns as they were at entry."
            )
        return " ".join(said)

    def of_cause(self, cause: Label) -> Html:
        model, exposure = self._fitted.model, self._exposure
        if self.refusal or exposure is None:
            return Html()
        if self._is_infinite(cause, exposure):
            return tag(
                "p",
                "Standardized risks are left out, since the exposure's effect has no estimate.",
                kind="note",
            )
        lines = []
        for part in self._table.filter(cause=cause).partition_by("time"):
            risks, differences, ratios = (
                part.filter(kind=kind).select("incidence", "lower", "upper").rows() for kind in KINDS
            )
            time = text.position(part["time"][0])
            compared = [
                ("reference", ""),
                *zip((text.percentage(*each) for each in differences), map(_ratio, ratios), strict=True),
            ]
            for at, value in enumerate(self._settings):
                shown = text.position(value) if isinstance(value, float) else value
                lines.append((time * (at == 0), shown, text.percentage(*risks[at]), *compared[at]))
        name = naming.of_column(model, exposure.column)
        head = (
            naming.of_time(model),
            name,
            "Risk, % (95% CI)",
            "Difference, points (95% CI)",
            "Risk ratio (95% CI)",
        )
        since = "" if self.start is None else f" from {self.start:g}"
        caption = f"Standardized risks{since}: if everyone had this value of {name}"
        return table(caption, head, lines, 2, "fit.standardize()")

    def _is_infinite(self, cause: Label, exposure: Wanted) -> bool:
        fit = self._fitted.cause(cause).estimate
        own = (fit.design.slices[term.name] for term in fit.design.terms if term.key == exposure.key)
        return not all(fit.determined_params(fit.infinite)[each].all() for each in own)


def _ratio(values: tuple[float | None, ...]) -> str:
    with np.errstate(divide="ignore"):
        return text.BLANK if None in values else text.hazard_ratio(*np.log(np.array(values, dtype=float)))


def _settings(fitted: FitRecord, rows: FittedRows) -> list[Label]:
    """The exposure's values, the reference first; or of a continuous one, its quartiles."""
    if rows.exposure is None:
        return []
    column, levels = rows.frame[rows.exposure.key], fitted.design.levels.get(rows.exposure.key)
    if rows.by:
        return list(levels or column.unique().sort())
    if levels or not column.dtype.is_numeric():
        return []
    return list(dict.fromkeys(float(column.quantile(each, "nearest") or 0) for each in (0.25, 0.75)))


def _population(model: Model, frame: pl.DataFrame, from_zero: bool, wanted: list[Wanted]) -> pl.DataFrame:
    def present(*names: str) -> pl.DataFrame:
        return frame[[name for name in dict.fromkeys(names) if name in frame.columns]]

    rows = present("row", *(each.key for each in wanted), "weight", "offset", "group")
    return each_subject_once(model, rows, present("row", "id", "entry"), from_zero)
