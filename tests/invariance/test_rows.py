"""No result depends on the order of the rows, nor on where a subject's follow-up is cut into rows."""

import re

import numpy as np
import polars as pl
import pytest

from tests.helpers.results import quiet_fit
from tests.invariance.everything import (
    TIMES,
    assert_same,
    cohort,
    every_result,
    fit_and_collect,
    model,
    without,
)


def _in_the_cohorts_order(results, person):
    """With each `row` replaced by its person's place in the cohort, and no rows' numbers in the warnings."""
    return (
        results
        | {"warnings": re.sub(r": [\d, …]+ \(counting from 0\)", "", results["warnings"])}
        | {
            name: table.with_columns(row=person.gather(table["row"])).sort(
                "cause", "row", maintain_order=True
            )
            for name, table in results.items()
            if isinstance(table, pl.DataFrame) and "row" in table.columns
        }
    )


@pytest.mark.parametrize(("seed", "penalty"), [(4, None), (5, "auto")])
def test_the_order_of_rows(seed, penalty):
    table = cohort(seed)
    found, expected = (
        _in_the_cohorts_order(fit_and_collect(model(), rows, penalty), rows["person"])
        for rows in (table[np.random.default_rng(seed).permutation(table.height)], table)
    )
    assert_same(found, expected)


def _cut_at_random(table, seed):
    """Most subjects become two rows, cut on a day with events or between two. First rows keep their places."""
    cut = pl.Series(np.random.default_rng(seed).integers(1, 30, table.height) / 2)
    goes_on = pl.col("days") > cut
    first = table.with_columns(days=pl.min_horizontal("days", cut), outcome=pl.col("outcome") * ~goes_on)
    return pl.concat([first, table.with_columns(entered=cut).filter(goes_on)])


def _by_subject(fit, rows):
    """Martingale and score residuals add over a subject's rows. Deviance residuals do not, nor do counts of rows."""
    found = _in_the_cohorts_order(every_result(fit, rows), rows["person"])
    added = ("residuals martingale", "residuals score")
    return (
        without(found, "summary", "warnings", "residuals deviance")
        | {name: found[name].group_by("cause", "row", maintain_order=True).sum() for name in added}
        | {
            "statistics": found["statistics"].drop("rows"),
            "predict": found["predict"].unique(["cause", "row", "time"], keep="first", maintain_order=True),
            "path": fit.predict(rows, TIMES, path=True),
            "time lost": fit.predict(rows, TIMES[1:], path=True, given=TIMES[0], measure="time_lost"),
        }
    )


@pytest.mark.parametrize(
    ("seed", "penalty", "changes"),
    [(6, None, {}), (7, "auto", {}), (8, "auto", {"cluster": None, "ties": "breslow"})],
)
def test_splitting_follow_up(seed, penalty, changes):
    whole = cohort(seed).with_columns(entered=0.0)
    joined = model(entry="entered", id="person", **changes)
    found, expected = (
        _by_subject(quiet_fit(joined, rows, penalty), rows) for rows in (_cut_at_random(whole, seed), whole)
    )
    assert_same(found, expected)
