"""Frailty fits against dense sums, and against what must not change them."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.special import gammaln
from scipy.stats import chi2

from bvcr import CrossValidation, Frailty, Model, ModelError, Penalty, Spline, Varying, load
from bvcr.frailty import bins, curvature
from bvcr.frailty.gamma import GammaTerms
from bvcr.model.file import read_model_file, to_toml
from tests.helpers.cases import assert_close, design_of
from tests.helpers.direct import roughness
from tests.helpers.frailty import DirectFrailty, frail_table, quiet

SMALL = Spline(size=3, degree=2)
SURFACE = Varying("flag", "x", SMALL, SMALL)
MODEL = Model(time="time", event="event", causes=[1], fixed=["z", "level"], frailty="clinic")
OPTIONS = {"strata": "site", "entry": "entry", "weights": "weight", "offset": "offset", "ties": "efron"}


def estimates(fit):
    return np.r_[fit[1].params, fit.frailties()["estimate"]]


def variance_of(fit):
    return fit.statistics()["frailty_variance"].item()


def assert_matches_dense_sums(model, table, penalty=None):
    fit = quiet(model.fit, table, penalty)
    design, curved = design_of(fit), 0.0
    if penalty:
        along, across = roughness(design.term("flag"))
        curved = np.pad(2 * (penalty.time**2 * along + penalty.modifier**2 * across), (0, 2))
    direct, point, variance = DirectFrailty(model, design, table, 1, curved), estimates(fit), variance_of(fit)
    value, score, information = direct.at(point, variance)
    covariance, size = np.linalg.inv(information), design.size
    assert np.abs(covariance @ score).max() < 1e-6
    assert_close(fit[1].covariance, covariance[:size, :size], 1e-6)
    assert_close(fit.frailties()["se"], np.sqrt(covariance.diagonal()[size:]), 1e-6)
    assert fit.statistics()["loglik"].item() == pytest.approx(
        value + point @ direct.penalty @ point / 2, abs=1e-6
    )
    return fit, direct, value


@pytest.mark.parametrize("seed", range(12))
def test_random_models_match_dense_sums(seed):
    rng = np.random.default_rng(seed)
    options = {name: value for name, value in OPTIONS.items() if rng.random() < 0.5}
    options["frailty"] = Frailty("clinic", adjusted=False)
    model, penalty = replace(MODEL, varying=[SURFACE], **options), Penalty(0.5, 1) if seed % 3 else None
    fit, direct, value = assert_matches_dense_sums(model, frail_table(seed, 300, 20, tied=seed % 2), penalty)
    below, above = (direct.best(variance_of(fit) * np.exp(each), estimates(fit)) for each in (-0.01, 0.01))
    assert max(below, above) < value
    assert abs(above - below) < 0.02 * (2 * value - above - below)  # the peak is within 1e-4 of the variance


@pytest.mark.parametrize("variance", [1e-9, 0.05, 30.0])
def test_a_given_variance_is_kept(variance):
    model, table = replace(MODEL, frailty=Frailty("clinic", variance)), frail_table(1)
    fit = assert_matches_dense_sums(model, table)[0] if variance > 1e-3 else model.fit(table)
    assert variance_of(fit) == variance and fit.tests().is_empty() and fit.statistics()["edf"].item() == 2
    if variance < 1e-3:
        assert_close(fit[1].params, replace(MODEL, frailty=None).fit(table)[1].params, 1e-6)


def test_more_strata_than_bins_change_no_estimate(monkeypatch):
    for module in (bins, curvature):
        monkeypatch.setattr(module, "MOST_BINS", 4)
    assert_matches_dense_sums(
        replace(MODEL, strata="site", frailty=Frailty("clinic", adjusted=False)), frail_table(2, strata=8)
    )


@pytest.mark.parametrize(("most_bins", "tolerance"), [(1_600, 1e-3), (4, 0.06)])
def test_binned_errors_of_the_effects_are_close(most_bins, tolerance, monkeypatch):
    """With one bin for each stratum, the group that outlasts all others is the furthest off."""
    model, table = replace(MODEL, strata="site"), frail_table(3, 3_000, 600, tied=False, strata=8)
    exact = model.fit(table).frailties()["se"]
    monkeypatch.setattr(curvature, "EXACT_DIAGONAL", 0)
    for module in (bins, curvature):
        monkeypatch.setattr(module, "MOST_BINS", most_bins)
    np.testing.assert_allclose(model.fit(table).frailties()["se"], exact, rtol=tolerance)


@pytest.mark.parametrize("variance", [1e-3, 0.04, 0.06, 1.0, 40.0])
def test_the_gamma_terms_and_their_derivatives(variance):
    events, effects = np.array([0, 1, 2.5, 2.5, 40]), np.array([-1, 0.2, 0.1, 0.4, 0.3]) * min(variance, 1)
    k, terms = 1 / variance, GammaTerms(events)
    plain = events + k * np.log(k) - (k + events) * np.log(k + events) + gammaln(k + events) - gammaln(k)
    found = terms.at(effects, variance)
    assert found[0] == pytest.approx(plain.sum() + k * (effects - np.exp(effects) + 1).sum(), abs=1e-9)
    below, above = (terms.at(effects, variance * each) for each in (1 - 1e-5, 1 + 1e-5))
    np.testing.assert_allclose(found[1:], (above - below)[:2] / (2e-5 * variance), rtol=1e-6)


def test_the_variance_is_tested_against_its_boundary():
    table = frail_table(4, variance=0.1)
    fit, plain = MODEL.fit(table), replace(MODEL, frailty=None).fit(table)
    test = fit.tests().row(0, named=True)
    statistic = 2 * (fit.statistics()["loglik"] - plain.statistics()["loglik"]).item()
    assert (test["term"], test["hypothesis"], test["method"]) == ("frailty(clinic)", "zero", "boundary")
    assert statistic > 1 and test["statistic"] == pytest.approx(statistic, abs=1e-5)
    assert test["p"] == pytest.approx(chi2.sf(statistic, 1) / 2, rel=1e-4)
    assert fit.statistics()["aic"].item() == pytest.approx(plain.statistics()["aic"].item() + 2 - statistic)
    assert f"variance {variance_of(fit):.3g}" in fit.summary()


def test_no_variance_is_an_ordinary_result():
    """Every group is a copy of the first."""
    one = frail_table(5, rows=60).drop("clinic")
    table = pl.concat([one.with_columns(clinic=pl.lit(each)) for each in range(8)])
    fit, plain = MODEL.fit(table), replace(MODEL, frailty=None).fit(table)
    assert variance_of(fit) == 0 and fit.tests()["p"].item() == 1 and not fit.warnings
    assert not fit.frailties().select("estimate", "se").to_numpy().any()
    assert_close(fit[1].covariance, plain[1].covariance)


@pytest.mark.parametrize(("groups", "variance"), [(2, 1), (10, 0), (200, 0), (400, 3), (1_200, 1), (40, 8)])
@pytest.mark.parametrize("seed", range(3))
def test_hard_cases_converge_in_few_steps(seed, groups, variance):
    table = frail_table(seed, 1_200, groups, variance, tied=seed > 0)
    if groups == table.height:
        table = table.with_columns(clinic=pl.int_range(groups))
    result = quiet(replace(MODEL, fixed=["z", "flag"], causes=None).fit, table).statistics()
    assert result["converged"].all() and result["iterations"].max() <= 12


def test_weights_count_rows_and_nothing_else_matters(tmp_path):
    table, model = frail_table(6, 1_000), replace(MODEL, varying=["flag"], modifier="x", weights="weight")
    fixed = Spline(knots="even")
    model = replace(model, time_spline=fixed, modifier_spline=fixed)
    fit = quiet(model.fit, table)
    fit.save(tmp_path / "fit")
    repeated = table.select(pl.all().gather(np.repeat(np.arange(table.height), table["weight"])))
    for other in (
        quiet(replace(model, weights=None).fit, repeated),
        quiet(model.fit, table.reverse(), threads=1),
        load(tmp_path / "fit"),
    ):
        assert_close(estimates(other), estimates(fit), 1e-5)
        assert_close(other.frailties()["se"], fit.frailties()["se"], 1e-5)
        assert_close(other.tests()["statistic"], fit.tests()["statistic"], 1e-5)


def test_threads_change_no_bit():
    table = frail_table(7, 40_000, 300, tied=False)
    model = replace(MODEL, varying=[Varying("flag", None, SMALL)])
    one, two = (model.fit(table, None, threads=each) for each in (1, 2))
    assert one.frailties().equals(two.frailties()) and np.array_equal(one[1].covariance, two[1].covariance)


def test_aliased_and_infinite_terms_are_still_found():
    table = frail_table(8, tied=False).with_columns(twice=2 * pl.col("z"), spared=pl.col("event") == 0)
    fit = quiet(replace(MODEL, fixed=["z", "twice", "spared"]).fit, table)
    assert fit.coefficients()["estimate"].is_null().to_list() == [False, True, True]
    rest = replace(MODEL, fixed=["z"], censored=None).fit(table.filter(~pl.col("spared")))
    assert fit[1].params[0] == pytest.approx(rest[1].params[0], abs=1e-5)


def test_a_cause_without_events_and_a_model_without_terms():
    fit = quiet(replace(MODEL, fixed=[], causes=[1, 5]).fit, frail_table(9))
    assert fit.statistics()["frailty_variance"].is_null().to_list() == [False, True]
    assert fit.frailties().filter(cause=5)["estimate"].is_null().all()


def test_a_fit_without_baselines_keeps_no_group(tmp_path):
    fit = MODEL.fit(frail_table(1).with_columns(pl.format("secret{}", "clinic").alias("clinic")))
    fit.save(tmp_path / "fit", baselines=False)
    bare = load(tmp_path / "fit")
    assert b"secret" not in (tmp_path / "fit").read_bytes() and bare.summary() == fit.summary()
    with pytest.raises(ModelError, match="without its baselines"):
        bare.frailties()


def test_small_groups_are_masked():
    table = frail_table(1)
    events = table.group_by("clinic").agg((pl.col("event") == 1).sum()).sort("clinic")["event"]
    masked = MODEL.fit(table).frailties(min_cell=11)
    assert masked["se"].is_null().to_list() == events.is_between(1, 10).to_list()


@pytest.mark.parametrize("frailty", ["clinic", Frailty("clinic"), Frailty("clinic", 0.5)])
def test_model_files(frailty, tmp_path):
    (tmp_path / "model.toml").write_text(to_toml(model := replace(MODEL, frailty=frailty)))
    assert read_model_file(tmp_path / "model.toml").model == model


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: replace(MODEL, strata="clinic"), "both the frailty and in strata"),
        (lambda: replace(MODEL, fixed=["clinic"]), "both the frailty and in varying or fixed"),
        (lambda: replace(MODEL, frailty=3), "must be a column name"),
        (lambda: Frailty("clinic", -1), "variance must be"),
        (lambda: Frailty("clinic", float("nan")), "variance must be"),
        (lambda: MODEL.fit(frail_table(1), CrossValidation()), "frailty does not work with cross-validation"),
        (lambda: replace(MODEL, frailty=None).fit(frail_table(1)).frailties(), "has no frailty"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ModelError, match=message):
        attempt()


def test_groups_that_never_share_a_stratum_are_a_warning():
    fit = quiet(replace(MODEL, strata="site", fixed=["z"]).fit, frail_table(1).with_columns(site="clinic"))
    assert "No stratum holds two values of 'clinic'" in fit.warnings[0] and variance_of(fit) == 0


@pytest.mark.parametrize("seed", [6, 15, 20])
def test_few_groups_with_a_covariate_of_their_own_do_not_throw_the_solver(seed):
    """At zero, θ holds that covariate's effect, and the likelihood is not concave in it."""
    table = frail_table(seed, 1_500, 12, variance=0.02).with_columns(
        pl.col("time") * (-pl.col("level")).exp()
    )
    fit = quiet(replace(MODEL, varying=[SURFACE]).fit, table)
    assert fit.statistics()["converged"].item() and fit.statistics()["iterations"].item() < 15
    assert fit.coefficients()["estimate"][1] == pytest.approx(1.3, abs=0.5)
