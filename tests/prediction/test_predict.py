"""Baselines and each row's cumulative incidence."""

import tracemalloc
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from survival import r_api

from bvcr import DataError, FitWarning, Model, ModelError, Spline, Varying, limits, simulate
from bvcr.fit import Fit
from bvcr.prediction import curves, predict
from tests.helpers.cases import SMALL, assert_close, random_model, random_table
from tests.helpers.risk_oracles import PEER_OPTIONS, DirectRisks, expanded, peer_fit, plain_model, quiet_fit
from tests.prediction import FEW_ROWS

pytestmark = pytest.mark.filterwarnings("error", FEW_ROWS)

TABLE = random_table(1)
TIMES = [0, 1.5, 4, 12]
MODEL = plain_model(fixed=["age", "sex"], varying=[Varying("z", "x", SMALL, SMALL)], strata="site")


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(MODEL, TABLE)


def with_baselines(fit, change):
    causes = tuple(replace(each, baseline=change(each.baseline)) for each in fit._fitted.causes)
    return Fit(replace(fit._fitted, causes=causes))


def test_a_case_worked_on_paper():
    data = {"time": [1, 1, 2, 3], "event": ["a", "b", "a", "none"]}
    fit = Model(time="time", event="event", censored="none").fit(data)
    first = (1 - np.exp(-1 / 2)) / 2
    got = fit.predict({"name": ["x", None]}, [3, 0.5, 1]).filter(row=1)
    assert got["time"].to_list() == [0.5, 1, 3] * 2
    assert_close(got["incidence"], [0, first, first + np.exp(-1 / 2) * 2 * first, 0, first, first])
    assert_close(got["cumulative_hazard"], [0, 1 / 4, 3 / 4, 0, 1 / 4, 1 / 4])
    assert fit.baseline().rows() == [
        ("a", None, 1, 0.25, 0.25),
        ("a", None, 2, 0.5, 0.75),
        ("b", None, 1, 0.25, 0.25),
    ]


@pytest.mark.parametrize("seed", range(6))
def test_incidence_and_its_error_match_direct_sums(seed):
    table = random_table(seed, rows=70, tied=seed % 2 == 0, strata=2)
    fit = quiet_fit(random_model(seed, **{"cluster": "patient"} if seed == 4 else {}), table)
    new = table.head(7)
    got, oracle = (
        fit.predict(new.drop("time", "event", "weight", "entry"), TIMES),
        DirectRisks(fit, table, new),
    )
    incidence, se = oracle.delta_method(TIMES)
    hazard = oracle.curves(oracle.hazards(oracle.params)[0], TIMES)[1]
    assert_close(got["incidence"], incidence.ravel())
    assert_close(got["cumulative_hazard"], hazard.ravel())
    assert_close(got.filter(cause=1)["survival"], np.exp(-hazard.sum(axis=1)).ravel())
    assert_close(got["se"], se.ravel(), 1e-7)


@pytest.mark.parametrize("options", PEER_OPTIONS)
def test_baseline_matches_the_peer(options):
    model = plain_model(**options)
    got, peer = quiet_fit(model, TABLE).baseline(), r_api.basehaz(peer_fit(model, TABLE, 2), centered=False)
    rises = np.diff(peer.hazard, prepend=0) != 0
    steps = rises & (np.array(peer.hazard) > 0)
    assert got.filter(cause=2)["time"].to_list() == np.array(peer.time)[steps].tolist()
    assert_close(got.filter(cause=2)["cumulative_hazard"], np.array(peer.hazard)[steps], 1e-7)


def test_baseline_of_a_varying_effect_matches_the_peer_on_expanded_rows():
    model = plain_model(fixed=["age"], varying=[Varying("z", None, SMALL)], ties="efron")
    fit = quiet_fit(model, TABLE, None)
    rows, names = expanded(fit, TABLE, 1)
    peer = r_api.basehaz(peer_fit(replace(model, entry="entry"), rows, 1, names), centered=False)
    assert_close(fit.baseline().filter(cause=1)["cumulative_hazard"], peer.hazard, 1e-7)


