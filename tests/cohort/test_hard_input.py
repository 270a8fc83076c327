"""Data that trip other implementations: refused with the reason, or fitted with a warning."""

import warnings

import numpy as np
import polars as pl
import pytest

from bvcr import DataError, FitWarning, Model, ModelError, Penalty, Smooth, Spline, Varying
from bvcr.cohort.grouping import factorize
from tests.helpers.cases import SMALL, assert_close, random_table

pytestmark = pytest.mark.filterwarnings("error::bvcr.FitWarning")

TABLE = random_table(0, rows=1200).with_columns(
    pl.col("time").clip(upper_bound=12), pl.col("entry").clip(0, 9)
)
PENALTIES = [None, Penalty(), "auto"]


def model(**options):
    defaults = {"causes": [1], "varying": ["z"], "time_spline": SMALL, "fixed": ["age"]}
    return Model(time="time", event="event", **defaults | options)


def null_loglik(**columns):
    plain = Model(time="time", event="event", censored=0, entry="entry" if "entry" in columns else None)
    return plain.fit(pl.DataFrame(columns)).statistics()["null_loglik"].item()


def test_times_that_differ_by_rounding_are_tied():
    assert null_loglik(time=[0.3, 0.1 + 0.2, 1.0], event=[1, 1, 0]) == pytest.approx(-np.log(9))


def test_tiny_units_are_not_mistaken_for_ties():
    assert null_loglik(time=[1e-9, 2e-9, 3e-9], event=[1, 1, 0]) == pytest.approx(-np.log(6))


def test_strata_of_several_integer_columns_stay_apart():
    first, second = np.indices((700, 700)).reshape(2, -1)
    distinct, index = factorize(pl.DataFrame({"first": first, "second": second}))
    assert distinct.height == 700**2
    assert np.array_equal(index, np.arange(700**2))


def test_an_event_at_time_zero_counts():
    assert null_loglik(time=[0, 0, 1], event=[1, 0, 0]) == pytest.approx(-np.log(3))


@pytest.mark.parametrize("entry", [5.0, 5 - 1e-15])
def test_a_row_entering_at_five_is_not_at_risk_at_five(entry):
    assert null_loglik(entry=[0.0, 0, entry], time=[5.0, 9, 9], event=[1, 0, 0]) == pytest.approx(-np.log(2))


def test_an_overshooting_step_does_not_overflow():
    """Three of 2,000 rows are exposed, and fail among the first six: Newton's first step would be over 300."""
    table = pl.DataFrame({"time": np.arange(1, 2001), "event": 1, "x": np.isin(np.arange(2000), [0, 2, 5])})
    fit = Model(time="time", event="event", censored=None, fixed=["x"]).fit(table)
    exposed = np.array([3, 2, 2, 1, 1, 1]) * np.exp(fit[1].params[0])
    assert (exposed / (exposed + [1997, 1997, 1996, 1996, 1995, 1994])).sum() == pytest.approx(3, abs=1e-8)


def test_an_outlier_is_not_taken_for_separation():
    last = TABLE["time"].arg_max()
    table = TABLE.with_columns(
        age=pl.when(pl.int_range(1200) == last).then(-1e6).otherwise("age"),
        event=pl.when(pl.int_range(1200) == last).then(0).otherwise("event"),
    )
    without = model().fit(TABLE.filter(pl.int_range(1200) != last), Penalty())
    assert_close(model().fit(table, Penalty())[1].params, without[1].params, 1e-6)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_stratum_with_no_events_adds_nothing(penalty):
    empty = TABLE.head(30).with_columns(site=pl.lit(99, pl.Int64), event=pl.lit(0, pl.Int64))
    fit, expected = (model(strata="site").fit(each, penalty) for each in (pl.concat([TABLE, empty]), TABLE))
    assert_close(fit[1].params, expected[1].params, 1e-6)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_cause_with_no_events_is_blank(penalty):
    with pytest.warns(FitWarning, match="Cause 7: There are no events"):
        fit = model(causes=[1, 7]).fit(TABLE, penalty)
    assert fit.statistics()["events"].to_list() == [(TABLE["event"] == 1).sum(), 0]
    for table, column in ((fit.coefficients(), "estimate"), (fit.surface("z"), "se"), (fit.tests(), "p")):
        assert table[column].is_null().equals(table["cause"] == 7)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(
    "useless", [pl.lit(0.1), pl.lit(0), pl.col("age") * 12 + 0.3, pl.col("site") * 1.7, pl.col("z")]
)
def test_a_constant_or_repeated_column_is_named_and_left_out(useless, penalty):
    with pytest.warns(FitWarning, match="No estimate for 'extra': aliased"):
        fit = model(fixed=["age", "extra"], strata="site").fit(TABLE.with_columns(extra=useless), penalty)
    expected = model(strata="site").fit(TABLE, penalty)
    assert fit.coefficients().filter(term="extra").drop("cause", "term").row(0) == (None,) * 8
    assert np.isnan(fit[1].params[-1])
    assert_close(fit[1].params[:-1], expected[1].params, 1e-6)
    assert_close(fit[1].covariance[:-1, :-1], expected[1].covariance, 1e-6)
    assert_close(fit.tests()["statistic"], expected.tests()["statistic"].to_numpy(), 1e-6)
    assert_close(fit.statistics()["edf"], expected.statistics()["edf"].to_numpy(), 1e-6)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("useless", [pl.lit(0), pl.lit(2.5), pl.col("z")])
