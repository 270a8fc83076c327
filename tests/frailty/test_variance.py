"""The adjusted variance, its interval and the robust errors, against dense sums."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import sparse
from scipy.optimize import minimize_scalar

from bvcr import Frailty, Model, ModelError, Spline, Varying, load
from bvcr.frailty.determinant import log_determinant
from bvcr.model.file import read_model_file, to_toml
from tests.helpers.cases import assert_close, design_of
from tests.helpers.frailty import DirectFrailty, frail_table, quiet

MODEL = Model(time="time", event="event", causes=[1], fixed=["z", "level"], frailty="clinic", strata="site")
LIMITS = ["frailty_variance_lower", "frailty_variance_upper"]


def estimates(fit):
    return np.r_[fit[1].params, fit.frailties()["estimate"]]


def dense_profile(fit, table, adjusted):
    direct, start = DirectFrailty(fit.model, design_of(fit), table, 1), estimates(fit)

    def at(variance):
        point = start.copy()
        for _ in range(4):
            value, score, information = direct.at(point, variance)
            point += np.linalg.solve(information, score)
        own = np.linalg.slogdet(information[direct.size :, direct.size :])[1]
        return value - adjusted * (own - np.log(1 / variance + direct.events).sum()) / 2

    return at


@pytest.mark.parametrize(
    ("options", "strata", "tied"),
    [
        ({}, 40, True),
        ({"entry": "entry", "weights": "weight"}, 100, False),
        ({"ties": "efron"}, 10, True),
        ({"strata": None}, 1, False),
    ],
)
def test_the_variance_and_its_limits_are_those_of_the_dense_profile(options, strata, tied):
    table = frail_table(1, 300, 20, tied=tied, strata=strata)
    fit = replace(MODEL, **options).fit(table)
    found, profile = fit.statistics().row(0, named=True), dense_profile(fit, table, strata > 1)
    variance = found["frailty_variance"]
    best = minimize_scalar(
        lambda at: -profile(at), bounds=(variance / 2, variance * 2), options={"xatol": 1e-4}
    )
    assert variance == pytest.approx(best.x, rel=0.02)  # the fit's adjustment holds the parameters
    assert found["loglik"] == pytest.approx(-best.fun, abs=0.05 if "ties" in options else 0.01)
    assert [2 * (-best.fun - profile(found[name])) for name in LIMITS] == pytest.approx([3.84] * 2, abs=0.2)


def test_the_adjusted_fit_is_the_one_at_its_variance(tmp_path):
    table = frail_table(2, 600, 30, strata=100)
    fit, plain = (
        replace(MODEL, frailty=Frailty("clinic", adjusted=each)).fit(table) for each in (True, False)
    )
    found = fit.statistics().row(0, named=True)
    given = replace(MODEL, frailty=Frailty("clinic", found["frailty_variance"])).fit(table)
    assert found["frailty_variance"] > 1.1 * plain.statistics()["frailty_variance"].item()
    assert_close(estimates(fit), estimates(given), 1e-6)
    assert given.statistics().select(LIMITS).row(0) == (None, None)
    none, bare = replace(MODEL, frailty=None).fit(table), replace(MODEL, fixed=[]).fit(table)
    statistic = 2 * (found["loglik"] - none.statistics()["loglik"].item())
    assert fit.tests()["statistic"].item() == pytest.approx(statistic, abs=1e-3)
    assert found["null_loglik"] == pytest.approx(bare.statistics()["loglik"].item(), abs=1e-3)
    fit.save(tmp_path / "fit")
    assert load(tmp_path / "fit").statistics().equals(fit.statistics()) and "95% CI" in fit.summary()


def test_copies_of_one_group_have_no_variance_and_groups_within_strata_no_limits():
    one = frail_table(5, rows=60).drop("clinic")
    table = pl.concat([one.with_columns(clinic=pl.lit(each)) for each in range(8)])
    variance, lower, upper = MODEL.fit(table).statistics().select("frailty_variance", *LIMITS).row(0)
    assert variance == lower == 0 < upper < 0.1
    alone = quiet(MODEL.fit, table.with_columns(site="clinic"))
    assert alone.statistics().select("frailty_variance", *LIMITS).row(0) == (0, None, None)


def test_groups_that_a_covariate_explains_are_left_with_no_effects():
    table = frail_table(0, 1_000, variance=0, strata=20).with_columns(
        clinic=pl.col("level").rank("dense") // 5
    )
    fit, bare = (replace(MODEL, fixed=each, cluster="x").fit(table) for each in (["z", "level"], []))
    assert fit.statistics()["frailty_variance"].item() == 0 < bare.statistics()["frailty_variance"].item()
    assert not fit.frailties().select("estimate", "se").to_numpy().any()
    assert_close(fit[1].covariance, replace(fit.model, frailty=None).fit(table)[1].covariance, 1e-6)


def test_an_infinite_term_is_still_found():
    table = frail_table(3, strata=30).with_columns(never=(pl.col("event") != 1) & (pl.col("x") > 4))
    fit = quiet(replace(MODEL, fixed=["z", "never"]).fit, table)
    assert fit.coefficients()["estimate"].is_null().to_list() == [False, True]
    assert fit.statistics()["converged"].item()


def test_adjusted_in_formulas_and_files(tmp_path):
    model = Model.from_formula("Surv(t, e) ~ z + strata(site) + frailty(clinic, adjusted = FALSE)")
    (tmp_path / "model.toml").write_text(to_toml(model, "auto"))
    assert read_model_file(tmp_path / "model.toml").model.frailty == Frailty("clinic", adjusted=False)
    with pytest.raises(ModelError, match="True or False"):
        Frailty("clinic", adjusted="no")


@pytest.mark.parametrize("reach", [3, 400])
def test_the_determinants_estimate_is_near_the_exact_one(reach):
    """Groups meet their neighbours, or any others. Its error must be far below 1 where θ moves it by hundreds."""
    rng = np.random.default_rng(0)
    stratum = np.arange(1_000).repeat(4)
    group = (stratum * 2 // 5 + rng.integers(0, reach, len(stratum))) % 400
    expected = sparse.csr_array((rng.gamma(1, 4, len(group)), (group, stratum)))
    loadings = expected * (expected.sum(axis=1) + 10)[:, None] ** -0.5 * expected.sum(axis=0) ** -0.5
    exact = np.linalg.slogdet(np.eye(400) - (loadings @ loadings.T).toarray())[1]
    assert log_determinant(sparse.csr_array(loadings)) == pytest.approx(exact)
    assert log_determinant(sparse.csr_array(loadings), 0) == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize(
    ("cluster", "ties"), [("patient", "breslow"), ("patient", "efron"), ("clinic", "breslow")]
)
def test_robust_errors_are_those_of_reweighting_each_cluster(cluster, ties):
    """A cluster's scores are the derivatives, by its weight, of the score of the parameters and effects."""
    table = frail_table(4, 150, 8).with_columns(patient=pl.int_range(150) % 25, weight=pl.lit(1.0))
    small = Spline(size=3, degree=2)
    model = replace(MODEL, varying=[Varying("flag", None, small)], entry="entry", ties=ties)
    fit, plain = quiet(replace(model, cluster=cluster).fit, table, None), model.fit(table, None)
    assert_close(estimates(fit), estimates(plain), 1e-6)
    design, point, variance = design_of(fit), estimates(fit), fit.statistics()["frailty_variance"].item()
    size, shape = design.size, 1 / variance

    def dense(label, step):
        weighted = table.with_columns(weight=1 + step * (pl.col(cluster) == label))
        return DirectFrailty(replace(model, weights="weight"), design, weighted, 1).at(point, variance)

    labels = np.unique(table[cluster])
    scores = np.array([(dense(each, 1e-4)[1] - dense(each, -1e-4)[1]) / 2e-4 for each in labels])
    prior = np.diag(np.r_[np.zeros(size), shape * np.exp(point[size:])])
    if cluster == "clinic":
        scores[:, size:] -= np.diag(shape * np.expm1(point[size:]))
    inverse = np.linalg.inv(dense(0, 0.0)[2])
    sandwich = inverse @ (scores.T @ scores + prior * (cluster != "clinic")) @ inverse
    # Efron's likelihood has the tied events' mean weight, so there a residual is not quite that derivative.
    assert_close(fit[1].covariance, sandwich[:size, :size], 1e-5 if ties == "breslow" else 0.03)


def test_one_cluster_leaves_the_effects_errors_blank_and_weights_are_a_warning():
    table = frail_table(6).with_columns(patient=1)
    fit = quiet(replace(MODEL, cluster="patient", weights="weight").fit, table)
    assert fit.frailties()["se"].is_null().all() and "counts of rows" in "".join(fit.warnings)
