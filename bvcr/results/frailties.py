"""The groups' effects as a table."""

import numpy as np
import polars as pl

from bvcr.errors import ModelError
from bvcr.estimation.record import FitRecord
from bvcr.inference.intervals import normal_quantile
from bvcr.model.model import frailty_term
from bvcr.prediction.tables import cause_column, numbers, spare_name
from bvcr.results.masking import frailty_people, hidden_groups

VALUES = ("estimate", "se", "lower", "upper")


def frailties(fitted: FitRecord, level: float, min_cell: int | None) -> pl.DataFrame:
    """A standard error gives a group's events away, so `min_cell` hides the line as a profile's."""
    quantile, term = normal_quantile(level), frailty_term(fitted.model)
    if term is None:
        raise ModelError("The model has no frailty. Name the groups' column in Model(frailty=…).")
    groups, tables = fitted.known_groups(), []
    for position, each in enumerate(fitted.causes):
        estimate, se, events = np.full((3, len(groups)), np.nan)
        if effects := each.estimate.group_effects:
            estimate, events = effects.estimate, effects.events
            se = effects.standard_errors(each.estimate.covariance) if each.estimate.has_errors else se
        values = estimate, se, estimate - quantile * se, estimate + quantile * se
        head = {"cause": cause_column(fitted, np.full(len(groups), position))}
        head[spare_name(term.column, ("cause", *VALUES))] = groups
        shown = pl.Series(~hidden_groups(np.nan_to_num(events), min_cell, frailty_people(fitted, each.cause)))
        table = pl.DataFrame(head | numbers(dict(zip(VALUES, values, strict=True))))
        tables.append(table.with_columns(pl.when(shown).then(pl.col(VALUES)).name.keep()))
    return pl.concat(tables)
