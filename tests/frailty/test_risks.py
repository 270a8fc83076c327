"""Risks under a frailty, against sums over explicit risk sets and the delta method in all unknowns."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.special import roots_genlaguerre

from bvcr import DataError, Frailty, Model, load
from bvcr.frailty.quadrature import gamma_rule
from tests.helpers.cases import assert_close, design_of
from tests.helpers.frailty import DirectFrailty, frail_table, quiet

TABLE, TIMES = frail_table(1, 1_500, 30, variance=0.3), [3.0, 10.0]
MODEL = Model(time="time", event="event", fixed=["z", "level"], strata="site", frailty="clinic")
ROWS = TABLE.head(4).with_columns(clinic=pl.Series([*TABLE["clinic"][:2], 998, 999]))
pytestmark = pytest.mark.filterwarnings("ignore:.*the frailty never saw")


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(TABLE)


class Oracle:
    """The unknowns are each cause's parameters, effects and the logs of its events at each time."""

    def __init__(self, fit, table):
        self.table, self.grid = table, np.arange(1.0, table["time"].max() + 1)
        self.variances, self.points, self.covariances = fit.statistics()["frailty_variance"], [], []
        for cause, variance in zip(fit.causes, self.variances, strict=True):
            point = np.r_[fit[cause].params, fit.frailties().filter(cause=cause)["estimate"]]
            information = DirectFrailty(fit.model, design_of(fit), table, cause).at(point, variance)[2]
            self.points.append(point)
            self.covariances.append(np.linalg.inv(information))
        self.at_risk = table["time"].to_numpy()[:, None] >= self.grid
        ends = table["time"].to_numpy()[:, None] == self.grid
        self.sites = np.eye(3)[table["site"]].T
        self.events = np.array(
            [self.sites @ (ends * (table["event"] == each).to_numpy()[:, None]) for each in (1, 2)]
        )

    def log_risks(self, rows, point):
        effects = np.append(point[2:], 0)[rows["clinic"].clip(upper_bound=len(point) - 2)]
        return rows.select("z", "level").to_numpy() @ point[:2] + effects

    def risks(self, rows, points, events, given=0):
        """(rows, causes, times), averaged over 24 × 24 frailties where the group is unseen."""
        sums = [
            self.sites @ (np.exp(self.log_risks(self.table, each))[:, None] * self.at_risk) for each in points
        ]
        baselines = (events / np.array(sums).clip(min=1e-300))[:, rows["site"]]
        hazards = baselines * np.exp([self.log_risks(rows, each) for each in points])[:, :, None]
        rules = [roots_genlaguerre(24, 1 / each - 1) for each in self.variances]
        nodes = np.array(np.meshgrid(*(z * each for (z, _), each in zip(rules, self.variances, strict=True))))
        weights = np.prod(np.meshgrid(*(w / w.sum() for _, w in rules)), axis=0).ravel()
        factors = np.where((rows["clinic"] > 900).to_numpy()[:, None], nodes.reshape(2, -1, 1, 1), 1.0)
        own = factors * hazards[:, None]
        whole = own.sum(axis=0) + 1e-300
        before = np.exp(whole - whole.cumsum(axis=2))
        curves = np.einsum("q,cqrt->rct", weights, before * -np.expm1(-whole) * own / whole).cumsum(axis=2)
        start = curves[:, :, given - 1 : given] if given else 0 * curves[:, :, :1]
        return ((curves - start) / (1 - start.sum(axis=1, keepdims=True)))[
            :, :, np.array(TIMES, dtype=int) - 1
        ]

    def standard_errors(self, function):
        centre, variance = function(self.points, self.events), 0.0
        for cause, covariance in enumerate(self.covariances):
            slopes = []
            for step in 1e-6 * np.eye(len(covariance)):
                moved = [point + step * (own == cause) for own, point in enumerate(self.points)]
                slopes.append((function(moved, self.events) - centre).ravel() / 1e-6)
            variance += (np.array(slopes) * (covariance @ slopes)).sum(axis=0)
        for place in zip(*np.nonzero(self.events[:, :, : int(max(TIMES))]), strict=True):
            moved = self.events.copy()
            moved[place] += 1e-6
            variance += self.events[place] * ((function(self.points, moved) - centre).ravel() / 1e-6) ** 2
        return np.sqrt(variance)


@pytest.fixture(scope="module")
def oracle(fit):
    return Oracle(fit, TABLE)


@pytest.mark.parametrize("given", [0, 2])
def test_known_and_unseen_groups(given, fit, oracle):
    found = fit.predict(ROWS, TIMES, given=given or None)
    assert_close(found["incidence"], oracle.risks(ROWS, oracle.points, oracle.events, given).ravel(), 2e-6)
    assert found["incidence"].equals(fit.predict(ROWS, TIMES, given=given or None, se=False)["incidence"])
    totals = found.group_by("row", "time").agg(pl.sum("incidence") + pl.first("survival"))["incidence"]
    np.testing.assert_allclose(totals, 1, atol=1e-6)


def test_standard_errors_are_near_those_of_the_whole_covariance(fit, oracle):
    """They take the groups' shares of a risk set as constant in time, and the variance as known."""
    expected = oracle.standard_errors(lambda *unknowns: oracle.risks(ROWS, *unknowns))
    np.testing.assert_allclose(fit.predict(ROWS, TIMES)["se"], expected, rtol=0.05)


