"""The rows and events of `Fit.table`."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import bvcr
from bvcr.results.cell_mask import CellMask
from tests.helpers.cases import random_table
from tests.helpers.results import quiet_fit

MODEL = bvcr.Model(time="time", event="event", fixed=["group", "flag", "rare", "z"], reference={"group": "c"})
TABLE = random_table(1, 900).with_columns(pl.when(pl.int_range(900) > 20).then("z"))


def test_counts_are_those_of_the_fitted_rows():
    fit, used = quiet_fit(MODEL, TABLE), TABLE.drop_nulls()
    table = fit.table(data=TABLE)
    assert table[:, :-3].equals(fit.table()) and table.columns[-3:-1] == ["rows", "event = 1: events"]
    parts = [used, *(used.filter(group=each) for each in "cab"), used.filter(flag=1), used.filter("rare")]
    expected = [(str(each.height), *(str(each.filter(event=at).height) for at in (1, 2))) for each in parts]
    assert table[:, -3:].rows() == [*expected, ("", "", "")]
    with pytest.raises(bvcr.DataError, match="must be the fitted ones"):
        fit.table(data=TABLE.head(500))


def test_few_censored_rows_hide_a_levels_events_and_another_levels():
    data = TABLE.filter((pl.col("group") != "a") | (pl.col("event") > 0) | (pl.int_range(900) < 70))
    assert 0 < data.drop_nulls().filter(group="a", event=0).height < 11
    table = quiet_fit(MODEL, data).table(data=data, min_cell=11).filter(term="group")
    assert "*" not in table["rows"] and table["event = 1: events"].to_list().count("*") == 2
    assert table.filter(level="a").row(0)[-2:] == ("*", "*")


def test_many_events_of_a_few_people_are_hidden():
    data = TABLE.with_columns(
        patient=pl.when(pl.col("rare") & (pl.col("event") == 2)).then(-1).otherwise(pl.int_range(900))
    )
    for cluster, is_hidden in ((None, False), ("patient", True)):
        model = replace(MODEL, cluster=cluster)
        assert (
            quiet_fit(model, data).table(data=data, min_cell=11).filter(term="rare")[0, -1] == "*"
        ) == is_hidden
        described = bvcr.describe(model, data.drop_nulls(), "rare", min_cell=11)
        assert (described.filter(level="event = 2")["rare = True"].item() == "*") == is_hidden


@pytest.mark.parametrize("seed", range(30))
def test_no_shown_or_implied_count_is_of_a_few_people(seed):
    random = np.random.default_rng(seed)
    level, group = random.choice(4, 600, p=[0.7, 0.15, 0.1, 0.05]), random.integers(0, 2, 600)
    person = random.integers(0, random.choice([6, 9, 500], 4)[level]) + 1_000 * (level == 0) * np.arange(600)
    hidden = CellMask(person, 11).hidden(level, group, (4, 2))
    for at, column in enumerate([group >= 0, group == 0, group == 1]):
        known = [level == each for each in np.flatnonzero(~hidden[:, at])] + [hidden[level, at]]
        assert not any(0 < len(set(person[rows & column])) < 11 for rows in known)
