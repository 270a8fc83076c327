"""Fine–Gray fits against explicit weights, and against what must not change them."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from bvcr import (
    CrossValidation,
    DataError,
    FitWarning,
    Model,
    ModelError,
    Penalty,
    Spline,
    Varying,
    compare,
    limits,
    load,
)
from bvcr.likelihood import lingering, timeline
from bvcr.model.file import read_model_file, to_toml
from tests.helpers.cases import assert_close, design_of, random_table
from tests.helpers.fine_gray import DirectFineGray
from tests.helpers.results import assert_same_estimates, quiet_fit

LINE = Spline(size=2, degree=1)
MODEL = Model(
    time="time",
    event="event",
    causes=[1],
    varying=[Varying("flag", "x", Spline(size=3, degree=2), LINE)],
    fixed=["z", "sex"],
    hazard="subdistribution",
)
OPTIONS = {
    "strata": "site",
    "weights": "weight",
    "offset": "offset",
    "ties": "efron",
    "cluster": "patient",
    "censoring_by": "group",
}
TABLE = random_table(3, 400)


def assert_matches_direct_sums(model, table):
    fit = quiet_fit(model, table)
    direct, params = DirectFineGray(model, design_of(fit), table, 1), fit[1].params
    loglik, score, information = direct.evaluate(params)
    assert np.abs(np.linalg.solve(information, score)).max() < 1e-7
    assert fit.statistics()["loglik"].item() == pytest.approx(loglik, rel=1e-10)
    estimate, products = fit._fitted.cause(1).estimate, direct.products(params)
    assert_close(estimate.score_products, products)
    assert_close(estimate.information, information, 1e-7)  # it is from before Newton's last step
    inverse = np.linalg.inv(estimate.information)
    assert_close(fit[1].covariance, inverse @ products @ inverse)
    return fit, direct


@pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
@pytest.mark.parametrize("seed", range(16))
def test_random_models_match_direct_sums(seed):
    rng, table = np.random.default_rng(seed), random_table(seed, 160, tied=seed % 2)
    model = replace(MODEL, **{name: value for name, value in OPTIONS.items() if rng.random() < 0.5})
    fit, direct = assert_matches_direct_sums(model, table)
    expected = direct.risks(fit[1].params, np.arange(9), [2, 9])
    assert_close(fit.predict(table.head(9), [2, 9])["incidence"], expected.ravel(), 1e-5)
    martingale = direct.residuals(fit[1].params)[0]
    assert_close(fit.residuals(table)["residual"] * direct.weight, martingale, 1e-7)


@pytest.mark.parametrize("tied", [True, False])
def test_small_tiles_and_a_group_whose_follow_up_ends_early(monkeypatch, tied):
    for module in (timeline, lingering):
        monkeypatch.setattr(module, "TILE_ROWS", 16)
    is_cut = (pl.col("group") == "a") & (pl.col("time") > 4)
    table = random_table(7, 300, tied).with_columns(
        time=pl.when(is_cut).then(4.0).otherwise("time"), event=pl.when(is_cut).then(0).otherwise("event")
    )
    assert_matches_direct_sums(replace(MODEL, censoring_by="group"), table)


def test_without_a_competing_event_it_is_the_cause_specific_fit_with_robust_errors():
    table = TABLE.with_columns(pl.col("event").replace(2, 0), row=pl.int_range(pl.len()))
    fit, plain = (
        quiet_fit(MODEL, table),
        quiet_fit(replace(MODEL, hazard="cause-specific", cluster="row"), table),
    )
    assert_close(fit[1].params, plain[1].params)
    assert_close(fit[1].covariance, plain[1].covariance)
    assert_close(*(each.predict(table.head(5), [3, 8])["incidence"] for each in (fit, plain)))


def test_without_censoring_competing_rows_stay_to_the_end():
    table = TABLE.filter(pl.col("event") > 0)
    stayed = table.with_columns(
        time=pl.when(event=2).then(pl.col("time").max()).otherwise("time"), event=pl.col("event") % 2
    )
    model = replace(MODEL, varying=(), censored=None)
    plain = quiet_fit(replace(model, hazard="cause-specific", censored=0), stayed)
    assert_close(quiet_fit(model, table)[1].params, plain[1].params)


def test_whole_weights_count_rows_and_order_does_not_matter():
    model = replace(
        MODEL, varying=[Varying("flag", None, Spline(size=2, degree=1, bounds=(0, 120)))], censoring_by="sex"
    )
    table = TABLE.with_columns(pl.col("weight").ceil().cast(pl.Int64))
    weighted = quiet_fit(replace(model, weights="weight"), table)
    repeated = quiet_fit(model, table[np.arange(table.height).repeat(table["weight"])[::-1].copy()])
    assert_close(weighted[1].params, repeated[1].params)
    assert_close(weighted[1].covariance, repeated[1].covariance)


def test_the_unit_of_sampling_weights_changes_nothing():
    model = replace(MODEL, weights="weight", cluster="patient")
    one, other = (quiet_fit(model, TABLE.with_columns(pl.col("weight") * each), "auto") for each in (1, 100))
    assert_close(one[1].params, other[1].params)
    assert_close(one[1].covariance, other[1].covariance)


def test_a_penalized_fit_solves_its_equations_and_cross_validation_picks_from_its_grid():
    grid = [Penalty(0.1, 0.1), Penalty(3, 3)]
    for criterion in ("fc", "cfc", "uc", "dr", "gcv"):
        fit = quiet_fit(MODEL, TABLE, CrossValidation(criterion, 3, grid=grid))
        assert fit.tuning().height == 2
        assert (
            min(np.abs(fit[1].params - quiet_fit(MODEL, TABLE, each)[1].params).max() for each in grid) < 1e-6
        )


def test_it_is_saved_whole_and_named_for_what_it_is(tmp_path):
    model = replace(MODEL, causes=None, censoring_by="group")
    fit = quiet_fit(model, TABLE, "auto")
    fit.save(tmp_path / "fit.bvcr")
    assert_same_estimates(fit, load(tmp_path / "fit.bvcr"))
    (tmp_path / "model.toml").write_text(to_toml(model, "auto"))
    assert read_model_file(tmp_path / "model.toml").model == model
    fit.report(tmp_path / "report.html")
    for text in (fit.summary(), (tmp_path / "report.html").read_text("utf-8")):
        assert "subdistribution hazard ratio" in text.lower()
        assert "cause-specific hazard" not in text.lower()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"entry": "entry"}, "does not work with entry"),
        ({"frailty": "site"}, "does not work with frailty"),
        ({"hazard": "fine-gray"}, "subdistribution"),
        ({"hazard": "cause-specific", "censoring_by": "sex"}, "censoring_by is for"),
    ],
)
def test_what_has_no_meaning_is_refused(arguments, message):
    with pytest.raises(ModelError, match=message):
        replace(MODEL, **arguments)


def test_too_many_censoring_groups_are_refused_unless_they_are_strata(monkeypatch):
    monkeypatch.setattr(limits, "CENSORING_GROUPS", 2)
    with pytest.raises(DataError, match="more censoring groups"):
        quiet_fit(replace(MODEL, censoring_by="site"), TABLE)
    assert_matches_direct_sums(replace(MODEL, censoring_by="site", strata="site"), TABLE.head(150))


def test_likelihoods_are_not_compared():
    fit = quiet_fit(MODEL, TABLE)
    with pytest.raises(ModelError, match="hazard"):
        compare(quiet_fit(replace(MODEL, hazard="cause-specific"), TABLE), fit)
    with pytest.warns(FitWarning, match="Fine and Gray"):
        assert compare(quiet_fit(replace(MODEL, fixed=["z"]), TABLE), fit)["p"].item() is None
