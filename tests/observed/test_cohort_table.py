"""`bvcr.describe`."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from survival import datasets

import bvcr
from bvcr.results.masking import hidden_levels
from tests.helpers.cases import random_table

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
MODEL = bvcr.Model(time="time", event="event", varying=["flag"], fixed=["z", "group"])


def cells(table, column="All"):
    return {
        (name, level): cell
        for name, level, cell in table.select("characteristic", "level", column).iter_rows()
    }


def test_a_case_worked_on_paper():
    data = {
        "t": [1, 2, 3, 4, 9, 5],
        "e": [1, 0, 2, 1, 1, 1],
        "arm": ["a", "a", "a", "b", "b", "b"],
        "dose": [1.0, 2.0, 4.0, 8.0, 16.0, None],
        "old": [True, False, False, True, True, True],
        "stage": [2, 10, 2, 2, 2, 3],
        "day": [date(2020, 1, day) for day in (1, 3, 5, 7, 9, 11)],
    }
    formula = "Surv(t, e) ~ arm + log(dose) + old * dose + factor(stage) + s(day)"
    model = bvcr.Model.from_formula(formula, labels={1: "relapse", "dose": "Dose", "arm": "Arm"})
    with pytest.warns(bvcr.FitWarning, match="Dropped 1 of 6"):
        table = bvcr.describe(model, data, "arm")
    assert table.columns == [
        "characteristic",
        "level",
        "All",
        "Arm = a",
        "Arm = b",
        "Standardized difference",
    ]
    median = "median (quartiles)"
    assert table.drop("Arm = a", "Standardized difference").rows() == [
        ("Rows", "", "5", "2"),
        ("Follow-up (t)", median, "3 (2, 4)", "6.5 (4, 9)"),
        ("Follow-up, by reverse Kaplan–Meier", median, "not reached (5.5, not reached)", "not reached"),
        ("Person-time", "", "19", "13"),
        ("Outcome", "relapse", "3 (60.0%)", "2 (100.0%)"),
        ("Outcome", "e = 2", "1 (20.0%)", "0 (0.0%)"),
        ("Outcome", "censored", "1 (20.0%)", "0 (0.0%)"),
        ("Dose", median, "4 (2, 8)", "12 (8, 16)"),
        ("old", "yes", "3 (60.0%)", "2 (100.0%)"),
        ("stage", "2", "4 (80.0%)", "2 (100.0%)"),
        ("stage", "10", "1 (20.0%)", "0 (0.0%)"),
        ("day", median, "2020-01-05 (2020-01-03, 2020-01-07)", "2020-01-08 (2020-01-07, 2020-01-09)"),
    ]


@pytest.mark.parametrize("seed", range(3))
def test_weights_act_as_copies_but_for_the_counts(seed):
    data = random_table(seed, 60).with_columns(copies=np.random.default_rng(seed).integers(0, 4, 60))
    weighted = bvcr.describe(replace(MODEL, weights="copies"), data, "flag")
    copied = bvcr.describe(MODEL, data[np.arange(60).repeat(data["copies"])], "flag")
    assert weighted.row(1)[2:] == copied.row(0)[2:]
    uncounted = pl.all().str.replace(r"^\d+ (\(\S+%\))$", "$1")
    assert_frame_equal(weighted[2:].select(uncounted), copied[1:].select(uncounted))


def test_splitting_follow_up_changes_nothing():
    data = random_table(4, 80).with_columns(entry=0.0, subject=np.arange(80)).filter(pl.col("time") > 0)
    middle = pl.col("time") / 2
    split = pl.concat(
        [data.with_columns(entry=middle, z=99.0), data.with_columns(time=middle, event=0)],
        how="vertical_relaxed",
    )
    model = replace(MODEL, entry="entry", id="subject")
    assert_frame_equal(bvcr.describe(model, split, "group"), bvcr.describe(model, data, "group"))
    assert cells(bvcr.describe(model, split))["Subjects", ""] == str(data.height)


@pytest.mark.parametrize("seed", range(40))
def test_no_margin_gives_a_small_count_away(seed):
    random = np.random.default_rng(seed)
    groups = random.choice([0, 3, 10, 11, 50, 400], (random.integers(2, 6), random.integers(2, 4)))
    groups[0] += 11
    counts = np.column_stack([groups.sum(axis=1), groups])
    hidden = hidden_levels(counts, 11)
    assert hidden[(counts > 0) & (counts < 11)].all()
    assert 1 not in (*hidden.sum(axis=0), *hidden.sum(axis=1))
    assert not any(0 < each < 11 for each in (counts * hidden).sum(axis=0))
    assert not hidden_levels(counts, None).any() and not hidden_levels(counts * 11, 11).any()


def test_min_cell_hides_complements_and_small_groups():
    data = random_table(5, 400).with_columns(z=pl.int_range(400) > 4, few=pl.int_range(400) < 10)
    table = bvcr.describe(MODEL, data, "few", min_cell=11)
    assert set(table["few = True"]) == set(table["few = False"]) == {"*"}
    assert cells(table)["z", "yes"] == "*" and cells(table)["Rows", ""] == "400"
    rare = data.with_columns(event=pl.when("few").then(3).otherwise("event"))
    shown = cells(bvcr.describe(MODEL, rare, min_cell=11))
    assert [shown["Outcome", each] == "*" for each in ("event = 1", "event = 3", "censored")] == [
        False,
        True,
        True,
    ]


def test_follow_up_and_differences_are_those_of_r():
    """From survfit(Surv(time, 1 - status) ~ rx) and pyears, and by the textbook's formulas."""
    data = pl.DataFrame(datasets.load_colon()).filter(pl.col("rx") != "Lev", etype=2)
    model = bvcr.Model(
        time="time",
        event="status",
        fixed=["rx", "age", "sex", "extent"],
        reference={"rx": "Obs", "extent": 3},
    )
    table = bvcr.describe(model, data, "rx")
    assert table.columns[3:5] == ["rx = Obs", "rx = Lev+5FU"]
    assert table.filter(characteristic="extent")["level"].to_list() == ["3", "1", "2", "4"]
    assert table.row(2)[3:5] == (("2299 (2157, 2598)", "2360 (2164, 2668)")) and table.row(3)[3:5] == (
        ("503,994", "546,849")
    )
    control, treated, shown = (
        data.filter(rx="Obs"),
        data.filter(rx="Lev+5FU"),
        cells(table, "Standardized difference"),
    )
    age = (treated["age"].mean() - control["age"].mean()) / np.sqrt(
        (treated["age"].var() + control["age"].var()) / 2
    )
    first, second = control["sex"].mean(), treated["sex"].mean()
    sex = (second - first) / np.sqrt((first * (1 - first) + second * (1 - second)) / 2)
    assert (shown["age", "median (quartiles)"], shown["sex", "yes"]) == (f"{age:.3f}", f"{sex:.3f}")
    masked = bvcr.describe(model, data, "rx", min_cell=11)
    assert set(masked.filter(pl.col("rx = Obs") == "*")["Standardized difference"]) == {"*"}


def test_too_many_groups_are_refused():
    with pytest.raises(bvcr.DataError, match="groups"):
        bvcr.describe(MODEL, random_table(1, 60), "z")
