"""Whole fits against PyPI's `survival` on expanded rows, and against equivalent fits."""

import threading

import numpy as np
import polars as pl
import pytest
from survival import datasets, regression

import bvcr
from bvcr import FitWarning, Model, Penalty, Smooth, Spline, Varying
from tests.helpers.cases import SMALL, TERMS, assert_close, design_of, random_table
from tests.helpers.direct import Direct

pytestmark = pytest.mark.filterwarnings("error::bvcr.FitWarning", "ignore:The weights in .* each counts as")

MODEL = Model(time="time", event="event", varying=[TERMS[0]], fixed=["age", "group"], strata="site")


def peer_fit(model, design, table, cause):
    """Each risk set becomes a stratum of its own, with the design rows of its time."""
    direct = Direct(model, design, table, cause)
    sets = list(direct.risk_sets())
    rows = np.concatenate([rows for _, rows, _ in sets])
    return regression.coxph_fit(
        np.ones(len(rows)),
        np.concatenate([tied for _, _, tied in sets]).astype(np.int32),
        np.vstack([direct.rows_at(time, rows) for time, rows, _ in sets]),
        strata=np.repeat(np.arange(len(sets)), [len(rows) for _, rows, _ in sets]).astype(np.int32),
        weights=direct.weight[rows],
        offset=direct.offset[rows],
        method=model.ties,
        eps=1e-13,
        toler_chol=1e-14,
        robust=False,
    )


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize(
    "options",
    [
        {"fixed": ["age", "group", "flag"]},
        {"varying": [TERMS[0], TERMS[2]], "fixed": ["age", Smooth("x", SMALL)], "strata": ["site", "sex"]},
        {
            "varying": ["z", "group"],
            "time_spline": SMALL,
            "entry": "entry",
            "weights": "weight",
            "offset": "offset",
        },
    ],
)
def test_fits_agree_with_the_peer_on_expanded_rows(options, ties):
    table = random_table(5, rows=1500).with_columns(
        pl.col("time").clip(upper_bound=12), pl.col("entry").clip(0, 9)
    )
    model = Model(time="time", event="event", ties=ties, **options)
    fit = model.fit(table, penalty=None)
    for row in fit.statistics().iter_rows(named=True):
        peer = peer_fit(model, design_of(fit), table, row["cause"])
        assert_close([row["null_loglik"], row["loglik"]], peer.loglik, 1e-11)
        assert_close(fit[row["cause"]].params, peer.coefficients, 1e-7)
        assert_close(fit[row["cause"]].covariance, peer.var, 1e-6)
        assert row["aic"] == pytest.approx(2 * len(peer.coefficients) - 2 * peer.loglik[1])


def test_real_data_agree_with_the_peer():
    table = pl.DataFrame(datasets.load_transplant()).fill_nan(None).drop_nulls("age")
    table = table.with_columns(type_o=pl.col("abo") == "O")
    line = Spline(degree=1, knots=[])
    term = Varying("type_o", "year", Spline(degree=1, knots=[200]), line)
    model = Model(
        time="futime", event="event", censored="censored", causes=["ltx"], varying=[term], fixed=["sex"]
    )
    with pytest.warns(FitWarning, match="call for a background"):
        fit = model.fit(table, penalty=None)
    assert_close(fit["ltx"].params, peer_fit(model, design_of(fit), table, "ltx").coefficients, 1e-7)


def test_estimate_worked_on_paper():
    """With r = exp(β), ℓ = log r/(2r + 1) + log 1/(r + 1), whose maximum is at r² = 1/2."""
    table = pl.DataFrame({"t": [1, 2, 3], "e": [1, 1, 0], "x": [1, 0, 1]})
    row = Model(time="t", event="e", fixed=["x"]).fit(table).coefficients().row(0, named=True)
    r = 0.5**0.5
    assert row["hazard_ratio"] == pytest.approx(r, rel=1e-10)
    assert row["se"] == pytest.approx((2 * r / (2 * r + 1) ** 2 + r / (r + 1) ** 2) ** -0.5, rel=1e-6)
    assert row["upper"] == pytest.approx(row["estimate"] + 1.959963984540054 * row["se"])


