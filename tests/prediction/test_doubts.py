"""Risks that the fitted data cannot answer for are blank or warned of, and ordinary ones are left alone."""

import warnings

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bvcr
from bvcr import FitWarning, Model, Penalty
from bvcr.prediction import workspace
from tests.helpers.results import quiet_fit
from tests.helpers.simple import cohort, split_at

pytestmark = pytest.mark.filterwarnings("error::bvcr.FitWarning")
ROWS = cohort(1_500)
ERRORS = ("se", "lower", "upper")


def fit(terms, table=ROWS, penalty=None, outcome="Surv(t, e)", **more):
    return quiet_fit(Model.from_formula(f"{outcome} ~ {terms}", **more), table, penalty)


def censored(table, end):
    return table.with_columns(e=pl.col("e") * (pl.col("t") <= end), t=pl.min_horizontal("t", end))


def years(every):
    """Alike, but that one row in so many is of 2023, and is followed for 6 days."""
    whole = ROWS.with_columns(year=pl.when(pl.col("id") % every == 0).then(2023).otherwise(2019))
    return whole, censored(whole, pl.when(pl.col("year") == 2023).then(6).otherwise(999))


def told(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [str(each.message) for each in caught]


@pytest.mark.parametrize("more", [{}, {"hazard": "subdistribution"}])
@pytest.mark.parametrize("measure", ["incidence", "time_lost"])
def test_no_risk_after_a_stratums_follow_up(measure, more):
    table = years(2)[1]
    fitted = fit("x + strata(year)", table, **more)
    with pytest.warns(FitWarning, match="last follow-up of their stratum.* 1 row: 1 .*earlier time"):
        risks = fitted.predict({"x": [0, 0], "year": [2019, 2023]}, [6, 40], measure=measure)
    for name in (measure, *ERRORS, "survival", "cumulative_hazard"):
        assert risks[name].is_null().to_list() == [False, False, False, True]
    with pytest.warns(FitWarning, match="last follow-up of their stratum.* 1,500 rows"):
        averages = fitted.standardize(table, {"year": [2019, 2023]}, [6, 40], measure=measure)
    assert averages.filter(pl.col(measure).is_null()).select("time", "year").rows() == [(40, 2023)] * 2


def test_an_average_over_a_few_such_rows_has_limits_that_hold_the_truth():
    whole, table = years(6)
    truth = fit("x + z + strata(year)", whole).standardize(whole, {"z": [0, 1]}, 40)["incidence"]
    fitted = fit("x + z + strata(year)", table)
    with pytest.warns(FitWarning, match="in 250 rows. The limits allow"):
        found = fitted.standardize(table, {"z": [0, 1]}, 40)
    assert (truth > found["incidence"] + 3 * found["se"])[:2].all()
    assert truth.is_between(found["lower"], found["upper"]).all()
    for call in (fitted.score, fitted.calibration):
        with pytest.warns(FitWarning, match="last follow-up of their stratum.* 250 rows"):
            call(table, 40)


def test_pieces_are_doubted_as_the_whole_is(monkeypatch):
    table = years(6)[1]
    fitted = fit("x + z + strata(year)", table)
    calls = lambda: fitted.predict(table, 40, se=False), lambda: fitted.standardize(table, {"z": [0, 1]}, 40)
    whole = list(map(told, calls))
    monkeypatch.setattr(workspace.Workspace, "_whole_if_it_fits", lambda *_: None)
    monkeypatch.setattr(workspace, "MOST_PIECE_ROWS", 400)
    for (expected, said), (found, said_now) in zip(whole, map(told, calls), strict=True):
        assert_frame_equal(found, expected, rel_tol=1e-8)
        assert said == said_now and "250 rows" in said[0]


def test_a_path_needs_each_stratum_only_while_it_is_there():
    table = split_at(ROWS, 10).with_columns(period=pl.col("s"))
    fitted = fit("x + strata(period)", table, outcome="Surv(s, t, e)", id="id")
    path = {"id": [1, 1], "s": [0, 10], "t": [10, 40], "x": [0, 0], "period": [0.0, 10.0]}
    expected = fit("x").predict({"x": [0]}, 40)["incidence"][0]
    assert fitted.predict(path, 40, path=True)["incidence"][0] == pytest.approx(expected)
    with pytest.warns(FitWarning, match="last follow-up"):
        assert fitted.predict(path | {"period": [0.0, 0.0]}, 40, path=True)["incidence"][0] is None


def test_complete_curves_and_early_ends_by_chance_are_kept():
    """All of one stratum have an event. The other's last patient leaves on day 27."""
    few = {
        "t": [2, 3, 5, 4, 12, 27],
        "e": [1, 1, 1, 1, 1, 0],
        "x": [0.1, -1, 0.5, 0, 1, 0],
        "site": [1, 1, 1, 2, 2, 2],
    }
    table = pl.concat([ROWS.select("t", "e", "x", site=0), pl.DataFrame(few)], how="vertical_relaxed")
    fitted = fit("x + strata(site)", table)
    risks = fitted.predict({"x": [-1, 0], "site": [1, 2]}, [27, 30])["incidence"]
    assert risks[0] == risks[1] > 0 and risks[2] == risks[3] > 0
    with pytest.warns(FitWarning, match="last follow-up"):
        assert fitted.predict({"x": [0], "site": [1]}, 30, given=10)["incidence"][0] is None
    assert (
        fit("x + strata(year)", years(2)[1]).predict({"x": [12], "year": [2023]}, 40)["incidence"][0] > 0.995
    )


@pytest.mark.parametrize("more", [{}, {"hazard": "subdistribution", "causes": ["death"]}])
def test_thousands_of_small_facilities_standardize_quietly(more):
    table = bvcr.simulate.readmission(8_000, seed=1).with_columns(facility=pl.int_range(8_000) % 2_500)
    assert (table.group_by("facility").agg(pl.max("days"))["days"] < 30).sum() > 30
    fitted = fit(
        "covid + age + strata(facility)", table, outcome="Surv(days, outcome)", censored="none", **more
    )
    found = fitted.standardize(table, {"covid": [0, 1]}, 30).filter(kind="difference")
    np.testing.assert_allclose(found["upper"] - found["incidence"], 1.959964 * found["se"], rtol=1e-6)


def test_a_risk_off_a_surfaces_support_is_told():
    table = ROWS.with_columns(start=pl.col("id") % 60)
    fitted = fit("vary(z, start, size = 4)", censored(table, 61 - pl.col("start")), Penalty(1, 1))
    fitted.predict({"z": [1, 0], "start": [2, 58]}, 40)
    fitted.predict({"z": [1], "start": [58]}, 2)
    with pytest.warns(FitWarning, match="part of 'z' that has too few data in 1 row: 1 "):
        fitted.predict({"z": [1, 1], "start": [2, 58]}, 40)
    with pytest.warns(FitWarning, match="part of 'z' that has too few data in 1,500 rows"):
        fitted.standardize(table, {"z": [0, 1], "start": 58}, 40)


def test_a_risk_in_the_gap_of_a_smooth_is_told():
    fitted = fit("s(age, 5)", ROWS.filter(~pl.col("age").is_between(55, 75)))
    with pytest.warns(FitWarning, match=r"part of 's\(age\)' that has too few data in 1 row: 1 "):
        fitted.predict({"age": [45, 65, 85]}, 20)
    fitted.predict({"age": [45] * 49 + [65]}, 20)  # as a cohort's own outlier would be


@pytest.mark.parametrize("terms", ["x", "x + offset(age / 100 + 5)"])
def test_a_thin_start_is_told(terms):
    table = ROWS.with_columns(s=pl.when(pl.col("id") < 2).then(0).otherwise(5), t=pl.col("t") + 5)
    table[0, "t"], table[0, "e"] = 2, 1
    fitted, row = fit(terms, table, outcome="Surv(s, t, e)", id="id"), {"x": [0], "age": [60]}
    with pytest.warns(FitWarning, match="only a few had entered the study in 1 row"):
        fitted.predict(row, 20)
    with pytest.warns(FitWarning, match="only a few had entered the study in 1,500 rows"):
        fitted.standardize(table, {"x": [0, 1]}, 20)
    fitted.predict(row, 20, given=5)
    fitted.predict(row, 1)
    fit(terms, table[1:], outcome="Surv(s, t, e)").predict(row, 20)


@pytest.mark.parametrize("terms", ["x + rare", "x + I(1 - rare)"])
def test_an_infinite_estimate_blanks_only_the_risks_that_depend_on_it(terms):
    table = ROWS.with_columns(rare=((pl.col("e") == 0) & (pl.col("id") % 50 == 0)).cast(int))
    fitted = fit(terms, table)
    risks, said = told(lambda: fitted.predict({"x": [0, 0], "rare": [0, 1]}, 30))
    assert any("depend on an infinite estimate in 1 row: 1 " in each for each in said)
    assert_frame_equal(risks[:1], fit("x", table.filter(rare=0)).predict({"x": [0]}, 30), rel_tol=1e-6)
    assert risks.select("incidence", *ERRORS).row(1) == (None,) * 4
    averages = told(lambda: fitted.standardize(table, {"rare": [0, 1]}, 30))[0]
    assert averages["upper"].is_null().to_list() == [False, True, True]


def test_an_infinite_estimate_spares_the_other_cause():
    table = ROWS.with_columns(e=pl.col("e") * (1 + (1 - pl.col("z")) * (pl.col("id") % 2)))
    risks = told(lambda: fit("z", table).predict({"z": [1]}, 30))[0]["incidence"]
    assert risks[1] is None and risks[0] == pytest.approx(
        fit("1", table.filter(z=1)).predict(table[:1], 30)["incidence"][0], abs=0.02
    )


def test_one_cluster_gives_no_limits():
    table = ROWS.with_columns(site=1)
    fitted, plain = fit("x + cluster(site)", table), fit("x")
    for call in (
        lambda each: each.predict(table[:2], 20),
        lambda each: each.standardize(table, {"x": [0, 1]}, 20),
        lambda each: each.calibration(table, 20, 2),
        lambda each: bvcr.incidence(each.model, table, times=20),
    ):
        with pytest.warns(FitWarning, match="one cluster"):
            found = call(fitted)
        assert found["lower"].is_null().all() and found["upper"].is_null().all()
        assert_frame_equal(*(each.drop(ERRORS, strict=False) for each in (found, call(plain))))
    with pytest.warns(FitWarning, match="take the rows as independent"):
        fitted.profile(table, by="g")
    fit("x + cluster(site)", table.with_columns(site=pl.col("id") // 2)).profile(
        table.with_columns(site=pl.col("id") // 2), by="g"
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_baseline_beyond_the_floats_is_blank(sign):
    table = ROWS.with_columns(year=2020 + sign * 0.5 * pl.col("x"))
    with pytest.warns(FitWarning, match=r"baseline hazard at \d+ event times .* Centre"):
        found = fit("year", table).baseline()
    assert found["hazard"].is_null().all() and found["cumulative_hazard"].is_null().all()
    assert_frame_equal(fit("I(year - 2020)", table).baseline(), fit("x").baseline(), rel_tol=1e-6)


@pytest.mark.parametrize(
    ("terms", "by"),
    [("factor(g)", "g"), ("I(g == 1)", "g"), ("factor(g)", ["z", "g"]), ("factor(g)", "name")],
)
def test_a_profile_by_a_term_is_told(terms, by):
    table = ROWS.with_columns(name=pl.format("site {}", "g"))
    with pytest.warns(FitWarning, match="terms adjust for .* as strata or as a frailty"):
        fit(f"x + {terms}", table).profile(table, by=by)


def test_a_profile_within_the_levels_of_a_term_is_not():
    assert fit("x + z").profile(ROWS, by=["g", "z"]).height == 6


@pytest.mark.parametrize("outcome", ["Surv(t, e)", "Surv(t, e == 1)"])
def test_a_cause_with_no_events_has_an_incidence_of_zero(outcome):
    table = ROWS.filter(e=0)
    model = Model.from_formula(f"{outcome} ~ x", causes=None if "=" in outcome else [1])
    with pytest.warns(FitWarning, match="no events of cause"):
        found = bvcr.incidence(model, table, times=10)
        assert bvcr.incidence(model, table).is_empty()
        assert bvcr.incidence_test(model, table, "z")["p"].to_list() == [None]
    assert found.select("incidence", "lower").row(0) == (0, 0)
    assert found["upper"][0] == pytest.approx(1 - 0.025 ** (1 / (table["t"] >= 10).sum()))


@pytest.mark.parametrize("values", [range(10**10), range(10**30), np.broadcast_to(0.0, 10**10)], ids=range(3))
def test_huge_arguments_are_refused_before_they_are_read(values):
    fitted = fit("x")
    for call in (lambda: fitted.standardize(ROWS, {"x": values}, 5), lambda: fitted.predict(ROWS, values)):
        with pytest.raises(bvcr.ModelError, match="the limit is 5,000,000"):
            call()


def test_a_million_times_are_not_read_one_by_one(monkeypatch):
    monkeypatch.setattr("bvcr.prediction.tables._as_time", pytest.fail)
    with pytest.raises(bvcr.ModelError, match="1,500,000,000 rows"):
        fit("x").predict(ROWS, np.linspace(0, 50, 10**6))
