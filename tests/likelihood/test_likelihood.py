"""ℓ, score and information against direct sums."""

import math

import numpy as np
import polars as pl
import pytest

from bvcr import Model, Spline, Varying
from bvcr.kernels.panels import CHEBYSHEV
from bvcr.likelihood import grams, interpolation, timeline, times
from bvcr.likelihood.sweep import Sweep
from bvcr.runtime.threads import thread_pool
from tests.helpers.cases import ADJUSTERS, SMALL, assert_close, engine, random_model, random_table
from tests.helpers.direct import Direct


def check(model, table, params=None, size=0.5, seed=0):
    likelihood = engine(model, table)
    design = likelihood.design
    if params is None:
        params = np.random.default_rng(seed).normal(0, size, design.size) / design.scale
    got = likelihood.evaluate(params)
    loglik, score, information = Direct(model, design, table, 1).evaluate(params)
    assert_close(got.loglik, loglik)
    assert_close(likelihood.loglik(params), loglik)
    assert_close(got.score / design.scale, score / design.scale)
    units = np.outer(design.scale, design.scale)
    assert_close(got.information / units, information / units)
    effects = likelihood.effects(params)
    return [Sweep(part.pooled, effects) for block in likelihood.blocks for part in block.parts]


@pytest.fixture
def eager_panels(monkeypatch):
    """Lets tables small enough for direct sums reach the interpolated sweep."""
    monkeypatch.setattr(interpolation, "LEAST_SAVING", 0)
    monkeypatch.setattr(interpolation, "PANEL_COST", 1)


@pytest.mark.parametrize("seed", range(40))
def test_random_models_match_direct_sums(seed):
    model = random_model(seed, adjusters=(*ADJUSTERS, "ward", "visits", "smoker"))
    check(model, random_table(seed, tied=seed % 3 > 0, strata=[3, 40][seed % 2]), size=2, seed=seed)


@pytest.mark.parametrize(("dense", "binary"), [(0, 70), (9, 17)])
def test_many_adjusters(dense, binary):
    rng = np.random.default_rng(dense)
    values = [*rng.normal(size=(dense, 200)), *(rng.random((binary, 200)) < rng.uniform(0, 0.6, (binary, 1)))]
    columns = {f"w{index}": column for index, column in enumerate(values)}
    check(random_model(1, fixed=list(columns), varying=["flag"]), random_table(1).with_columns(**columns))


@pytest.mark.parametrize(("seed", "strata"), [(0, 40), (1, 40), (2, 4)])
def test_rare_flags_whose_risk_sets_are_mostly_zeros(seed, strata, monkeypatch):
    packed, pack = [], grams.Packed.of
    monkeypatch.setattr(grams.Packed, "of", lambda width: (packed.append(width), pack(width))[1])
    monkeypatch.setattr(grams, "SPARSE_SHARE", 0.8)
    flags = np.random.default_rng(seed).random((250, 300)) < 0.015
    columns = {f"dx{index}": column for index, column in enumerate(flags)}
    ties = ["breslow", "efron"][seed % 2]
    model = random_model(seed, fixed=["age", *columns], varying=["flag"], strata="site", ties=ties)
    check(model, random_table(seed, 300, tied=seed < 2, strata=strata).with_columns(**columns), seed=seed)
    assert packed


@pytest.mark.parametrize("seed", range(10))
def test_times_that_many_strata_share(seed, monkeypatch):
    monkeypatch.setattr(times, "FEWEST_SHARING", 2)
    varying = [Varying("z", "x", SMALL, SMALL), Varying("group", None, Spline(size=3, degree=1))][seed % 2 :]
    model = random_model(seed, varying=varying, fixed=["age", "sex", "visits"], strata="site")
    table = random_table(seed, 900, strata=90).with_columns(
        pl.col("time").clip(0, 8), pl.col("entry").clip(0, 7)
    )
    assert all(sweep.times.shared for sweep in check(model, table, seed=seed))


@pytest.mark.parametrize("seed", range(6))
def test_panels_with_no_varying_effect_yet(seed, eager_panels):
    model = random_model(
        seed, varying=[Varying("z", "x", SMALL, SMALL), Varying("flag", None, Spline(size=4))]
    )
    table = random_table(seed, rows=600, tied=False, strata=2).with_columns(pl.col("time").round(2))
    table = table.with_columns((pl.col("entry") - 0.01).round(2))
    design = engine(model, table).design
    sweeps = check(model, table, np.where(design.time_function == 0, 0.4 / design.scale, 0))
    assert any(sweep._panels and sweep._is_flat for sweep in sweeps)


