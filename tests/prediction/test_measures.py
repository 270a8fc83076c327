"""Profiles that keep a frailty's effects or have a norm, and their summary."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from benchmarks.study.measures import MODEL, Claims
from bvcr import DataError, FitWarning, Model, ModelError, Penalty, load, summarize_profile
from bvcr.cli import main
from tests.helpers.frailty import frail_table, quiet

ROWS, _, _ = Claims(0.3, facilities=120, hospitals=25).draw(0)
CLOSE = {"rel_tol": 1e-7, "abs_tol": 1e-9}


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(ROWS)


def direct_expected(fit, rows, norm, with_effects=True):
    """By facility, under Breslow's baseline of the norm."""
    effects = dict(fit.frailties().select("hospital", "estimate").iter_rows()) if with_effects else {}

    def risk(table):
        return np.exp(
            table.select("w", "v").to_numpy() @ fit[1].params
            + [effects.get(each, 0) for each in table["hospital"]]
        )

    day, event, of_norm = norm["day"].to_numpy(), norm["event"].to_numpy(), risk(norm)
    hazard = np.cumsum([event[day == each].sum() / of_norm[day >= each].sum() for each in range(1, 31)])
    return np.bincount(rows["facility"], risk(rows) * hazard[rows["day"].cast(int) - 1])[
        np.unique(rows["facility"])
    ]


def test_a_frailty_across_the_groups_is_kept(fit):
    for within, kept in ((None, True), (["hospital"], True), ([], False)):
        found = fit.profile(ROWS, "facility", within=within)["expected"]
        np.testing.assert_allclose(found, direct_expected(fit, ROWS, ROWS, kept))


def test_the_errors_of_kept_effects_widen_the_noise():
    """With one hospital for a facility's rows, their expected count has that effect's relative variance."""
    fit = replace(MODEL, cluster=None, fixed=[]).fit(ROWS)
    rows = ROWS.with_columns(hospital=pl.col("facility") % 25)
    found, shared = fit.profile(rows, "facility"), fit.statistics()["frailty_variance"].item() / 25
    own = (fit.frailties()["se"].to_numpy() ** 2 - shared)[found["facility"] % 25]
    np.testing.assert_allclose(1 / found["effective_expected"], 1 / found["expected"] + own)