def test_a_constant_or_repeated_exposure_has_no_surface(useless, penalty):
    with pytest.warns(FitWarning, match="No estimate for 'extra'"):
        fit = model(varying=["z", "extra"]).fit(TABLE.with_columns(extra=useless), penalty)
    assert fit.surface("extra")["estimate"].is_null().all()
    assert fit.tests().filter(term="extra")["p"].is_null().all()
    assert_close(
        fit.surface("z")["estimate"], model().fit(TABLE, penalty).surface("z")["estimate"].to_numpy(), 1e-6
    )


@pytest.mark.parametrize("penalty", PENALTIES)
def test_separation_is_named_and_the_rest_is_fitted_in_the_limit(penalty):
    table = TABLE.with_columns(immune=pl.col("rare") & (pl.col("event") != 1))
    with pytest.warns(FitWarning, match="No estimate for 'immune': it is infinite"):
        fit = model(fixed=["age", "immune"]).fit(table, penalty)
    expected = model().fit(table.filter(~pl.col("immune")), penalty)
    assert fit.coefficients()["hazard_ratio"].is_null().to_list() == [False, True]
    assert_close(fit[1].params[:-1], expected[1].params, 2e-3 if penalty == "auto" else 1e-6)
    assert_close(
        fit.tests()["statistic"],
        expected.tests()["statistic"].to_numpy(),
        2e-3 if penalty == "auto" else 1e-5,
    )


@pytest.mark.parametrize("rows", [10, 60, 1000])
def test_a_covariate_that_orders_the_times_is_infinite(rows):
    table = pl.DataFrame({"time": np.arange(rows), "event": 1, "order": -np.arange(rows)})
    with pytest.warns(FitWarning) as caught:
        fit = Model(time="time", event="event", censored=None, fixed=["order"]).fit(table)
    assert any("'order'" in str(each.message) for each in caught)
    assert fit.coefficients()["estimate"].item() is None


@pytest.mark.parametrize(("change", "fault"), [({"event": 0}, "infinite"), ({"time": 6.0}, "not identified")])
def test_an_exposure_with_no_events_in_part_of_the_surface(change, fault):
    late = (pl.col("flag") == 1) & (pl.col("time") > 6)
    table = TABLE.with_columns(
        pl.when(late).then(value).otherwise(name).alias(name) for name, value in change.items()
    )
    described = model(varying=["flag"], time_spline=Spline(degree=1, knots=[3, 6, 9]))
    with pytest.warns(FitWarning, match=f"Part of the surface of 'flag' is {fault}"):
        fit = described.fit(table, penalty=None)
    assert fit.surface("flag", time=[2, 6, 7, 12])["estimate"].is_null().to_list() == [
        False,
        False,
        True,
        True,
    ]
    assert fit.tests()["df"].to_list() == [2, 3]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too small for these data")  # all the exposed leave at one time
        assert described.fit(table).surface("flag")["estimate"].is_finite().all()


def test_repeated_quantiles_give_fewer_knots():
    table = TABLE.with_columns(x=pl.when(pl.col("x") < 4).then(0).otherwise("x"))
    fit = model(modifier="x").fit(table, Penalty())
    assert len(fit[1].knots("z")["modifier"]) == 2


def test_a_binary_modifier_is_estimated_at_its_two_values():
    with pytest.warns(FitWarning, match="not identified"):
        fit = model(modifier="flag", background=False).fit(TABLE, penalty=None)
    assert fit.surface("z", time=[3], modifier=[0, 0.5, 1])["se"].is_null().to_list() == [False, True, False]


def test_a_constant_modifier_leaves_the_time_axis():
    with pytest.warns(FitWarning, match="values of 'x' are 2"):
        fit = model(modifier="x").fit(TABLE.with_columns(x=2), penalty=None)
    assert_close(fit[1].params, model().fit(TABLE, penalty=None)[1].params)


def test_missing_values_are_dropped_and_counted_by_column():
    row = pl.int_range(1200)
    table = TABLE.with_columns(
        age=pl.when(row < 3).then(np.nan).otherwise("age"), z=pl.when(~row.is_in([2, 9])).then("z"), x=None
    )
    with pytest.warns(FitWarning, match=r"Dropped 4 of 1,200 rows with missing values \(z: 2, age: 3\)"):
        fit = model().fit(table, penalty=None)
    assert fit.statistics()["rows"].item() == 1196
    assert_close(fit[1].params, model().fit(TABLE.filter(~row.is_in([0, 1, 2, 9])), penalty=None)[1].params)


