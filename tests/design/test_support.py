"""A surface is supported where rows were at risk, and nothing is claimed elsewhere."""

import re

import numpy as np
import polars as pl
import pytest
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

import bvcr
from bvcr import Penalty, Smooth
from tests.helpers.simple import cohort, fit, split_at

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
T, AGE, Z = pl.col("t"), pl.col("age"), pl.col("z")
LARGE = cohort(6000)
SURFACE = {"varying": ["z"], "modifier": "age"}


def ended_at(table, end):
    return table.with_columns(t=pl.min_horizontal(T, end), e=pl.col("e") * (end >= T))


STUDY_END = ended_at(LARGE, (2 * (90 - AGE)).ceil() + 1)


def supported(table, time, at, term="z", **settings):
    return fit(table, Penalty(3, 3), **SURFACE | settings).surface(term, time, at)["supported"].to_list()


@pytest.mark.parametrize("seed", range(4))
def test_support_agrees_with_counting_rows(seed):
    """No support without five rows of each side nearby, and support wherever there are plenty close by."""
    table = ended_at(cohort(500 * 3**seed, seed), (3 * (90 - AGE)).ceil() + 1).with_columns(
        s=(T * (pl.col("id") % 3) / 3).floor()
    )
    grid = fit(table, Penalty(3, 3), **SURFACE, entry="s").surface("z")
    entry, exit_, age, z = table.select("s", "t", "age", "z").to_numpy().T

    def fewest(width):
        time, modifier = (grid[axis].to_numpy()[:, None] for axis in ("time", "modifier"))
        there = (entry < time) & (time <= exit_) & (np.abs(age - modifier) <= width)
        return np.minimum((there & (z == 1)).sum(axis=1), (there & (z == 0)).sum(axis=1))

    found = grid["supported"].to_numpy()
    assert found.any() and not found.all()
    assert fewest(4.6)[found].min() >= 5
    assert found[(fewest(3.5) >= 5) & (fewest(0.2) >= 1)].all()


def test_a_fixed_study_end_leaves_a_triangle_empty():
    assert supported(STUDY_END, [5, 50], [45, 80]) == [True, True, True, False]
    assert supported(STUDY_END, [17, 25], [80]) == [True, False]


def test_both_sides_must_be_there():
    assert supported(LARGE.with_columns(z=Z * (AGE > 60)), [5], [50, 58, 62]) == [False, False, True]
    assert supported(LARGE.with_columns(z=Z | (AGE > 70).cast(int)), [5], [50, 80]) == [True, False]
    assert supported(ended_at(LARGE, 20 + 99 * Z), [15, 30], [60]) == [True, False]
    assert supported(ended_at(LARGE, 20 + 99 * Z).with_columns(z=Z + 1), [15, 30], [60]) == [True, False]
    assert supported(LARGE.filter(~AGE.is_between(55, 75)), [5], [50, 65, 80]) == [True, False, True]


def test_an_exposure_with_many_values_must_vary_there():
    for doses, expected in (([1], False), ([0, 1], True), ([1, 2], True), ([2], False)):
        dose = (
            pl.when(AGE > 65).then("g").otherwise(pl.lit(pl.Series(doses)).gather(pl.col("id") % len(doses)))
        )
        assert supported(LARGE.with_columns(z=dose), [5], [45, 80]) == [expected, True]
    assert supported(LARGE.with_columns(z=AGE), [5], [45, 80]) == [True, True]


def test_rows_of_other_strata_are_no_comparison():
    table = ended_at(LARGE, pl.when((pl.col("g") == 0) == (Z == 0)).then(20).otherwise(99))
    assert supported(table, [15, 30], [60]) == [True, True]
    assert supported(table, [15, 30], [60], strata="g") == [True, False]


def test_late_entry_leaves_the_start_empty():
    table = LARGE.with_columns(s=pl.when(AGE > 65).then(20.0).otherwise(0.0)).filter(pl.col("s") < T)
    assert supported(table, [20, 21], [80], entry="s") == [False, True]


def test_every_kind_of_term_has_support():
    assert supported(STUDY_END, [5, 50], [80], "x", varying=["x"], fixed=[]) == [True, False]
    levels = LARGE.with_columns(g=pl.when((AGE > 65) & (pl.col("g") == 2)).then(1).otherwise("g"))
    for term, late in (("g[1]", True), ("g[2]", False)):
        assert supported(levels, [5], [50, 80], term, varying=["g"], categorical=["g"]) == [True, late]
    gap = LARGE.filter(~AGE.is_between(55, 75))
    assert supported(gap, None, [50, 65], "s(age)", fixed=[Smooth("age")]) == [True, False]
    assert supported(gap, None, [50, 65], time_spline=None) == [True, False]
    assert supported(ended_at(LARGE, 99 - 79 * Z), [15, 30], None, modifier=None) == [True, False]
    assert supported(LARGE.with_columns(age=AGE // 10), [5], [4, 4.5, 6.2, 8]) == [True] * 4


def test_support_follows_the_rows_however_they_are_held(tmp_path):
    def cells(table, memory=None, **settings):
        model = bvcr.Model(time="t", event="e", **SURFACE, strata="site", **settings)
        model.fit(table, Penalty(3, 3), memory=memory).save(tmp_path / "fit")
        return bvcr.load(tmp_path / "fit").surface("z")["supported"]

    table = STUDY_END.with_columns(site=pl.col("id") % 20, w=pl.col("g") + 1)
    expected = cells(table)
    assert cells(table, "1MB").equals(expected)
    assert cells(split_at(table, 3, 17.5), entry="s").equals(expected)
    assert cells(table.with_columns(w=1000 * pl.col("w")), weights="w", cluster="id").equals(expected)
    assert cells(table, weights="w").equals(cells(table[np.repeat(table["id"], table["w"])]))


def test_nothing_is_claimed_where_nobody_was_at_risk(tmp_path):
    result = fit(STUDY_END, Penalty(30, 30), **SURFACE)
    assert result.surface("z")["lower"].min() > 0  # the penalty makes every point "significant"
    ax = result.plot(ax=Figure().add_subplot())
    (dots,) = (each.get_offsets() for each in ax.collections if isinstance(each, PathCollection))
    assert len(dots) > 100 and (dots[:, 0] < 2 * (90 - dots[:, 1]) + 4).all()
    ax = result.plot("z", "time", modifier=[80], ax=Figure().add_subplot())
    time, estimate = ax.lines[0].get_data()
    assert 18 < time[~np.isnan(estimate)].max() < 24
    assert "Too few at risk" in [each.get_text() for each in ax.get_legend().get_texts()]
    assert result.summary().count("too few at risk") >= 2
    fading = STUDY_END.with_columns(e=pl.col("e") * ((Z == 0) | (T < 15) | (pl.col("id") % 3 == 0)))
    fit(fading, Penalty(30, 30), **SURFACE).report(tmp_path / "report.html")  # it quotes only what changes
    quoted = re.search(
        r"For age (\d+) to (\d+),.*? for (\d+) to (\d+)\. ", (tmp_path / "report.html").read_text("utf-8")
    )
    age, time = np.meshgrid(*(np.linspace(*ends) for ends in np.array(quoted.groups(), float).reshape(2, 2)))
    assert (time < 2 * (90 - age) + 4).mean() > 0.95  # of the last window, which reaches farthest
