"""What `penalty="auto"` chooses, and what it leaves as the user gave it."""

import pickle
import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bvcr
from bvcr import CrossValidation, FitWarning, Model, ModelError, Penalty, Smooth, Spline, Varying, limits
from bvcr.model.file import read_model_file, to_toml
from tests.helpers.cases import assert_close, design_of
from tests.helpers.direct import Direct

OUTCOME = {"time": "time", "event": "event"}
MODEL = Model(**OUTCOME, varying=["z"], modifier="x")
PLACES = np.linspace(0.01, 0.99, 60)
SPLINES = ["time_size", "time_knots", "modifier_size", "modifier_knots"]


def waves(x):
    return 0.6 * np.sin(10 * np.pi * x)


def plane(day, x):
    return 1 - 0.05 * day - 0.8 * x


def cohort(effect, rows=6_000, days=20, calendar=lambda x: 0, seed=0):
    """Whole days. z has `effect(day, x)`; `idle` has none, and neither has the level c of `group`."""
    rng = np.random.default_rng(seed)
    z, x, day = rng.random(rows) < 0.4, rng.random(rows), np.arange(1, days + 1)[:, None]
    struck = rng.random((days, rows)) < 0.8 / days * np.exp(z * effect(day, x) + calendar(x))
    event = struck.any(axis=0)
    return pl.DataFrame(
        {
            "time": np.where(event, struck.argmax(axis=0) + 1, days),
            "event": event.astype(int),
            "z": z.astype(int),
            "x": x,
            "idle": rng.integers(0, 2, rows),
            "group": np.where(z, "b", rng.choice(["a", "c"], rows)),
            "site": rng.integers(0, 8, rows),
        }
    )


WAVY = cohort(lambda day, x: waves(x))
PLANE = cohort(plane)


def errors(fit, term, truth, **points):
    """The root mean squared error, and the share of the intervals that cover."""
    table = fit.surface(term, **points)
    error = table["estimate"].to_numpy() - truth(table["time"].to_numpy(), table["modifier"].to_numpy())
    return np.sqrt(np.mean(error**2)), np.mean(np.abs(error) < 1.96 * table["se"].to_numpy())


def test_the_estimate_maximizes_its_penalized_likelihood():
    table = PLANE.head(900)
    fit = MODEL.fit(table)
    estimate = fit._fitted.causes[0].estimate
    loglik, score, information = Direct(MODEL, design_of(fit), table, 1).evaluate(fit[1].params)
    assert fit.statistics()["loglik"].item() == pytest.approx(loglik)
    assert_close(estimate.inverse @ (information @ fit[1].params + score), fit[1].params, 1e-7)
    assert np.linalg.eigvalsh(fit[1].covariance - estimate.inverse).min() > -1e-12


def test_a_spline_grows_for_waves_and_the_tables_show_it():
    fit = MODEL.fit(WAVY)
    assert fit.warnings == ()
    assert fit.penalties().select(SPLINES).row(0) == (7, "even", 19, "even")
    error, coverage = errors(fit, "z", lambda day, x: waves(x))
    assert error < 0.15 and coverage > 0.88
    tuning = fit.tuning()
    assert tuning["chosen"].arg_true().to_list() == [tuning["criterion"].arg_min()]
    assert_frame_equal(
        *(each.select("time", "modifier", *SPLINES) for each in (tuning.filter("chosen"), fit.penalties()))
    )
    chosen = fit.penalties().row(0, named=True)
    assert 0.5 < chosen["modifier_sd"] / np.std(waves(PLACES)) < 2
    assert chosen["time_sd"] < 0.1 and chosen["time"] > 3 * chosen["modifier"]


def test_a_plane_keeps_its_splines_and_costs_few_parameters():
    fits = [MODEL.fit(cohort(plane, seed=seed)) for seed in range(5)]
    chosen = pl.concat(fit.penalties() for fit in fits)
    assert chosen["time_size"].median() == chosen["modifier_size"].median() == 7
    assert 2.5 < chosen["edf"].median() < 5
    assert np.median([errors(fit, "z", plane)[0] for fit in fits]) < 0.08