def spoil(column, value):
    return TABLE.with_columns(
        pl.when(pl.int_range(1200).is_in([4, 17])).then(value).otherwise(column).alias(column)
    )


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ({"fixed": ["agee"]}, TABLE, "'agee'.*Did you mean 'age'"),
        ({}, spoil("time", -1), "'time' is negative in 2 rows: 4, 17"),
        ({"weights": "weight"}, spoil("weight", -1), "'weight' is negative in 2 rows: 4, 17"),
        ({}, spoil("age", np.inf), "'age' is infinite in 2 rows: 4, 17"),
        ({}, spoil("time", np.inf), "'time' is infinite in 2 rows: 4, 17"),
        ({"entry": "entry"}, spoil("entry", pl.col("time")), "'entry' is not before .* 2 rows: 4, 17"),
        ({"entry": "entry"}, spoil("entry", pl.col("time") - 1e-12), "rounding error, in 2 rows: 4, 17"),
        ({}, TABLE.clear(), "no rows"),
        ({}, TABLE.with_columns(age=np.nan), "No rows are left.*age: 1,200"),
        (
            {"fixed": ["id"]},
            TABLE.with_columns(id=pl.format("p{}", pl.int_range(1200))),
            "'id'.*looks like an ID",
        ),
        ({"fixed": ["id"]}, TABLE.head(80).with_columns(id=pl.format("p{}", "z")), "'id'.*looks like an ID"),
        ({}, TABLE.filter(pl.col("event") > 0), "holds 1, 2, and no 0"),
        ({}, TABLE.with_columns(event=0), "no events"),
        ({}, TABLE.with_columns(event="age"), "Is it the right column"),
        ({"causes": [3]}, TABLE, "no events of cause 3"),
        ({"fixed": ["group"], "reference": {"group": "d"}}, TABLE, "'d' does not occur in 'group'"),
        (
            {"offset": "late"},
            TABLE.with_columns(time=pl.int_range(1200), late=-1e5 * pl.int_range(1200)),
            "offsets",
        ),
    ],
)
def test_bad_data_are_refused(options, table, message):
    with pytest.raises(DataError, match=message):
        model(**options).fit(table)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Spline(size=3), "size"),
        (lambda: Spline(size=10**9), "size"),
        (lambda: Spline(knots="evenly"), "Did you mean 'even'"),
        (lambda: Spline(knots=[2, 2]), "distinct"),
        (lambda: Spline(knots=[5], bounds=(0, 4)), "between"),
        (lambda: Varying("z", time_spline=None), "Put it in fixed"),
        (lambda: Penalty(time=-1), "not negative"),
        (lambda: Penalty(modifier=float("nan")), "modifier penalty"),
        (lambda: model(ties="exact"), "ties"),
        (lambda: model(fixed=["age", Smooth("age")]), "more than once"),
        (lambda: model(fixed=["time"]), "is the outcome"),
        (lambda: model(varying=[], modifier="x"), "modifies nothing"),
        (lambda: model(reference={"aeg": 1}), "Did you mean 'age'"),
        (lambda: model(causes=[0]).fit(TABLE), "means censored"),
        (lambda: model().fit(TABLE, threads=0), "threads"),
        (lambda: model().fit(TABLE, penalty="dr"), "CrossValidation"),
        (lambda: model().fit(TABLE, penalty={"zz": Penalty()}), "Did you mean 'z'"),
        (lambda: model(time_spline=Spline(bounds=(0, 5))).fit(TABLE), "do not cover"),
        (lambda: model(time_spline=Spline(knots=[50])).fit(TABLE), "not strictly inside"),
        (lambda: model(modifier="x", time_spline=Spline(99), modifier_spline=Spline(99)).fit(TABLE), "limit"),
        (lambda: model().fit(TABLE).surface("z", time=[13]), "outside the fitted range"),
        (lambda: model().fit(TABLE).surface("z", modifier=[1]), "no modifier"),
        (lambda: model().fit(TABLE).surface("age"), "fixed term"),
        (lambda: model().fit(TABLE).surface("z", level=95), "level"),
        (lambda: model().fit(TABLE).tests("grey"), "Did you mean 'gray'"),
        (lambda: model().fit(TABLE)[2], "no cause 2"),
    ],
)
def test_bad_requests_are_refused(build, message):
    with pytest.raises(ModelError, match=message):
        build()


def test_a_censoring_value_that_was_passed_may_be_absent():
    with pytest.warns(FitWarning, match="never 0"):
        fit = model(censored=0, causes=None).fit(TABLE.filter(pl.col("event") > 0))
    assert fit.causes == (1, 2)
