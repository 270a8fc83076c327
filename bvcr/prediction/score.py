"""How well a fit predicts held-out rows."""

import numpy as np
import polars as pl

from bvcr.errors import warn
from bvcr.estimation.record import FitRecord
from bvcr.model.types import Data, Points
from bvcr.prediction.accuracy import Accuracy
from bvcr.prediction.followup import following
from bvcr.prediction.steps import require_baselines
from bvcr.prediction.tables import asked_times, cause_column, numbers
from bvcr.prediction.validation import Validation, read_outcomes, sparse_start_warnings
from bvcr.reading import roles


def score(fitted: FitRecord, data: Data, times: Points) -> pl.DataFrame:
    require_baselines(fitted, errors=False)
    times, frame = asked_times(fitted, times), read_outcomes(fitted, data, roles.id_columns(fitted.model))
    codes = [fitted.outcomes.causes.index(each.cause) for each in fitted.causes]
    loglik, concordance, brier, auc = np.empty((4, len(codes), len(times)))
    with following(fitted, frame) as rows:
        for position, each in enumerate(fitted.causes):
            loglik[position] = rows.likelihood(each).loglik(each.estimate.params)
        validation = Validation(frame, rows)
        accuracy, horizons = Accuracy(validation.histories), validation.horizons(times)
        warn(sparse_start_warnings(accuracy.observed, horizons[-1]))
        for at, risks in enumerate(validation.risks(times)):
            for position, code in enumerate(codes):
                concordance[position, at] = accuracy.concordance(risks[:, position], code, horizons[at])
                at_start = risks[validation.first, position]
                brier[position, at] = accuracy.brier(at_start, code, horizons[at])
                auc[position, at] = accuracy.auc(at_start, code, horizons[at])
    cause = cause_column(fitted, np.arange(len(codes)).repeat(len(times)))
    scores = numbers({"loglik": loglik, "concordance": concordance, "brier": brier, "auc": auc})
    return pl.DataFrame({"cause": cause, "time": np.tile(times, len(codes))} | scores)
