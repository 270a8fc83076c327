"""With clusters, weights are relative and copies are no evidence. Without, weights count rows."""

from dataclasses import replace

import polars as pl
import pytest

from bvcr import CrossValidation, Model, Penalty, Spline, simulate
from bvcr.results.hypotheses import METHODS
from tests.helpers.cases import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")

TABLE = simulate.continuous(900, seed=1).with_row_index("id").with_columns(weight=0.5 + pl.col("id") % 7 / 4)
SPLINES = dict.fromkeys(["time_spline", "modifier_spline"], Spline(size=4, degree=2, knots="even"))
MODEL = Model(
    time="time", event="event", varying=["z"], modifier="x", fixed=["w"], weights="weight", cluster="id"
)


def assert_same_results(fit, other, methods=METHODS):
    for column in ("estimate", "se"):
        assert_close(fit.surface("z")[column], other.surface("z")[column].to_numpy(), 1e-5)
        assert_close(fit.coefficients()[column], other.coefficients()[column].to_numpy(), 1e-5)
    assert_close(fit.statistics()["edf"], other.statistics()["edf"].to_numpy(), 1e-5)
    for method in methods:
        got, expected = (each.tests(method).select("statistic", "p").to_numpy() for each in (fit, other))
        assert got == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("penalty", ["auto", None, CrossValidation("gcv"), CrossValidation("dr", folds=2)])
def test_the_unit_of_the_weights_does_not_matter(penalty):
    model = MODEL if penalty == "auto" else replace(MODEL, **SPLINES)
    fit, *others = (model.fit(TABLE.with_columns(pl.col("weight") * k), penalty) for k in (1, 1e4, 1e-3))
    for other in others:
        assert_same_results(other, fit)
        assert_close(other[1].model_covariance, fit[1].model_covariance, 1e-5)
        assert_close(*(each.surface("z", covariance="model")["se"].to_numpy() for each in (other, fit)), 1e-5)


def test_a_given_penalty_stays_on_the_scale_of_the_weights():
    heavy = MODEL.fit(TABLE.with_columns(pl.col("weight") * 100), Penalty(10, 20))
    assert_close(heavy[1].params, MODEL.fit(TABLE, Penalty(1, 2))[1].params, 1e-6)


def test_copies_within_a_cluster_do_not_roughen_a_surface():
    model = replace(MODEL, weights=None, **SPLINES)
    once, thrice = (model.fit(pl.concat([TABLE] * copies)) for copies in (1, 3))
    assert_close(thrice[1].params, once[1].params, 1e-4)
    assert_close(thrice.surface("z")["se"], once.surface("z")["se"].to_numpy(), 1e-4)
    effects = [each.penalties()["design_effect"].item() for each in (once, thrice)]
    assert effects[1] == pytest.approx(3 * effects[0], rel=1e-3)


def test_independent_rows_have_a_design_effect_near_one():
    table = simulate.continuous(6_000, seed=2).with_row_index("id")
    fit = replace(MODEL, weights=None, **SPLINES).fit(table)
    assert fit.penalties()["design_effect"].item() == pytest.approx(1, abs=0.1)


def test_without_clusters_weights_count_rows():
    model = replace(MODEL, cluster=None, **SPLINES)
    weighted = model.fit(TABLE.with_columns(weight=3))
    assert_same_results(weighted, replace(model, weights=None).fit(pl.concat([TABLE] * 3)), ["directional"])