def test_standardized_risks(fit, oracle):
    rows = pl.concat([TABLE.head(10), ROWS.tail(1)])

    def averages(*unknowns):
        low, high = (
            oracle.risks(rows.with_columns(level=each), *unknowns).mean(axis=0) for each in (0.0, 1.0)
        )
        return np.stack([low, high, high - low], axis=2)

    found = fit.standardize(rows, {"level": [0, 1]}, TIMES)
    assert_close(found["incidence"], averages(oracle.points, oracle.events).ravel(), 2e-6)
    np.testing.assert_allclose(found["se"], oracle.standard_errors(averages), rtol=0.05)


def test_setting_the_group_is_predicting_in_it(fit):
    found = fit.standardize(ROWS[0], {"clinic": [3, 999]}, TIMES).filter(kind="average").sort("clinic")
    expected = fit.predict(pl.concat([ROWS[0]] * 2).with_columns(clinic=pl.Series([3, 999])), TIMES)
    for column, tolerance in (("incidence", 1e-6), ("se", 0.02)):
        assert_close(found.sort("clinic", "cause", "time")[column], expected[column], tolerance)


@pytest.mark.parametrize("variance", [0.01, 1.0, 6.0])
def test_one_cause_has_the_gamma_distributions_closed_form(variance):
    """On untied times, so in blocks; and for extreme rows too."""
    table = frail_table(2, 6_000, 300, tied=False).with_columns(pl.col("event").clip(0, 1))
    fit = replace(MODEL, strata=None, fixed=["z"], frailty=Frailty("clinic", variance)).fit(table)
    rows = pl.DataFrame({"z": [-8.0, 0, 1, 25], "clinic": -1})
    hazard = fit.baseline().filter(pl.col("time") <= 10)["hazard"].sum() * np.exp(
        rows["z"] * fit[1].params[0]
    )
    expected = 1 - (1 + variance * hazard.to_numpy()) ** (-1 / variance)
    np.testing.assert_allclose(fit.predict(rows, 10)["incidence"], expected, atol=1e-5)


@pytest.mark.parametrize("variance", [1e-12, 1e-6, 0.04, 1, 10, 1_000])
@pytest.mark.parametrize("hazard", [0, 1e-6, 0.5, 20, 1e6, np.inf])
def test_the_rule_averages_any_smaller_hazard(variance, hazard):
    logs, weights = gamma_rule(variance, hazard)
    hazards = min(hazard, 1e9) * np.random.default_rng(0).random(50) ** 4
    found = np.exp(-np.outer(hazards, np.exp(logs))) @ weights
    np.testing.assert_allclose(found, np.exp(-np.log1p(variance * hazards) / variance), atol=1e-6)


def test_groups_match_however_they_are_stored(fit, tmp_path):
    fit.save(tmp_path / "fit")
    ROWS.with_columns(pl.col("clinic").cast(pl.Float64)).write_csv(tmp_path / "rows.csv")
    assert load(tmp_path / "fit").predict(tmp_path / "rows.csv", TIMES).equals(fit.predict(ROWS, TIMES))
    assert fit.predict(ROWS.with_columns(clinic=None), 3)["incidence"].is_null().all()


def test_residuals_take_the_effects_as_offsets(fit):
    effects = fit.frailties().filter(cause=1)
    by_group = TABLE.with_columns(fit.residuals(TABLE).filter(cause=1)["residual"]).group_by("clinic")
    sums = by_group.agg(pl.sum("residual")).sort("clinic")["residual"]
    assert_close(sums, np.expm1(effects["estimate"]) / fit.statistics()["frailty_variance"][0], 1e-6)
    assert fit.proportional_hazards(TABLE)["p"].min() > 0.001


def test_knowing_the_groups_improves_the_scores(fit):
    known, unseen = (fit.score(rows, 10) for rows in (TABLE, TABLE.with_columns(clinic=-1)))
    assert (known["brier"] < unseen["brier"]).all() and (known["loglik"] > unseen["loglik"]).all()
    groups = fit.calibration(TABLE.with_columns(clinic=-1), 10, groups=1)
    assert groups.select(pl.col("predicted").is_between("lower", "upper").all()).item()


def test_a_profile_leaves_the_frailty_out(fit):
    profile = fit.profile(TABLE).filter(cause=1)
    assert profile["expected"].sum() == pytest.approx(profile["observed"].sum())
    assert np.corrcoef(profile["ratio"].log1p(), fit.frailties().filter(cause=1)["estimate"])[0, 1] > 0.95


def test_a_path_stays_in_one_group():
    table = TABLE.with_columns(entry=0.0, subject=pl.int_range(pl.len()))
    fit = replace(MODEL, entry="entry", id="subject").fit(table)
    path = {"subject": [1, 1], "entry": [0, 2], "time": [2, 5], "z": [0, 0], "level": [0, 0], "site": [0, 0]}
    whole = quiet(fit.predict, pl.DataFrame(path).head(1).with_columns(clinic=-1), 10)
    assert_close(fit.predict(path | {"clinic": [-1, -1]}, 10, path=True)["incidence"], whole["incidence"])
    with pytest.raises(DataError, match="changes its 'clinic'"):
        fit.predict(path | {"clinic": [1, 2]}, 10, path=True)
