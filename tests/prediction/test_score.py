"""Scores on held-out rows."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from survival import r_api

from bvcr import FitWarning, ModelError
from bvcr.prediction import validation
from tests.helpers.cases import assert_close, random_model, random_table
from tests.helpers.risk_oracles import direct, estimate, peer_fit, plain_model, quiet_fit
from tests.prediction import FEW_ROWS

pytestmark = pytest.mark.filterwarnings("error", FEW_ROWS)

TABLE = random_table(8)
TIMES = [2, 5.5, 12]


def pairwise_scores(time, event, weight, risk, cause, horizon):
    """Concordance, Brier score and AUC, from every pair and the censoring distribution's definition."""

    def uncensored(before):
        return np.prod(
            [
                1
                - weight[(time == at) & (event == 0)].sum()
                / weight[(time > at) | ((time == at) & (event == 0))].sum()
                for at in np.unique(time[(event == 0) & (time < before)])
            ]
        )

    own = np.array([uncensored(each) for each in time])
    ended, case = (time <= horizon) & (event > 0), (time <= horizon) & (event == cause)
    known = np.where(ended, 1 / own, (time >= horizon) / uncensored(horizon))
    outlasts = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    rival = (time <= time[:, None]) & (event > 0) & (event != cause)
    pairs = (case * weight / own)[:, None] * weight * (outlasts / own[:, None] + rival / own)
    higher = (1 + np.sign(risk[:, None] - risk)) / 2
    at_horizon = np.outer(case * weight * known, ~case * weight * known)
    brier = np.average(known * (case - risk) ** 2, weights=weight)
    return (pairs * higher).sum() / pairs.sum(), brier, (at_horizon * higher).sum() / at_horizon.sum()


@pytest.mark.parametrize("seed", range(5))
def test_scores_match_sums_over_pairs(seed):
    table = random_table(seed, tied=seed % 2 == 0)
    coarse = {"varying": [], "fixed": ["sex", "group"], "offset": None} if seed == 0 else {}  # tied risks
    fit, held = quiet_fit(random_model(seed, entry=None, **coarse), table), table[::2]
    risks = fit.predict(held, TIMES, se=False)
    for cause, horizon, loglik, *scores in fit.score(held, TIMES).iter_rows():
        rows = direct(fit, held, cause)
        risk = risks.filter(cause=cause, time=horizon)["incidence"].to_numpy()
        assert_close(loglik, rows.evaluate(estimate(fit, cause).params)[0])
        assert_close(
            scores, pairwise_scores(rows.time, held["event"].to_numpy(), rows.weight, risk, cause, horizon)
        )


def test_one_cause_matches_the_peer():
    table = random_table(9, tied=False).with_columns(pl.col("event").clip(0, 1))
    peer, got = peer_fit(plain_model(), table, 1), quiet_fit(plain_model(), table).score(table, TIMES)
    assert_close(got["brier"], r_api.brier(peer, times=TIMES).brier, 1e-7)
    expected = [r_api.concordance(peer, timewt="n/G2", ymax=time).concordance for time in TIMES]
    assert_close(got["concordance"], np.ravel(expected), 1e-7)


def test_censoring_at_the_horizon_loses_nothing():
    table = TABLE.with_columns(
        event=pl.when(pl.col("time") > 8).then(0).otherwise(pl.col("event").clip(1)),
        time=pl.col("time").clip(0, 8),
    )
    fit = quiet_fit(plain_model(), table)
    errors = fit.predict(table, 8).filter(cause=1)["incidence"] - (table["event"] == 1)
    assert_close(fit.score(table, 8).filter(cause=1)["brier"], (errors**2).mean())


def test_what_the_rows_cannot_show_is_null():
    fit = quiet_fit(plain_model(), TABLE)
    short = TABLE.with_columns(event=pl.col("event") * (pl.col("time") < 5), time=pl.col("time").clip(0, 5))
    got = fit.score(short, [0.5, 6]).filter(cause=1)
    assert got["concordance"].is_null().to_list() == [True, False]
    assert got["brier"].to_list() == [0, None] and got["auc"].to_list() == [None, None]
    assert fit.score(TABLE.with_columns(event=0), 2)["loglik"].to_list() == [0, 0]


def test_row_order_and_batches_change_nothing(monkeypatch):
    fit = quiet_fit(plain_model(strata="site", weights="weight"), TABLE)
    whole = fit.score(TABLE, TIMES)
    monkeypatch.setattr(validation, "BATCH_VALUES", 1)
    assert_frame_equal(fit.score(TABLE.reverse(), TIMES), whole, rel_tol=1e-12)


def test_risks_that_rest_on_an_aliased_effect_are_not_scored():
    fit = quiet_fit(plain_model(fixed=["z", "never"]), TABLE.with_columns(never=0))
    with pytest.warns(FitWarning, match="aliased"):
        got = fit.score(TABLE.with_columns(never="flag"), 5)
    assert got["brier"].null_count() == got["concordance"].null_count() == 2


def test_missing_causes_are_refused():
    with pytest.raises(ModelError, match="needs all causes"):
        quiet_fit(plain_model(causes=[1]), TABLE).score(TABLE, 5)
