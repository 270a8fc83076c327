"""Read new rows as the fit read its own, and refuse those that it cannot speak for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from bvcr.data.clean import Columns, number_line, refuse_impossible, refuse_rows, tidy, usable
from bvcr.data.coding import stratum_codes
from bvcr.data.layout import Axis
from bvcr.data.read import collect, column_names, label_key, scan
from bvcr.data.roles import Role, Wanted
from bvcr.errors import DataError, listing
from bvcr.estimation.fitted import Fitted
from bvcr.prediction.doubts import warn


def read_rows(fitted: Fitted, data: Any, wanted: Sequence[Wanted]) -> pl.DataFrame:
    """A tidy table of all the rows, complete or not."""
    if not wanted:
        counted = scan(data, [Wanted(column_names(data)[0], Role.IDENTIFIER)]).frame
        return collect(counted.with_row_index("row").select("row"))
    columns = Columns.of(fitted.model, wanted)
    # What was categorical stays so, even if these few rows look like numbers or flags.
    levels = fitted.causes[0].estimate.design.levels
    read = {each: Wanted(each.column, Role.CATEGORY) if each.key in levels else each for each in wanted}
    table = scan(data, list(read.values()))
    frame = collect(tidy(table.frame.select(**{each.key: read[each].key for each in read}), columns))
    refuse_impossible(frame, columns)
    warn(table.notes)
    return frame


def if_present(data: Any, column: str | None, role: Role) -> list[Wanted]:
    """The column, if the model names one and the data have it."""
    if column and label_key(column) in map(label_key, column_names(data)):
        return [Wanted(column, role)]
    return []


def complete_rows(frame: pl.DataFrame, wanted: Sequence[Wanted]) -> pl.DataFrame:
    """The usable rows, for a result that has no place to show which were left out."""
    kept = usable(frame)
    if kept.height == frame.height > 0:
        return kept
    causes = [f"missing {each.column!r}" for each in wanted if frame[each.key].has_nulls()]
    if "weight" in frame.columns and (frame["weight"] == 0).any():
        causes.append("weight of zero")
    reason = ", ".join(dict.fromkeys(causes))
    if kept.is_empty():
        raise DataError(f"No rows are left to use ({reason})." if reason else "The data have no rows.")
    warn([f"Dropped {frame.height - kept.height:,} of {frame.height:,} rows ({reason})."])
    return kept


def refuse_extrapolation(fitted: Fitted, frame: pl.DataFrame) -> None:
    """Raise a DataError if a modifier lies outside its spline's bounds."""
    for term in fitted.causes[0].estimate.design.terms:
        basis, key = term.modifier_basis, Wanted(str(term.modifier), Role.AXIS).key
        if basis and frame[key].dtype.is_temporal() == term.dated:  # `encode` refuses the wrong type
            points = frame.select(number_line(key, frame[key].dtype)).to_series().to_numpy()
            show = Axis(key, points, np.ones(0), term.dated).show
            refuse_rows(
                f"{term.modifier!r} is outside the fitted range, {show(basis.lower)} to {show(basis.upper)},",
                frame["row"].filter(~basis.covers(points)),
                "Effects are not extrapolated: leave these rows out, or fit a spline with wider bounds.",
            )


def fitted_strata(fitted: Fitted, frame: pl.DataFrame) -> np.ndarray:
    """Each row's stratum, as the fit coded it."""
    codes = stratum_codes(frame, fitted.strata)
    if fitted.strata is not None and codes.has_nulls():
        unseen = frame.filter(codes.is_null())
        labels = stratum_labels(unseen.select(fitted.strata.columns)).unique(maintain_order=True)
        refuse_rows(
            f"The stratum ({fitted.model.strata!r}) was not in the fitted data",
            unseen["row"],
            f"There is no baseline hazard for {listing(labels, 5)}.",
        )
    return codes.to_numpy()


def stratum_labels(strata: pl.DataFrame) -> pl.Series:
    """One column's values as they are; several columns' as text."""
    if strata.width == 1:
        return strata.to_series()
    return strata.select(pl.concat_str(pl.all(), separator=", ")).to_series()
