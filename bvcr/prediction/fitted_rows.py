"""Read the rows that a fit was made from again, for the tables that count them."""

import numpy as np
import polars as pl

from bvcr.cohort.clean import Columns, usable
from bvcr.cohort.coding import CENSORED
from bvcr.errors import DataError, keeping_warnings
from bvcr.estimation.record import FitRecord
from bvcr.model.smoothing import fold_column
from bvcr.model.types import Data
from bvcr.prediction.new_rows import read_rows


def read_fitted_rows(fitted: FitRecord, data: Data, purpose: str) -> pl.DataFrame:
    """The usable rows of a tidy table. Others are refused, as far as their counts tell."""
    can_predict = all(each.baseline is not None for each in fitted.causes)
    wanted = Columns.to_fit(fitted.model, fold_column(fitted.penalty)).wanted
    with keeping_warnings():  # they are the fit's own
        frame = usable(read_rows(fitted, data, wanted, any_strata=not can_predict))
    counts = np.bincount(
        fitted.outcomes.codes(frame["outcome"]) - CENSORED, minlength=len(fitted.data.events) + 1
    )
    if (frame.height, *counts[1:]) != (fitted.data.rows, *fitted.data.events):
        raise DataError(
            f"The {purpose}'s data must be the fitted ones, but their numbers of rows or events differ."
        )
    return frame