@pytest.mark.parametrize("seed", range(16))
def test_large_strata_split_by_rows_or_by_times(seed, monkeypatch):
    monkeypatch.setattr(timeline, "TILE_ROWS", 40)
    table = random_table(seed, rows=900 if seed % 2 else 300, tied=seed % 2, strata=2)
    if seed % 2:
        table = table.with_columns(pl.col("time").clip(upper_bound=8), pl.col("entry").clip(upper_bound=7))
    sweeps = check(random_model(seed), table, size=[2, 150][seed % 4 // 2], seed=seed)
    assert len(sweeps) >= 4


@pytest.mark.parametrize("seed", range(10))
def test_interpolated_sweep_matches_direct_sums(seed, eager_panels):
    varying = [Varying("z", "x", SMALL, SMALL), Varying("flag", None, Spline(size=4))]
    table = random_table(seed, rows=900, tied=False, strata=2).with_columns(pl.col("time").round(2))
    table = table.with_columns((pl.col("entry") - 0.01).round(2))
    sweeps = check(random_model(seed, varying=varying), table, size=[1, 8][seed % 2], seed=seed)
    assert any(sweep._panels for sweep in sweeps)


@pytest.mark.parametrize("entry", [None, "entry"])
@pytest.mark.parametrize("size", [5, 40, 250])
def test_wild_coefficients_and_heavy_tails(size, entry, eager_panels):
    table = random_table(size, rows=1200, tied=False)
    table = table.with_columns(z=np.random.default_rng(size).standard_t(1.5, 1200))
    model = Model(time="time", event="event", entry=entry, varying=[Varying("z", "x", Spline(size=4), SMALL)])
    sweeps = check(model, table, size=size)
    assert any(sweep._panels for sweep in sweeps)


@pytest.mark.parametrize("seed", range(6))
def test_rows_that_are_alike_are_pooled(seed):
    table = random_table(seed, rows=900).with_columns(
        pl.col("weight", "offset").round(), pl.col("entry").clip(0, 1) / 2
    )
    varying = [Varying("flag", None, SMALL), Varying("group", "site", SMALL, Spline(size=2, degree=1))]
    model = random_model(seed, varying=varying, fixed=["sex"])
    check(model, table, seed=seed)
    assert any(
        part.pooled is not part.at_risk for block in engine(model, table).blocks for part in block.parts
    )


def test_event_times_on_the_nodes(eager_panels):
    rng = np.random.default_rng(0)
    time = np.r_[0, 2, 1 + CHEBYSHEV, rng.uniform(0, 2, 300)]
    table = pl.DataFrame({"time": time, "event": 1, "z": rng.normal(size=len(time))})
    model = Model(time="time", event="event", censored=None, varying=["z"], time_spline=Spline(size=4))
    (sweep,) = check(model, table, size=0.3)
    (panel,) = sweep._panels
    assert np.isin((sweep.times.u - panel.centre) / panel.half_width, CHEBYSHEV).any()


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("exposed", [0, 1])
@pytest.mark.parametrize("huge", [40.0, 300.0, 1000.0])
def test_late_entrant_with_huge_risk_spoils_nothing(huge, exposed, ties, eager_panels):
    table = random_table(1, rows=600, tied=ties == "efron")
    late = table.head(1).with_columns(entry=5.0, time=7.0, offset=huge, flag=pl.lit(exposed, pl.Int8))
    model = random_model(0, varying=["flag"], entry="entry", offset="offset", strata=None, ties=ties)
    check(model, pl.concat([table, late]))


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_risks_that_no_one_shift_can_hold(ties):
    """The effect reaches thousands at the end of follow-up, where few rows are left."""
    model = Model(time="time", event="event", varying=["z"], fixed=["age"], ties=ties)
    check(model, random_table(0), np.array([0.1, 0.2, 0.3, 0.2, 30, -5e3, 2e4, 0.01]))


def test_steps_far_beyond_floating_point_are_refused_quietly():
    likelihood = engine(Model(time="time", event="event", varying=["z"]), random_table(0, 600, tied=False))
    assert likelihood.evaluate(np.arange(7) * 1e9).loglik == -np.inf


def test_score_and_information_are_derivatives():
    likelihood = engine(
        random_model(3, ties="efron", varying=[Varying("z", "x", SMALL, SMALL)]), random_table(3)
    )
    rng = np.random.default_rng(0)
    params, direction = rng.normal(0, 0.5, (2, likelihood.design.size)) / likelihood.design.scale
    at, above, below = (likelihood.evaluate(params + h * direction) for h in (0, 1e-4, -1e-4))
    assert_close(at.score @ direction, (above.loglik - below.loglik) / 2e-4, 1e-6)
    assert_close(at.information @ direction, (below.score - above.score) / 2e-4, 1e-6)


def test_case_worked_on_paper():
    """β(t) runs straight from log 2 at t = 1 to log 3 at t = 3; rows 1 and 3 are exposed.

    At t = 1 the risks are 2, 1, 2, 1 and an exposed row fails. At t = 3 they are 3, 1 and the other fails.
    """
    table = pl.DataFrame({"time": [1, 2, 3, 3], "event": [1, 0, 0, 1], "z": [1, 0, 1, 0]})
    model = Model(time="time", event="event", varying=["z"], time_spline=Spline(size=2, degree=1))
    result = engine(model, table).evaluate(np.log([2, 3]))
    assert result.loglik == pytest.approx(math.log(2 / 6) + math.log(1 / 4), rel=1e-14)
    assert_close(result.score, [1 - 4 / 6, -3 / 4], 1e-14)
    assert_close(result.information, np.diag([2 / 9, 3 / 16]), 1e-14)


@pytest.mark.parametrize(("tied", "strata"), [(True, 50), (True, 1), (False, 1)])
def test_thread_count_changes_no_bit(tied, strata):
    model, table = random_model(4, varying=["z"], strata="site"), random_table(0, 9000, tied, strata)
    results = []
    for threads in (1, 3):
        with thread_pool(threads) as run:
            likelihood = engine(model, table, run=run)
            results.append(likelihood.evaluate(0.3 / likelihood.design.scale))
    assert sum(len(block.parts) for block in likelihood.blocks) > 1
    assert results[0].loglik == results[1].loglik
    assert np.array_equal(results[0].information, results[1].information)