def test_a_flat_fit_still_allows_for_variation():
    """Each row has a twin with the other exposure, so the data show no effect at all."""
    table = pl.concat([PLANE.head(500).with_columns(z=value) for value in (0, 1)])
    fit, fixed = MODEL.fit(table), Model(**OUTCOME, fixed=["z"]).fit(table)
    assert fit.penalties()["time_sd"].item() == fit.penalties()["interaction_sd"].item() == 0
    assert fit.surface("z")["se"].min() > 1.05 * fixed.coefficients()["se"].item()
    assert "time: flat" in fit.summary()


def test_time_knots_crowd_towards_an_early_spike_unless_they_are_given():
    def spike(day, x):
        return 3 * np.exp(-day / 4)

    table, model = cohort(spike, rows=15_000, days=400), Model(**OUTCOME, varying=["z"])
    fit = model.fit(table)
    assert "early" in fit.penalties()["time_knots"].item()
    assert errors(fit, "z", spike, time=range(1, 40))[0] < 0.2
    assert replace(model, time_spline=Spline(knots="even")).fit(table).tuning()["time_knots"].eq("even").all()


@pytest.mark.parametrize("spline", [Spline(size=7), Spline(4), Spline(knots=[0.3, 0.6])])
def test_a_given_spline_is_kept_and_the_warning_names_a_size_that_will_do(spline):
    with pytest.warns(FitWarning, match="modifier_spline of 'z' is too small") as caught:
        fit = replace(MODEL, modifier_spline=spline).fit(WAVY)
    assert fit.tuning()["modifier_size"].unique().to_list() == [spline.size]
    size = int(re.search(r"Spline\(size=(\d+)\)", str(caught[0].message))[1])
    assert replace(MODEL, modifier_spline=Spline(size)).fit(WAVY).warnings == ()
    assert replace(MODEL, modifier_spline=spline).fit(PLANE).warnings == ()


def test_only_the_term_that_needs_it_grows_and_levels_grow_together():
    fit = replace(MODEL, varying=["idle", "group"]).fit(WAVY)
    sizes = fit.penalties().select("term", "modifier_size").rows()
    assert sizes == [("idle", 7), ("group[b]", 19), ("group[c]", 19)]
    assert errors(fit, "group[b]", lambda day, x: waves(x))[0] < 0.17
    assert errors(fit, "group[c]", lambda day, x: 0)[0] < 0.1


def test_growth_stops_at_the_limit_on_parameters(monkeypatch):
    monkeypatch.setattr(limits, "PARAMETERS", 100)
    assert len(replace(MODEL, background=False).fit(WAVY)[1].params) == 49
    assert len(replace(MODEL, background=True).fit(WAVY)[1].params) == 49 + 42
    monkeypatch.setattr(limits, "PARAMETERS", 60)
    with pytest.warns(FitWarning, match="'x' needs a background.*the limit is 60"):
        assert len(MODEL.fit(WAVY)[1].params) == 49


def test_a_grown_fit_does_not_depend_on_order_threads_memory_units_or_saving(tmp_path):
    model = replace(MODEL, strata="site", fixed=[Smooth("x", penalized=True)])
    fit = model.fit(WAVY, threads=1)
    assert fit.penalties()["modifier_size"][0] == 19
    fit.save(tmp_path / "fit.bvcr")
    WAVY.write_parquet(tmp_path / "rows.parquet")
    others = [
        model.fit(WAVY.sample(fraction=1, shuffle=True, seed=1), threads=2),
        model.fit(tmp_path / "rows.parquet", memory="4MB"),
        bvcr.load(tmp_path / "fit.bvcr"),
    ]
    for other in others:
        assert_frame_equal(other.penalties(), fit.penalties())
    rescaled = model.fit(WAVY.with_columns(pl.col("time") * 24, pl.col("x") * 1e3 + 5e4))
    for other in (*others, rescaled):
        assert_close(other[1].params, fit[1].params, 1e-7)
        assert_close(other[1].covariance, fit[1].covariance, 1e-6)


def test_an_infinite_adjuster_stays_infinite_when_a_spline_grows():
    table = WAVY.with_columns(spared=(pl.col("event") == 0) & (pl.int_range(pl.len()) % 40 == 0))
    with pytest.warns(FitWarning, match="No estimate for 'spared'"):
        fit = replace(MODEL, fixed=["spared"]).fit(table)
    assert fit.penalties()["modifier_size"].item() == 19
    assert_close(
        fit.surface("z")["se"], MODEL.fit(table.filter(spared=False)).surface("z")["se"].to_numpy(), 0.02
    )


