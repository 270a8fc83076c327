"""`standardize` within subgroups, from a landmark and as ratios; in Python, on the command line and in a figure."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from polars.testing import assert_frame_equal

from bvcr import DataError, FitWarning, ModelError
from bvcr.cli import main
from bvcr.prediction import workspace
from tests.helpers.cases import assert_close, random_table
from tests.helpers.risk_oracles import DirectRisks, plain_model, quiet_fit
from tests.prediction.test_standardize import MODEL, TABLE

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
SET, TIMES, VALUES = {"flag": [0, 1]}, [4, 9], ["incidence", "se", "lower", "upper"]
PLAIN = plain_model(fixed=["flag", "z", "sex"])


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(MODEL, TABLE)


def test_ratios_match_the_delta_method_by_direct_sums(fit):
    rows = TABLE.head(30)

    def ratio(incidence):
        first, second = (np.average(half, 0, rows["weight"].to_numpy()) for half in np.split(incidence, 2))
        return second / first

    stacked = pl.concat([rows.with_columns(flag=value) for value in (0, 1)])
    expected, se = DirectRisks(fit, TABLE, stacked).delta_method(TIMES, ratio)
    table = fit.standardize(rows, SET, TIMES, ratios=True)
    assert_frame_equal(table.filter(pl.col("kind") != "ratio"), fit.standardize(rows, SET, TIMES))
    reach = np.exp(1.959963985 * se / expected)
    for name, values in zip(VALUES, (expected, se, expected / reach, expected * reach), strict=True):
        assert_close(table.filter(kind="ratio")[name], values.ravel(), 1e-7)


def test_there_is_no_ratio_to_nothing_and_like_settings_have_one(fit):
    assert fit.standardize(TABLE, SET, 0, ratios=True).filter(kind="ratio")["incidence"].is_null().all()
    same = fit.standardize(TABLE, {"flag": [1, 1]}, 9, ratios=True).filter(kind="ratio")
    assert same.select(VALUES).rows() == [(1, 0, 1, 1)] * 2


@pytest.mark.parametrize("by", [["sex"], ["group", "rare"], ["site"], ["flag"]])
@pytest.mark.parametrize("changes", [{}, {"hazard": "subdistribution"}, {"strata": None, "frailty": "site"}])
def test_a_subgroup_is_its_rows_alone(by, changes):
    fit = quiet_fit(replace(PLAIN, **{"strata": "site"} | changes), TABLE)
    table = fit.standardize(TABLE, SET, TIMES, by=by, ratios=True)
    names = [name + "_" * (name == "flag") for name in by]
    assert table.columns == ["cause", "time", "kind", "flag", *VALUES, *names]
    for values, rows in TABLE.partition_by(by, as_dict=True).items():
        own = table.filter(**dict(zip(names, values, strict=True))).drop(names)
        assert_frame_equal(own, fit.standardize(rows, SET, TIMES, ratios=True), rel_tol=1e-7)


@pytest.mark.parametrize("given", [3, "entry"])
@pytest.mark.parametrize("measure", ["incidence", "time_lost"])
@pytest.mark.parametrize("rows, tied", [(150, True), (4_000, False)])
def test_given_averages_the_conditional_predictions(given, measure, rows, tied):
    table = random_table(3, rows, tied)
    fit, asked = quiet_fit(replace(PLAIN, entry="entry"), table), {"given": given, "measure": measure}
    got = fit.standardize(table, {"flag": 1}, [2, *TIMES], **asked)
    each = fit.predict(table.with_columns(flag=1), [2, *TIMES], **asked)
    assert_close(got[measure], each.group_by("cause", "time", maintain_order=True).mean()[measure], 1e-7)
    copies, names = table[[0] * 40], [measure, *VALUES[1:]]
    alone = fit.standardize(copies, {"flag": 1}, [2, *TIMES], **asked)
    assert_close(alone[names].to_numpy(), each.filter(row=0)[names].to_numpy(), 1e-4)


def test_pieces_change_nothing(fit, monkeypatch):
    asked = {"by": "ward", "given": 1, "ratios": True, "measure": "time_lost"}
    data = TABLE.sort("ward")
    whole = fit.standardize(data, SET, TIMES, **asked)
    monkeypatch.setattr(workspace, "SMALLEST_PIECE", 1)
    monkeypatch.setattr(workspace, "WHOLE_SHARE", 0)
    monkeypatch.setattr(workspace, "MOST_PIECE_ROWS", 40)
    assert_frame_equal(fit.standardize(data, SET, TIMES, **asked), whole, rel_tol=1e-8)


def test_bad_questions_are_refused(fit):
    with pytest.raises(DataError, match="'sexx'"):
        fit.standardize(TABLE, SET, TIMES, by="sexx")
    with pytest.raises(ModelError, match="entry="):
        fit.standardize(TABLE, SET, TIMES, given="entry")
    with pytest.raises(ModelError, match="subdistribution"):
        quiet_fit(replace(PLAIN, hazard="subdistribution"), TABLE).standardize(TABLE, SET, TIMES, given=1)
    with pytest.warns(FitWarning, match="missing 'ward'"):
        fit.standardize(TABLE.with_columns(pl.col("ward").replace("a", None)), SET, TIMES, by="ward")


def test_the_command_gives_the_same_table(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.bvcr")
    TABLE.write_csv("rows.csv")
    command = ["standardize", "fit.bvcr", "rows.csv", "--times", "4,9", "--set", "flag=0,1"]
    more = [
        "--set",
        "x=2.5",
        "--set",
        "sex=m",
        "--by",
        "rare",
        "--given",
        "1",
        "--ratios",
        "--out",
        "risks.parquet",
    ]
    assert main([*command, *more]) == 0
    expected = fit.standardize(TABLE, SET | {"x": 2.5, "sex": "m"}, TIMES, by="rare", given=1, ratios=True)
    assert_frame_equal(pl.read_parquet("risks.parquet"), expected, check_dtypes=False)
    assert main([*command, "--set", "flag=1"]) == main([*command, "--set", "x"]) == 2
    assert "'flag' twice" in capsys.readouterr().err


def test_the_figure_draws_them(fit):
    asked = {"by": "sex", "given": 2, "ratios": True}
    ax = fit.plot(kind="incidence", data=TABLE, set=SET, times=TIMES, ax=Figure().add_subplot(), **asked)
    expected = fit.standardize(TABLE, SET, TIMES, **asked).filter(cause=1, kind="ratio")["incidence"]
    assert_close(np.ravel([line.get_ydata() for line in ax.lines[:2]]), expected)
    assert [each.get_text() for each in ax.get_legend().get_texts()] == ["1, f", "1, m"]
    from_two = fit.plot(kind="incidence", data=TABLE.head(1), given=2, ax=Figure().add_subplot())
    assert tuple(from_two.lines[0].get_xydata()[0]) == (2, 0)
    with pytest.raises(ModelError, match="need set="):
        fit.plot(kind="incidence", data=TABLE, by="sex")