@pytest.mark.parametrize("options", [{}, {"ties": "efron", "weights": "weight", "entry": "entry"}])
def test_one_cause_matches_the_peers_curve_and_error(options):
    table, model = TABLE.with_columns(pl.col("event").clip(0, 1)), plain_model(**options)
    new = table.head(3)
    peer = r_api.survfit(peer_fit(model, table, 1), newdata=new.to_dict(as_series=False), conf_type="log-log")
    got = quiet_fit(model, table).predict(new, peer.time).sort("time", "row")
    assert_close(got["incidence"], 1 - np.ravel(peer.surv), 1e-7)
    assert_close(got["se"], np.ravel(peer.std_chaz) * np.ravel(peer.surv), 1e-7)
    assert_close(got["lower"], 1 - np.ravel(peer.upper), 1e-7)
    assert_close(got["upper"], 1 - np.ravel(peer.lower), 1e-7)


def test_competing_incidences_match_the_peers_multistate_curve():
    data = TABLE.to_pandas().assign(state=pd.Categorical(TABLE["event"].cast(str)), id=range(TABLE.height))
    model = r_api.coxph(
        "Surv(time, state) ~ z + age", data, id="id", ties="breslow", eps=1e-12, toler_chol=1e-13
    )
    peer = r_api.survfit(model, newdata=data[["z", "age"]].head(3))
    got = quiet_fit(plain_model(fixed=["z", "age"]), TABLE).predict(TABLE.head(3), peer.time, se=False)
    assert_close(got.sort("time", "row", "cause")["incidence"], np.array(peer.pstate)[:, :, 1:].ravel(), 1e-7)
    assert got["se"].null_count() == got["lower"].null_count() == got.height


def test_causes_with_different_knots():
    one, other = (
        quiet_fit(replace(MODEL, varying=[Varying("z", "age", spline, spline)], fixed=["sex"]), TABLE)
        for spline in (SMALL, Spline(size=3, degree=1, knots="even"))
    )
    fit = Fit(replace(one._fitted, causes=(one._fitted.causes[0], other._fitted.causes[1])))
    incidence, se = DirectRisks(fit, TABLE, TABLE.head(3)).delta_method(TIMES)
    got = fit.predict(TABLE.head(3), TIMES)
    assert_close(got["incidence"], incidence.ravel())
    assert_close(got["se"], se.ravel(), 1e-7)


def test_probabilities_add_to_one_for_extreme_covariates(fit):
    values = [sign * size for sign in (1, -1) for size in (0, 8, 50, 1e3, 1e4, 1e6, 1e100)]
    new = TABLE.head(len(values)).with_columns(z=np.array(values))
    got = fit.predict(pl.concat([new, new.with_columns(age=pl.col("z"), z=0.0)]), TIMES)
    totals = got.group_by("row", "time").agg(pl.sum("incidence") + pl.first("survival"))
    assert_close(totals["incidence"], 1, 1e-14)
    assert sum(got.null_count().row(0)) == 0
    ordered = got.select(pl.lit(0).alias("zero"), "lower", "incidence", "upper", pl.lit(1).alias("one"))
    assert (np.diff(ordered.to_numpy(), axis=1) >= 0).all()


def test_the_error_of_a_near_certain_event_keeps_its_digits():
    table = TABLE.with_columns(pl.col("event").clip(0, 1))
    model, new = plain_model(fixed=["z"]), {"z": [14.0]}
    peer = r_api.survfit(peer_fit(model, table, 1, ["z"]), newdata=new)
    expected = np.ravel(peer.std_chaz) * np.ravel(peer.surv)
    got = quiet_fit(model, table).predict(new, peer.time)["se"].to_numpy()
    shown = expected > 1e-100
    assert expected[shown].min() < 1e-20
    np.testing.assert_allclose(got[shown], expected[shown], rtol=1e-4)