def test_a_frailty_that_is_profiled_or_nested_is_pooled(fit):
    rows = ROWS.with_columns(chain=pl.col("hospital") // 5)
    for by in ("hospital", "chain"):
        assert_frame_equal(fit.profile(rows, by), fit.profile(rows, by, within="facility"))
    with pytest.raises(ModelError, match="compared with itself"):
        fit.profile(rows, "hospital", within="hospital")
    with pytest.warns(FitWarning, match="keep their own frailties"):
        fit.profile(rows, "chain", within="hospital")


def test_effects_that_are_not_known(fit, tmp_path):
    pooled = fit.profile(ROWS, "facility", within=[])
    with pytest.warns(FitWarning, match="no column 'hospital'"):
        assert_frame_equal(fit.profile(ROWS.drop("hospital"), "facility"), pooled)
    fit.save(tmp_path / "fit", baselines=False)
    with pytest.warns(FitWarning, match="without the effects of 'hospital'"):
        assert_frame_equal(load(tmp_path / "fit").profile(ROWS, "facility"), pooled)
    with pytest.raises(ModelError, match="saved without"):
        load(tmp_path / "fit").profile(ROWS, "facility", within="hospital")
    rows = ROWS.with_columns(pl.col("hospital").replace(3, 99))
    unseen = f"never saw in {(ROWS['hospital'] == 3).sum()} rows"
    with pytest.warns(FitWarning, match=unseen):
        np.testing.assert_allclose(
            fit.profile(rows, "facility")["expected"], direct_expected(fit, rows, rows)
        )
    with pytest.warns(FitWarning, match=unseen):
        fit.predict(rows, 10, se=False)


def test_a_facility_alone_keeps_its_line_against_the_nation(fit):
    nation, one = fit.profile(ROWS, "facility", null="empirical"), ROWS.filter(facility=7)
    assert_frame_equal(fit.profile(one, "facility", null="empirical", norm=ROWS), nation[7], **CLOSE)
    with pytest.warns(FitWarning, match="one group.*norm="):
        assert fit.profile(one, "facility")["ratio"].item() == pytest.approx(1)


def test_fewer_events_show_against_last_year(fit):
    spared = (pl.int_range(pl.len()) % 2 == 0) & (pl.col("event") == 1)
    rows = ROWS.with_columns(day=pl.when(spared).then(30.0).otherwise("day"), event=pl.col("event") - spared)
    found = fit.profile(rows, "facility", norm=ROWS)
    np.testing.assert_allclose(found["expected"], direct_expected(fit, rows, ROWS))
    assert 0.4 < found["observed"].sum() / found["expected"].sum() < 0.5


@pytest.mark.parametrize(("ties", "tied"), [("efron", True), ("breslow", False)])
def test_rows_that_are_their_own_norm_change_nothing(ties, tied, tmp_path):
    """The rows' strata are text, and the norm's are numbers."""
    table = frail_table(1, 800, tied=tied)
    options = {"strata": "site", "entry": "entry", "weights": "weight", "offset": "offset", "ties": ties}
    fit = quiet(
        Model(time="time", event="event", varying=["flag"], modifier="x", fixed=["z"], **options).fit,
        table,
        Penalty(1, 1),
    )
    some = table.filter(pl.col("clinic") < 4, pl.col("site") > 0).with_columns(pl.col("site").cast(str))
    whole = fit.profile(table, ["clinic", "site"], within="site").filter(
        pl.col("clinic") < 4, pl.col("site") > 0
    )
    found = fit.profile(some, ["clinic", "site"], within="site", norm=table)
    assert_frame_equal(found.drop("site"), whole.drop("site"), **CLOSE)
    with pytest.raises(DataError, match=r"norm has no rows.*'site': 2"):
        fit.profile(table, "clinic", norm=table.filter(pl.col("site") < 2))


def test_what_is_wrong_with_a_norm_is_said_of_it(fit):
    with pytest.raises(DataError, match=r"In the norm: .*'w'"):
        fit.profile(ROWS, "facility", norm=ROWS.drop("w"))
    with pytest.warns(FitWarning, match="In the norm: .*missing 'w'"):
        fit.profile(ROWS, "facility", norm=ROWS.with_columns(w=pl.when(pl.col("w") < 2).then("w")))
    with pytest.warns(FitWarning, match="after the norm's longest follow-up"):
        fit.profile(ROWS, "facility", norm=ROWS.filter(pl.col("day") < 20))
    with pytest.raises(ModelError, match="norm does not work with hazard='subdistribution'"):
        table = frail_table(1)
        Model(time="time", event="event", fixed=["z"], hazard="subdistribution").fit(table).profile(
            table, "site", norm=table
        )


def test_the_summary(fit):
    for each in (fit, replace(MODEL, cluster=None).fit(ROWS)):
        profile = each.profile(ROWS, "facility", within=[])
        found, mean = (
            summarize_profile(profile).row(0, named=True),
            profile["effective_expected"],
        )
        assert list(found) == ["cause", "groups", "low", "high", "variance", "iur"] and found["groups"] == 120
        assert [found["low"], found["high"]] == [(profile["flag"] == flag).sum() for flag in ("low", "high")]
        np.testing.assert_allclose(profile["reliability"], 1 - 1 / (1 + found["variance"] * mean))
        assert found["iur"] == pytest.approx(profile["reliability"].mean()) and found["iur"] > 0.3
    few = summarize_profile(fit.profile(ROWS.filter(pl.col("facility") < 5), "facility"))
    assert few.select("groups", "variance", "iur").row(0) == (5, None, None)
    with pytest.warns(FitWarning, match="masked"):
        summarize_profile(fit.profile(ROWS, "facility", min_cell=11))
    with pytest.raises(ModelError, match=r"table from fit\.profile"):
        summarize_profile(ROWS)


def test_the_command(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("model.bvcr")
    ROWS.write_parquet("nation.parquet")
    (month := ROWS.filter(pl.col("facility") < 40)).write_parquet("month.parquet")
    command = [
        "profile",
        "model.bvcr",
        "month.parquet",
        "--by",
        "facility",
        "--norm",
        "nation.parquet",
        "--out",
    ]
    assert main([*command, "flags.parquet", "--report", "flags.html"]) == 0
    expected, page = fit.profile(month, "facility", norm=ROWS), (tmp_path / "flags.html").read_text("utf-8")
    assert_frame_equal(pl.read_parquet("flags.parquet"), expected)
    shown = (
        "model.bvcr",
        "month.parquet",
        "nation.parquet",
        f">{summarize_profile(expected)['iur'].item():.2f}<",
    )
    assert all(each in page for each in shown)
    assert main([*command, "nation.parquet"]) != 0 and pl.read_parquet("nation.parquet").equals(ROWS)