def same(first, second, tolerance=1e-8):
    for cause in first.causes:
        assert_close(first[cause].params, second[cause].params, tolerance)
    assert_close(first.statistics()["loglik"], second.statistics()["loglik"].to_numpy(), 1e-11)


@pytest.mark.parametrize("penalty", [None, "auto", bvcr.CrossValidation("fc", grid=[Penalty(1, 1)])])
def test_row_order_changes_nothing(penalty):
    table = random_table(0, rows=1500).with_columns(pl.col("time").clip(upper_bound=12))
    first, second = (
        MODEL.fit(each, penalty) for each in (table, table.sample(fraction=1, shuffle=True, seed=1))
    )
    same(first, second)
    assert_close(first.tuning()["criterion"], second.tuning()["criterion"].to_numpy())


def test_threads_change_no_bit_even_when_fits_run_side_by_side():
    table, fits = random_table(1, rows=20_000, strata=30), {}

    def fit(threads):
        fits[threads] = MODEL.fit(table, threads=threads)

    workers = [threading.Thread(target=fit, args=(threads,)) for threads in (1, 2, 5)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    for threads in (2, 5):
        assert np.array_equal(fits[threads][1].params, fits[1][1].params)
        assert np.array_equal(fits[threads][2].covariance, fits[1][2].covariance)


def test_one_cause_alone_is_fitted_as_with_the_others():
    table = random_table(2, rows=800)
    alone = Model(**vars(MODEL) | {"causes": [2]}).fit(table)
    assert alone.causes == (2,)
    assert np.array_equal(alone[2].params, MODEL.fit(table)[2].params)


def test_weights_are_repeated_rows():
    table = random_table(3, rows=500).with_columns(copies=pl.int_range(500) % 4)
    model = Model(time="time", event="event", varying=["flag"], fixed=["age"], time_spline=SMALL)
    with pytest.warns(bvcr.FitWarning, match="125 rows with a weight of zero"):
        weighted = Model(**vars(model) | {"weights": "copies"}).fit(table, Penalty())
    same(weighted, model.fit(table[np.repeat(np.arange(500), table["copies"])], Penalty()))


@pytest.mark.parametrize("factor", [1e-12, 1e9])
def test_the_scale_of_the_weights_changes_no_estimate(factor):
    table, model = random_table(3), Model(time="time", event="event", fixed=["z", "sex"], weights="weight")
    assert_close(
        model.fit(table.with_columns(pl.col("weight") * factor))[1].params, model.fit(table)[1].params
    )


def test_a_weak_penalty_converges_though_the_last_risks_are_extreme():
    fit = Model(time="time", event="event", varying=["z"]).fit(random_table(0, 800), Penalty(3e-4))
    assert fit.statistics()["converged"].all()


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_splitting_follow_up_changes_nothing(ties):
    table = random_table(4, rows=600).with_columns(entry=0.0)
    early = table.with_columns(
        pl.col("time").clip(upper_bound=4), event=pl.col("event") * (pl.col("time") <= 4)
    )
    split = pl.concat([early, table.filter(pl.col("time") > 4).with_columns(entry=4.0)])
    model = Model(time="time", event="event", varying=["z"], fixed=["age"], ties=ties)
    same(model.fit(table, Penalty()), Model(**vars(model) | {"entry": "entry"}).fit(split, Penalty()))


@pytest.mark.parametrize(("shift", "factor"), [(1e9, 1.0), (0.0, 1e-9), (-3e7, -1e6)])
def test_shifting_or_rescaling_an_adjuster_changes_only_its_coefficient(shift, factor):
    table = random_table(6, rows=800).with_columns(pl.col("age").round())
    plain, moved = (MODEL.fit(each) for each in (table, table.with_columns(pl.col("age") * factor + shift)))
    units = np.where(np.array(plain[1].names) == "age", factor, 1.0)
    assert_close(moved[1].params * units, plain[1].params, 1e-7)
    assert_close(moved.coefficients()["p"], plain.coefficients()["p"].to_numpy(), 1e-7)


def test_rescaling_an_exposure_rescales_its_automatic_surface():
    table, model = random_table(7, rows=800), Model(time="time", event="event", varying=["z"], modifier="x")
    scaled, plain = (model.fit(each)[1].params for each in (table.with_columns(pl.col("z") * 1e5), table))
    assert_close(np.r_[scaled[:49] * 1e5, scaled[49:]], plain, 1e-6)


def test_dates_are_days_and_come_back_as_dates():
    table = random_table(8, rows=800).with_columns(x=(pl.col("x") * 60 + 18_300).cast(pl.Int32))
    dated = MODEL.fit(table.with_columns(pl.col("x").cast(pl.Date)))
    surface = dated.surface("flag", time=[1, 7], modifier=["2020-04-01", np.datetime64("2020-08-01")])
    expected = MODEL.fit(table).surface("flag", time=[1, 7], modifier=[18_353, 18_475])
    assert surface.equals(expected.with_columns(pl.col("modifier").cast(pl.Int32).cast(pl.Date)))
    assert dated.surface("flag")["modifier"].dtype == pl.Date


def test_follow_up_may_be_a_start_and_an_end_date():
    table = random_table(9, rows=400).with_columns(start=18_000 + pl.col("patient"))
    dates = table.with_columns(
        (pl.col("time", "entry") + pl.col("start")).cast(pl.Int32).cast(pl.Date),
        pl.col("start").cast(pl.Date),
    )
    model = Model(**vars(MODEL) | {"entry": "entry"})
    same(Model(**vars(model) | {"start": "start"}).fit(dates), model.fit(table))


def test_reference_levels():
    table, model = random_table(10, rows=400), Model(time="time", event="event", causes=[1], fixed=["group"])
    b, c = model.fit(table)[1].params
    chosen = Model(**vars(model) | {"reference": {"group": "c"}}).fit(table)
    assert chosen.coefficients()["term"].to_list() == ["group[a]", "group[b]"]
    assert_close(chosen[1].params, [-c, b - c], 1e-8)
    ordered = model.fit(table.with_columns(pl.col("group").cast(pl.Enum(["unused", "c", "b", "a"]))))
    assert ordered.coefficients()["term"].to_list() == ["group[b]", "group[a]"]


def test_default_knots_are_quantiles_of_distinct_event_times_and_of_the_modifier():
    table = random_table(11, rows=500).with_columns(pl.col("x").round(1))
    fit = Model(time="time", event="event", causes=[2], varying=["z"], modifier="x").fit(table, Penalty())
    times, shares = table.filter(pl.col("event") > 0)["time"].unique(), [0, 0.25, 0.5, 0.75, 1]
    assert_close(fit[2].knots("z")["time"], np.quantile(times, shares), 1e-14)
    assert_close(fit[2].knots("z")["modifier"], np.quantile(table["x"], shares), 1e-14)


def test_a_model_with_no_terms_has_the_null_likelihood():
    table = pl.DataFrame({"t": [1, 2, 3], "e": [True, True, False]})
    row = Model(time="t", event="e").fit(table).statistics().row(0, named=True)
    assert row["cause"] is True
    assert row["loglik"] == row["null_loglik"] == pytest.approx(-np.log(6))


@pytest.mark.parametrize(("unit", "fault"), [(1e-170, "small"), (1e170, "large")])
def test_a_column_that_cannot_be_squared_is_refused_by_name(unit, fault):
    table = random_table(0).with_columns(pl.col("z") * unit)
    with pytest.raises(bvcr.DataError, match=f"'z' are too {fault}"):
        Model(time="time", event="event", fixed=["z"]).fit(table)