def test_an_open_size_differs_from_a_given_seven_wherever_a_model_goes(tmp_path):
    assert Spline().size == 7 and Spline() == Spline(size=7)
    for spline, size in ((Spline(), 19), (Spline(size=7), 7)):
        model = Model(**OUTCOME, varying=[Varying("z", "x", None, spline)], fixed=[Smooth("x", spline, True)])
        (tmp_path / "model.toml").write_text(to_toml(model))
        model.fit(PLANE).save(tmp_path / "fit.bvcr")
        copies = read_model_file(tmp_path / "model.toml").model, bvcr.load(tmp_path / "fit.bvcr").model
        for copy in (*copies, pickle.loads(pickle.dumps(model))):
            assert copy == model
            assert to_toml(copy).count("size = 7") == (2 if size == 7 else 0)
    assert "size = 7" in to_toml(replace(MODEL, time_spline=Spline(7)))


def test_a_penalized_smooth_grows_and_keeps_the_calendar_out_of_the_surface():
    table = cohort(lambda day, x: 0.3, calendar=waves)
    fit = replace(MODEL, fixed=[Smooth("x", penalized=True)]).fit(table)
    assert fit.penalties().select("term", "modifier_size").rows() == [("z", 7), ("s(x)", 19)]
    assert errors(fit, "z", lambda day, x: 0.3)[0] < 0.08
    assert np.std(fit.surface("x", modifier=PLACES)["estimate"].to_numpy() - waves(PLACES)) < 0.1


def test_a_penalized_smooth_alone_does_not_depend_on_the_end_at_which_it_is_pinned():
    table = cohort(lambda day, x: 0, rows=3_000, calendar=waves)
    model = Model(**OUTCOME, fixed=[Smooth("x", penalized=True)])
    fit, mirrored = model.fit(table), model.fit(table.with_columns(-pl.col("x")))
    curve, image = fit.surface("x", modifier=PLACES), mirrored.surface("x", modifier=-PLACES)
    assert np.ptp((curve["estimate"] - image["estimate"]).to_numpy()) < 1e-6
    assert_frame_equal(fit.tests(), mirrored.tests(), rel_tol=1e-4)
    assert fit.tests()["method"].item() == "directional"


def test_a_penalized_smooth_has_usable_intervals_in_a_small_sample():
    table = PLANE.head(400).with_columns(pl.col("x").log())
    rough, smooth = (
        Model(**OUTCOME, fixed=[Smooth("x", penalized=each)]).fit(table) for each in (False, True)
    )
    assert smooth.surface("x")["se"].max() < min(0.8, rough.surface("x")["se"].max() / 1.5)


@pytest.mark.parametrize("penalty", [Penalty(1, 1), CrossValidation("gcv", grid=[Penalty(1, 1)])])
def test_other_penalties_say_that_they_leave_a_smooth_unpenalized(penalty):
    plain, asked = (replace(MODEL, fixed=[Smooth("x", penalized=each)]) for each in (False, True))
    with pytest.warns(FitWarning, match=r"leaves 's\(x\)' unpenalized"):
        fit = asked.fit(PLANE, penalty)
    assert_close(fit[1].params, plain.fit(PLANE, penalty)[1].params)
    with pytest.raises(ModelError, match="penalized must be true or false"):
        Smooth("x", penalized="yes")


@pytest.mark.parametrize("side", [0, 1])
def test_few_events_on_either_side_are_a_warning(side):
    rare = pl.int_range(pl.len()) < 20
    table = PLANE.head(600).with_columns(z=(rare == bool(side)).cast(int), copies=10)
    model = Model(**OUTCOME, varying=["z", "idle", "x"])
    with pytest.warns(FitWarning, match=r"Few events .* inform 'z'\."):
        fit = model.fit(table)
    for each in (fit, model.fit(table, Penalty(1))):
        with pytest.warns(FitWarning, match="Few events"):
            each.tests()
    assert replace(model, weights="copies").fit(table)._fitted.causes[0].estimate.few_events == ()