def test_the_error_of_a_tiny_early_risk_keeps_its_digits_beside_a_large_later_one():
    fit = quiet_fit(plain_model(fixed=[], varying=[Varying("z", None, Spline(size=2, degree=1))]), TABLE)
    first, second = fit._fitted.causes
    rising = replace(second, estimate=replace(second.estimate, params=np.array([-1.0, 3.0])))
    steady = replace(first, estimate=replace(first.estimate, params=np.zeros(2)))
    fit, last = Fit(replace(fit._fitted, causes=(steady, rising))), TABLE["time"].max()
    alone, beside = (fit.predict({"z": [30.0]}, times).filter(cause=2, time=1) for times in (1, [1, last]))
    assert 0 < alone["se"].item() < 1e-10
    assert_frame_equal(beside, alone, rel_tol=1e-10, abs_tol=0)


def test_a_value_depends_on_nothing_else_that_is_asked(fit, monkeypatch):
    whole = fit.predict(TABLE, TIMES)
    backwards = fit.predict(TABLE.reverse(), TIMES[::-1]).with_columns(row=TABLE.height - 1 - pl.col("row"))
    assert_frame_equal(backwards.sort("row", "cause", "time"), whole, rel_tol=1e-12, abs_tol=0)
    alone = fit.predict(TABLE[17], 4).drop("row")
    assert_frame_equal(alone, whole.filter(row=17, time=4).drop("row"), rel_tol=1e-12, abs_tol=0)
    for module in (curves, predict):
        monkeypatch.setattr(module, "CHUNK_VALUES", 300)
    assert_frame_equal(fit.predict(TABLE, TIMES), whole, rel_tol=1e-12, abs_tol=0)


def test_memory_does_not_grow_with_rows_times_event_times():
    table = simulate.continuous(6_000)
    fit = quiet_fit(simulate.model("continuous"), table)
    fit.predict(table.head(1), 1.0, se=False)
    tracemalloc.start()
    fit.predict(table, 2.5, se=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < table.height * fit.baseline().height * 8 / 10


def test_missing_values_give_nulls_in_place(fit):
    new = TABLE.head(4).with_columns(
        age=pl.Series([50.0, np.nan, 60, 70]), sex=pl.Series(["f", "m", None, "m"])
    )
    got = fit.predict(new, 4).filter(cause=1)
    assert got["incidence"].is_null().to_list() == got["se"].is_null().to_list() == [False, True, True, False]
    assert_frame_equal(got[3].drop("row"), fit.predict(new[3], 4).filter(cause=1).drop("row"))
    assert fit.predict(new[1:3], 4)["survival"].null_count() == 4
    assert fit.predict(new.clear(), 4).schema == got.schema


def test_a_file_of_one_row_keeps_the_fitted_types(tmp_path):
    table = TABLE.with_columns(pl.col("sex").str.to_uppercase(), site="00" + pl.col("site").cast(str))
    fit, new = quiet_fit(MODEL, table), table.filter(sex="F").head(1)
    new.write_csv(tmp_path / "new.csv")
    assert_frame_equal(fit.predict(tmp_path / "new.csv", 4), fit.predict(new, 4))
    new.with_columns(sex=None).write_csv(tmp_path / "blank.csv")
    assert fit.predict(tmp_path / "blank.csv", 4)["incidence"].null_count() == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": pl.Series([1.0, 5.5, -1.0])}, "'x' is outside the fitted range.* 2 rows: 1, 2"),
        ({"site": pl.Series([0, 9, 1])}, "stratum .* 1 row: 1 .* no baseline hazard for 9"),
        ({"sex": pl.lit("other")}, "levels that were not fitted: 'other'"),
        ({"age": np.inf}, "'age' is infinite"),
        ({"age": pl.lit("old")}, "'age' holds 'old'.*not a number"),
        ({"x": date(2020, 1, 1)}, "'x' holds dates"),
    ],
)
def test_rows_that_the_fit_cannot_speak_for(fit, change, message):
    with pytest.raises(DataError, match=message):
        fit.predict(TABLE.head(3).with_columns(**change), 4)


