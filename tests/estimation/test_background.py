"""A surface for all rows keeps an exposure from being credited with what the modifier does by itself."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from survival import datasets

import bvcr
from bvcr import CrossValidation, Model, ModelError, Penalty, Smooth, Spline, Varying
from bvcr.backends.choose import open_backend
from bvcr.cohort.clean import Columns
from bvcr.estimation import smoothed
from bvcr.estimation.background import BackgroundCheck, FitPoint
from bvcr.estimation.estimator import Estimator
from bvcr.likelihood.residuals import evaluate_by_events
from bvcr.model.file import read_model_file, to_toml
from bvcr.runtime.progress import Progress
from tests.helpers.backgrounds import aging, background_edf, fit_terms
from tests.helpers.cases import assert_close, engine, random_table
from tests.helpers.direct import Direct
from tests.helpers.results import LINE, assert_same_estimates, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
ROWS = aging()
SMALL = "size = 4, degree = 2"
CALL = "The data call for a background"


@pytest.fixture(scope="module")
def fit():
    return fit_terms("vary(coin, age)", ROWS)


def least_p(fit):
    return fit.tests().filter(~pl.col("term").str.starts_with("s("))["p"].min()


def test_a_coin_toss_has_no_effect_on_a_real_cohort():
    rows = pl.DataFrame(datasets.load_mgus2(), strict=False)
    model = Model.from_formula("Surv(futime, death) ~ vary(coin, age, size = 5)")
    tossed = [
        rows.with_columns(coin=np.random.default_rng(seed).random(rows.height) < 0.5) for seed in range(5)
    ]
    assert least_p(replace(model, background=False).fit(tossed[0])) < 1e-6
    assert (pl.concat(model.fit(each).tests() for each in tossed)["p"] < 0.05).sum() <= 3


def test_a_strong_background_does_not_lead_the_solver_astray(monkeypatch):
    rows = pl.DataFrame(datasets.load_flchain(), strict=False).select("age", t="futime", e="death")
    passes = []
    monkeypatch.setattr(Progress, "finish_pass", lambda self: passes.append(self))
    fit = fit_terms(
        "vary(coin, age)", rows.with_columns(coin=np.random.default_rng([1, 0, 1]).random(rows.height) < 0.5)
    )
    assert len(passes) < 25 and fit.statistics()["converged"].all() and least_p(fit) > 0.001


@pytest.mark.parametrize("exposure", ["coin", "level", "arm"])
def test_no_kind_of_exposure_takes_up_the_background(exposure):
    terms = f"vary({exposure}, age, {SMALL})"
    assert least_p(fit_terms(terms, ROWS, background=False)) < 1e-4
    fit = fit_terms(terms, ROWS)
    assert least_p(fit) > 0.01 and background_edf(fit) > 1
    surface = fit.surface(fit.tests()["term"][0])
    assert ((surface["lower"] < 0) & (surface["upper"] > 0)).mean() > 0.9


def test_the_origin_of_a_measurement_does_not_matter():
    first, second = (
        fit_terms(f"vary(I(level - {origin}), age, {SMALL})", ROWS, background=True) for origin in (0, 2e3)
    )
    assert_close(first[1].params, second[1].params, 1e-6)


def test_it_is_left_out_only_where_it_would_not_matter():
    plain, real = (aging(6_000, exposed=0.05, strength=each, effect=0.5) for each in (0, 1))
    spared = fit_terms("vary(coin, age)", plain)
    assert background_edf(spared) is None and "a check found that it would not matter" in " ".join(
        spared.summary().split()
    )
    np.testing.assert_array_equal(
        spared[1].params, fit_terms("vary(coin, age)", plain, background=False)[1].params
    )
    assert background_edf(fit_terms("vary(coin, age)", real)) > 1
    assert background_edf(fit_terms("vary(coin, age) + strata(age)", real)) is None


def test_waves_that_the_first_spline_cannot_follow_are_found():
    rng = np.random.default_rng(3)
    day = rng.integers(0, 400, 8_000)
    wave = np.sin(day / 10)
    time = np.ceil(rng.exponential(30 * np.exp(-0.5 * wave)))
    rows = pl.DataFrame(
        {"t": time.clip(max=20), "e": time <= 20, "day": day, "z": rng.random(8_000) < 0.08 * (1 + wave)}
    )
    assert (
        least_p(fit_terms("vary(z, day)", rows, background=False))
        < 0.01
        < least_p(fit_terms("vary(z, day)", rows))
    )


@pytest.mark.parametrize("penalty", [None, Penalty(1, 1), CrossValidation("gcv", grid=[Penalty(1, 1)])])
def test_other_penalties_keep_their_numbers_and_warn(penalty):
    terms = f"vary(coin, age, {SMALL})"
    unsaid, without, beside = (
        fit_terms(terms, ROWS, penalty, background=each) for each in (None, False, True)
    )
    np.testing.assert_array_equal(unsaid[1].params, without[1].params)
    assert [CALL in " ".join(each.warnings) for each in (unsaid, without, beside)] == [True, False, False]
    assert least_p(beside) > 0.01
    assert CALL not in " ".join(fit_terms(terms, aging(strength=0, effect=0.7), penalty).warnings)


def test_a_measurement_that_looks_like_a_constant_is_warned_of():
    assert CALL in " ".join(fit_terms(f"vary(level, age, {SMALL})", ROWS, None).warnings)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_the_likelihood_is_that_of_direct_sums(ties):
    table = random_table(2, 300)
    model = Model(
        time="time",
        event="event",
        entry="entry",
        weights="weight",
        strata="site",
        varying=[
            Varying("z", "x", LINE, LINE),
            Varying("group", "x", None, LINE),
            Varying("flag", "age", LINE, LINE),
        ],
        fixed=["dose"],
        ties=ties,
        causes=[1],
        background=True,
    )
    estimate = quiet_fit(model, table, Penalty(1, 1))._fitted.causes[0].estimate
    assert [term.name for term in estimate.design.terms[-2:]] == ["background(x)", "background(age)"]
    direct = Direct(model, estimate.design, table, 1)
    for got, expected in zip(
        (estimate.loglik, estimate.score), direct.evaluate(estimate.params), strict=False
    ):
        assert_close(got, expected, 1e-7)
    assert_close(estimate.information, direct.evaluate(estimate.params)[2], 1e-5)
    products = 0
    for time, rows, tied in direct.risk_sets():
        design = direct.rows_at(time, rows)
        risk = direct.weight[rows] * np.exp(design @ estimate.params)
        residuals = design[tied] - risk @ design / risk.sum()
        products = products + residuals.T * direct.weight[rows][tied] @ residuals
    if ties == "breslow":
        assert_close(estimate.event_products, products)
    by_events = evaluate_by_events(engine(model, table), estimate.params)
    assert_close(by_events.loglik, estimate.loglik)
    assert_close(by_events.score, estimate.score, 1e-7)


def test_probes_by_the_events_alone_choose_the_same_splines(monkeypatch):
    rng = np.random.default_rng(5)
    day = rng.integers(0, 400, 12_000)
    time = np.ceil(rng.exponential(15 * np.exp(-0.3 * np.sin(day / 12))))
    rows = pl.DataFrame({"t": time.clip(max=8), "e": time <= 8, "day": day, "z": rng.random(12_000) < 0.5})
    exact = fit_terms("vary(z, day, time_size = 4)", rows)
    monkeypatch.setattr(smoothed, "MANY_ROWS", 0)
    quick = fit_terms("vary(z, day, time_size = 4)", rows)
    assert quick.penalties()["modifier_size"].item() > 7 and not quick.tuning().equals(exact.tuning())
    assert np.allclose(quick[True].params, exact[True].params, atol=1e-3)


def test_it_is_a_surface_on_a_column_of_ones():
    rows = ROWS.with_columns(one=1)
    ours = fit_terms(f"vary(coin, age, {SMALL})", rows, Penalty(2, 1), background=True)
    ones = fit_terms(
        f"vary(coin, age, {SMALL}) + vary(one, age, {SMALL})", rows, Penalty(2, 1), background=False
    )
    assert_close(ours[1].params[:16], ones[1].params[:16], 1e-7)
    assert_close(ours[1].covariance[:16, :16], ones[1].covariance[:16, :16], 1e-6)


def test_the_checks_overlap_is_the_exposed_share():
    for share in (0.1, 0.4):
        rows, model = (
            aging(20_000, exposed=share, strength=0),
            Model.from_formula("Surv(t, e) ~ vary(coin, age)"),
        )
        with open_backend(rows, Columns.to_fit(model), map, None, None, None) as backend:
            design = backend.layout.design()
            point = FitPoint(design, np.zeros(design.size), None, 1.0)
            check = BackgroundCheck(Estimator(backend, 0, Progress()), point, "age")
            assert check.overlap == pytest.approx(share, abs=0.025) and check.p > 0.01


@pytest.mark.parametrize("penalty", ["auto", Penalty(1, 1), None])
def test_a_line_beside_it_keeps_its_meaning(penalty):
    rows = aging(4_000, exposed=0.1)
    plain = fit_terms("age", rows.filter(coin=0)).coefficients().row(0, named=True)
    fit = fit_terms(f"vary(coin, age, {SMALL}) + age", rows, penalty, background=True)
    beside = fit.coefficients().row(0, named=True)
    assert abs(beside["estimate"] - plain["estimate"]) < plain["se"] and beside["se"] < 1.15 * plain["se"]
    assert not fit.warnings and background_edf(fit) > 0.9
    if penalty is None:
        assert fit.statistics()["edf"][0] == 16 + 12


def test_so_it_does_where_the_events_are_all_at_one_end():
    rows = pl.DataFrame(datasets.load_flchain(), strict=False).select("age", t="futime", e="death")[::2]
    rows = rows.with_columns(rare=np.random.default_rng(0).random(rows.height) < 0.05)
    plain, beside = (
        fit_terms(f"{each} + age", rows, background=True).coefficients().row(-1, named=True)
        for each in ("rare", f"vary(rare, age, {SMALL})")
    )
    assert abs(beside["estimate"] - plain["estimate"]) < plain["se"] / 2 and beside["se"] < 1.1 * plain["se"]


@pytest.mark.parametrize("smooth", ["s(age)", "s(age, penalized = FALSE)"])
def test_a_smooth_beside_it_keeps_its_meaning(smooth):
    rows = aging(4_000, exposed=0.1)
    alone, beside = (
        fit_terms(smooth, rows.filter(coin=0)),
        fit_terms(f"vary(coin, age) + {smooth}", rows, background=True),
    )
    first, second = (each.surface("s(age)", modifier=[45, 60, 75, 89]) for each in (alone, beside))
    assert ((first["estimate"] - second["estimate"]).abs() < first["se"]).all()
    assert (second["se"] < 1.3 * first["se"]).all()
    assert beside.tests().filter(term="s(age)")["p"].item() < 1e-9


def test_it_has_no_lines_of_its_own(fit):
    for table in (fit.coefficients(), fit.tests(), fit.anova(), fit.penalties(), fit.tuning(), fit.table()):
        assert not any("background" in term for term in table["term"])
    assert fit[1].names[-1].startswith("background(age)[") and fit[1].names[0] == "coin[0,0]"
    assert "has a surface over follow-up and age" in " ".join(fit.summary().split())


def test_contrasts_and_risks_include_it(fit):
    found = fit.contrast({"coin": 0, "age": 85}, {"coin": 0, "age": 45}, time=[2, 19])
    true = 40 / 25 * (1.2 - np.array([2, 19]) / 12)
    assert (np.abs(found["estimate"] - true) < 3 * found["se"]).all() and found["estimate"][0] > 1
    risks = fit.predict({"coin": [0, 0], "age": [45, 85]}, 5)
    true = [1 - np.prod(1 - 0.03 * np.exp(side * 0.8 * (1.2 - np.arange(1, 6) / 12))) for side in (-1, 1)]
    assert (np.abs(risks["incidence"] - np.array(true)) < 3 * risks["se"]).all()
    profile = fit.profile(ROWS.with_columns(old=pl.col("age") > 70), by="old")
    assert np.allclose(profile["ratio"], 1, atol=0.08)


def test_causes_may_differ_in_having_one(tmp_path):
    rows = aging(6_000, exposed=0.04)
    other = np.random.default_rng(1).geometric(0.02, rows.height)
    time = rows["t"].to_numpy()
    rows = rows.with_columns(e=np.where(other < time, 2, rows["e"]), t=np.minimum(other, time))
    for causes in ([1, 2], [2, 1]):
        fit = fit_terms(f"vary(coin, age, {SMALL})", rows, causes=causes)
        assert fit.statistics().sort("cause")["background_edf"].is_null().to_list() == [False, True]
        contrast = fit.contrast({"coin": 0, "age": 85}, {"coin": 0, "age": 45}, time=2).sort("cause")
        assert contrast["estimate"][0] > 1 and contrast["estimate"][1] == 0
    fit.save(tmp_path / "fit.bvcr")
    loaded = bvcr.load(tmp_path / "fit.bvcr")
    assert_same_estimates(fit, loaded)
    assert loaded.standardize(rows, {"coin": [0, 1]}, 9).equals(fit.standardize(rows, {"coin": [0, 1]}, 9))
    loaded.report(tmp_path / "report.html", data=rows)
    assert (tmp_path / "report.html").read_text("utf-8").count(
        "<figcaption>The hazard at each value of age"
    ) == 1


@pytest.mark.parametrize(
    "more",
    [
        {"cluster": "site"},
        {"frailty": "site"},
        {"hazard": "subdistribution"},
        {"strata": "site", "id": "id", "ties": "efron"},
    ],
)
def test_it_is_found_under_every_option(more):
    fit = fit_terms(f"vary(coin, age, {SMALL})", aging(exposed=0.15), **more)
    assert background_edf(fit) > 1 and fit.statistics()["converged"].all()
    assert fit.contrast({"coin": 0, "age": 85}, {"coin": 0, "age": 45}, time=2)["lower"].item() > 0.5


def test_an_exposure_that_the_modifier_decides_has_no_unpenalized_estimate():
    rows = ROWS.with_columns(old=pl.col("age") >= 65)
    fit = fit_terms(
        "vary(old, age, degree = 0, time_size = 2, modifier_knots = 64.5)", rows, None, background=True
    )
    assert fit.surface("old", modifier=80)["estimate"].is_null().all()


def test_a_smooth_may_vary_with_time(tmp_path):
    fit = fit_terms("vary(coin, age) + vary(s(age))", ROWS)
    assert background_edf(fit) is None and least_p(fit) > 0.01
    tests = fit.tests().filter(term="s(age)")
    assert tests["hypothesis"].to_list() == ["time", "zero"] and (tests["p"] < 0.01).all()
    assert fit.anova()["term"].to_list() == fit.penalties()["term"].to_list() == ["coin", "s(age)"]
    found = fit.surface("s(age)", time=[2, 19], modifier=85, relative_to={"modifier": 45})
    assert (np.abs(found["estimate"] - 40 / 25 * (1.2 - np.array([2, 19]) / 12)) < 3 * found["se"]).all()
    assert "It changes over follow-up" in " ".join(fit.summary().split())
    (tmp_path / "model.toml").write_text(to_toml(fit.model))
    assert read_model_file(tmp_path / "model.toml").model == fit.model
    assert fit.model.fixed == (Smooth("age", penalized=True, time_spline=Spline()),)
    fit.report(tmp_path / "report.html")


def test_no_finding_speaks_of_a_column_from_one_of_its_terms():
    flat = aging(strength=0).with_columns(pl.col("t").sort_by("age"))
    text = " ".join(fit_terms("s(age) + vary(I(age - 60))", flat).summary().split())
    assert "no clear evidence of an effect" not in text and text.count("Other terms use age too") == 2


@pytest.mark.parametrize(
    ("terms", "more", "fault"),
    [
        ("vary(s(age)) + s(age)", {}, "contains s"),
        ("vary(s(age), level)", {}, "time alone"),
        ("vary(coin, age)", {"background": "yes"}, "background must be"),
    ],
)
def test_what_makes_no_sense_is_refused(terms, more, fault):
    with pytest.raises(ModelError, match=fault):
        fit_terms(terms, ROWS, **more)


def test_a_band_covers_that_of_a_tenth_of_the_penalty():
    rows = aging(strength=0, effect=0.3)
    estimate = fit_terms(f"vary(coin, age, {SMALL})", rows, Penalty(1, 1))._fitted.causes[0].estimate
    rough = fit_terms(f"vary(coin, age, {SMALL})", rows, Penalty(0.1**0.5, 0.1**0.5))[1]
    assert np.allclose(estimate.relaxed(0.1).params, rough.params, atol=0.03)
    curvature = np.linalg.inv(estimate.inverse) - estimate.information
    assert_close(estimate.relaxed(0.1).inverse, np.linalg.inv(estimate.information + curvature / 10), 1e-7)
    fit = fit_terms("vary(coin, age)", ROWS, background=False)
    band = fit.surface("coin", band="simultaneous")
    above, below = ((band[each] - band["estimate"]).abs() / band["se"] for each in ("upper", "lower"))
    assert min(above.min(), below.min()) > 2.3 and (above - below).abs().max() > 0.3


def test_a_majority_is_the_backgrounds_origin_however_it_is_coded():
    rows = aging(exposed=0.8, effect=0.3).with_columns(other=1 - pl.col("coin"))
    rows = rows.with_columns(word=pl.col("coin").replace_strict({0: "a", 1: "b"}))
    fits = {name: fit_terms(f"vary({name}, age)", rows) for name in ("other", "coin", "word")}
    minority, risks = fits["other"].surface("other"), fits["other"].predict(rows.head(9), 10)
    for name, term in (("coin", "coin"), ("word", "word[b]")):
        found = fits[name].surface(term)
        assert_close(found["estimate"], -minority["estimate"], 1e-5)
        assert_close(found["se"], minority["se"], 1e-5)
        assert_close(fits[name].predict(rows.head(9), 10)["incidence"], risks["incidence"], 1e-5)


@pytest.mark.parametrize("majority", ["b", "c", "d"])
def test_without_a_penalty_the_backgrounds_origin_changes_nothing(majority):
    rows = ROWS.with_columns(
        arm=pl.Series(np.random.default_rng(1).choice([*"abcd", *majority * 6], ROWS.height))
    )
    centred, plain = (
        fit_terms(f"vary(arm, age, {SMALL}) {more}", rows, None, background=True) for more in ("", "+ age")
    )
    assert [
        any(term.centre for term in each._fitted.design.terms if term.level) for each in (centred, plain)
    ] == [True, False]
    for level in "bcd":
        assert_close(*(each.surface(f"arm[{level}]")["estimate"] for each in (centred, plain)), 1e-5)
