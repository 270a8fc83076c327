"""Long strata are walked in blocks. Their results must be those of the direct sums, whatever the rows and the fit."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bvcr import Model, Spline, Varying
from bvcr.fit import Fit
from bvcr.kernels.incidence import walk
from bvcr.prediction import blocks
from bvcr.prediction.curves import Curves
from bvcr.prediction.new_rows import read_rows
from bvcr.prediction.population import Population
from bvcr.reading import roles
from tests.helpers.cases import SMALL, random_table
from tests.helpers.risk_oracles import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")

SPLINES = [Spline(size=7), Spline(size=4, degree=0), Spline(size=8, degree=6), Spline(size=5, degree=1)]


@cache
def fitted(shape, rows=7_000):
    """One to three causes, of which the third is rare and late; the last shape has a short stratum too."""
    table = random_table(shape, rows, tied=False).with_columns(
        site=pl.int_range(rows) < 300, patient=np.arange(rows)
    )
    late = (pl.col("time") > 12) & (pl.col("x") < 0.3)
    event = [pl.col("event").clip(0, 1), pl.col("event"), pl.when(late).then(3).otherwise("event")][shape % 3]
    table = table.with_columns(event=event, time=pl.col("time").round(3) + 0.001 if shape == 1 else "time")
    model = Model(
        time="time",
        event="event",
        entry="entry",
        id="patient",
        varying=[Varying("z", "x", SPLINES[shape % 4], SMALL), Varying("flag", None, SMALL)],
        fixed=["age", "sex"],
        offset="offset",
        strata="site" if shape == 4 else None,
    )
    return quiet_fit(model, table), table


def made_wild(fit, rng):
    """Rough surfaces, baselines that drift apart, and huge jumps, most of them in the tail."""
    causes = []
    for each in fit._fitted.causes:
        estimate, baseline, count = each.estimate, each.baseline, len(each.baseline.time)
        noise = rng.normal(0, rng.choice([0.3, 3]), estimate.params.size) / estimate.design.scale
        jumps = rng.random(count) < np.where(np.arange(count) > 0.95 * count, 0.05, 0.002)
        drift = 3 * np.sin(np.arange(count) / rng.uniform(3, 300)) + jumps * rng.uniform(3, 9, count)
        baseline = replace(baseline, log_hazard=baseline.log_hazard + drift)
        causes.append(
            replace(each, estimate=replace(estimate, params=estimate.params + noise), baseline=baseline)
        )
    return Fit(replace(fit._fitted, causes=tuple(causes)))


def extreme_rows(table, rng, count=40):
    new = table.sample(count, seed=int(rng.integers(1_000)))
    return new.with_columns(
        z=pl.col("z") * rng.choice([0, 1, 1, 5, 30], count),
        offset=rng.choice([-200, -12, -3, 0, 0, 0, 3, 6, 12, 800], count),
    )


def assert_as_direct(call, measure, monkeypatch):
    got = call()
    monkeypatch.setattr(blocks, "DIRECT_STEPS", 10**9)
    exact = call()
    assert not got.equals(exact)
    unit = got["time"].to_numpy() if measure == "time_lost" else 1.0
    assert got[measure].is_null().equals(exact[measure].is_null()) and got[measure].is_null().mean() < 0.5
    assert (np.abs((got[measure] - exact[measure]).fill_null(0).to_numpy()) <= 1e-5 * unit).all()
    np.testing.assert_allclose(
        got["se"], exact["se"], rtol=1e-3, atol=1e-150 if measure == "incidence" else 1e-12
    )
    if "survival" in got.columns:
        np.testing.assert_allclose(got[measure], exact[measure], rtol=1e-4, atol=1e-300)
        np.testing.assert_allclose(
            got["cumulative_hazard"], exact["cumulative_hazard"], rtol=2e-6, atol=1e-300
        )
        np.testing.assert_allclose(got["survival"], exact["survival"], atol=1e-6)


@pytest.mark.parametrize("measure", ["incidence", "time_lost"])
@pytest.mark.parametrize("seed", range(15))
def test_rows_match_direct_sums(seed, measure, monkeypatch):
    rng, (fit, table) = np.random.default_rng(seed), fitted(seed % 5)
    fit, new = made_wild(fit, rng) if seed >= 5 else fit, extreme_rows(table, rng)
    times = [*table["time"].sample(rng.choice([1, 3, 60]), seed=seed), table["time"].max()]
    given = [None, "entry", 2.5][rng.integers(3)]
    assert_as_direct(lambda: fit.predict(new, times, given=given, measure=measure), measure, monkeypatch)


@pytest.mark.parametrize("seed", range(10))
def test_averages_and_differences_match_direct_sums(seed, monkeypatch):
    rng, (fit, table) = np.random.default_rng(seed), fitted(seed % 5)
    fit, new = made_wild(fit, rng) if seed >= 5 else fit, extreme_rows(table, rng)
    measure, choices = (
        ["incidence", "time_lost"][seed % 2],
        [{"flag": [0, 1]}, {"age": [60, 60.5]}][seed % 3 == 0],
    )
    assert_as_direct(
        lambda: fit.standardize(new, choices, [0.2, 5, 30], measure=measure), measure, monkeypatch
    )


@pytest.mark.parametrize("measure", ["incidence", "time_lost"])
def test_paths_match_direct_sums(measure, monkeypatch):
    rng, (fit, table) = np.random.default_rng(0), fitted(4)
    edges = np.sort(rng.uniform(0, 20, (10, 5)))
    new = extreme_rows(table, rng).with_columns(
        patient=np.arange(40) // 4,
        entry=edges[:, :-1].ravel(),
        time=edges[:, 1:].ravel(),
        site=rng.random(40) < 0.3,
    )
    assert_as_direct(lambda: fit.predict(new, [3, 11, 25], path=True, measure=measure), measure, monkeypatch)


def test_values_are_the_same_without_standard_errors_and_in_any_company():
    fit, table = fitted(2)
    new, names = extreme_rows(table, np.random.default_rng(0)), ["incidence", "survival", "cumulative_hazard"]
    whole = fit.predict(new, [1, 20])
    assert_frame_equal(fit.predict(new, [1, 20], se=False)[names], whole[names], check_exact=True)
    assert_frame_equal(
        fit.predict(new[7], [1, 20]).drop("row"), whole.filter(row=7).drop("row"), rel_tol=1e-10
    )


def test_a_short_stratum_is_summed_directly_beside_a_long_one(monkeypatch):
    fit, table = fitted(4)
    got = fit.predict(table.head(600), [1, 20]).filter(pl.col("row") < 300)
    monkeypatch.setattr(blocks, "DIRECT_STEPS", 10**9)
    assert_frame_equal(got, fit.predict(table.head(300), [1, 20]), rel_tol=1e-12, abs_tol=0)


def test_a_curves_strides_do_not_grow_with_the_event_times():
    def strides(fit, table):
        frame, times = (
            read_rows(fit._fitted, table.head(100), roles.predictor_columns(fit.model)),
            np.array([20.0]),
        )
        population = Population(fit._fitted, frame, map)
        curves = Curves(fit._fitted, population.stratum, times, map)
        rows = curves.rows(population, slice(0, 100), times)
        path, counts = curves._path(rows), []
        for curve in range(100):
            walk(
                curves._hazards,
                curves._trees.runs,
                curves._blocks,
                rows,
                curve,
                1.0,
                curves._predictor(),
                path,
            )
            counts.append(path.marks[0, 0])
        return np.mean(counts)

    small, large = strides(*fitted(5)), strides(*fitted(5, 35_000))
    assert large < 1.2 * small < 1_000