@pytest.mark.parametrize(
    "times", [-1, [], None, [1, np.nan], "soon", [[1, 2]], [1, [2]], TABLE["time"].max() + 0.01]
)
def test_bad_times(fit, times):
    with pytest.raises(ModelError, match="time"):
        fit.predict(TABLE, times)


def test_a_result_beyond_the_limit_is_refused(fit, monkeypatch):
    monkeypatch.setattr(limits, "RESULT_ROWS", 1_000)
    with pytest.raises(ModelError, match="1,600 rows; the limit is 1,000"):
        fit.predict(TABLE, TIMES)


def test_fits_that_lack_what_incidence_needs(fit):
    with pytest.raises(ModelError, match="needs all causes.* 2"):
        quiet_fit(replace(MODEL, causes=[1]), TABLE).predict(TABLE, 4)
    bare = with_baselines(fit, lambda baseline: None)
    for call in (bare.baseline, lambda: bare.predict(TABLE, 4, se=False)):
        with pytest.raises(ModelError, match="saved without its baseline"):
            call()
    streamed = with_baselines(fit, lambda baseline: replace(baseline, means=None))
    assert_frame_equal(streamed.predict(TABLE, 4, se=False), fit.predict(TABLE, 4, se=False))
    with pytest.raises(ModelError, match="se=False"):
        streamed.predict(TABLE, 4)


def test_a_cause_without_events_has_no_incidence(fit):
    wider = quiet_fit(replace(MODEL, causes=[3, 1, 2]), TABLE)
    got = wider.predict(TABLE, TIMES)
    assert_frame_equal(got.filter(pl.col("cause") < 3), fit.predict(TABLE, TIMES))
    assert got.filter(cause=3).select("incidence", "se", "lower").unique().rows() == [(0, 0, 0)]
    assert (got.filter(pl.col("time") > 0, cause=3)["upper"] > 0).all()
    assert_frame_equal(wider.baseline(), fit.baseline())


@pytest.mark.parametrize("twin", [2 * pl.col("age") + 1, pl.col("site") * 3.0])
def test_rows_that_depend_on_an_aliased_effect_are_blank(fit, twin):
    table = TABLE.with_columns(twin=twin)
    aliased = quiet_fit(replace(MODEL, fixed=["age", "sex", "twin"]), table)
    assert_frame_equal(aliased.predict(table, TIMES), fit.predict(TABLE, TIMES))
    with pytest.warns(FitWarning, match="aliased") as caught:
        got = aliased.predict(table.head(2).with_columns(pl.col("twin") + np.array([0, 1])), 4)
    assert (
        got["incidence"].is_null().to_list() == got["upper"].is_null().to_list() == [False, False, True, True]
    )
    assert caught[0].filename == __file__


def test_an_infinite_estimate_is_a_warning():
    table = TABLE.with_columns(spared=(pl.col("event") == 0) & pl.col("rare"))
    with pytest.warns(
        FitWarning, match="'spared' is infinite|depend on an infinite estimate in 6 rows"
    ) as said:
        got = quiet_fit(plain_model(fixed=["z", "spared"]), table).predict(table.filter("spared"), 4)
    assert got["incidence"].is_null().all() and "in 6 rows" in str(said[0].message)


def test_several_stratum_columns():
    fit = quiet_fit(plain_model(strata=["site", "sex"]), TABLE)
    joined = TABLE.with_columns(both=pl.concat_str("site", "sex", separator=", "))
    single = quiet_fit(plain_model(strata="both"), joined)
    assert_frame_equal(fit.baseline(), single.baseline())
    assert_frame_equal(fit.predict(TABLE, 4), single.predict(joined, 4))
