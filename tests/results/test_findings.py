"""The findings, the table of ratios and their export say what the data support."""

import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import bvcr
from bvcr.model.file import model_from_dict, model_to_dict
from bvcr.results import text
from tests.helpers.page import Page
from tests.helpers.results import quiet_fit

MODEL = bvcr.Model(time="time", event="event", varying=["z"], modifier="x", fixed=["w", "group"])


def cohort(early, late, rows=3_000, seed=0):
    """The log hazard ratio of z is `early` until time 0.5, and then `late`."""
    random = np.random.default_rng(seed)
    z, w = random.integers(0, 2, rows), random.normal(60, 100, rows)
    first, second = (random.exponential(np.exp(-effect * z - w / 500)) for effect in (early, late))
    time = np.where(first < 0.5, first, 0.5 + second)
    event = (time < 2) * random.choice([1, 2], rows, p=[0.8, 0.2])
    others = {"x": random.random(rows), "group": random.choice(list("abc"), rows)}
    return pl.DataFrame({"time": time.clip(max=2), "event": event, "z": z, "w": w} | others)


def finding(fit, subject):
    found = fit.summary().partition("Findings")[2].partition("\n\n")[0].split("\n  - ")
    return " ".join(next(each for each in found if each.startswith(f"{subject}. ")).split())


def numbers(cell):
    return [float(each) for each in re.search(r"([\d.]+) \(([\d.]+), ([\d.]+)\)", cell).groups()]


@pytest.mark.parametrize("penalty", ["auto", None, bvcr.Penalty(np.inf, np.inf)])
def test_a_constant_effect_is_one_line_with_a_constant_fits_ratio(penalty):
    data, model = cohort(0.5, 0.5), replace(MODEL, time_spline=bvcr.Spline(4), modifier_spline=bvcr.Spline(4))
    said = finding(quiet_fit(model, data, penalty), "z")
    plain = quiet_fit(
        replace(MODEL, varying=[], modifier=None, fixed=["z", "w", "group"]), data
    ).coefficients()
    assert numbers(said) == pytest.approx(
        plain.select("hazard_ratio", "ratio_lower", "ratio_upper").row(0), abs=0.02
    )
    assert "1 against 0" in said and "lowest" not in said and said.count(". ") == 1


def test_a_change_is_quoted_by_windows_and_marked_in_the_table():
    fit = quiet_fit(MODEL, cohort(1, -0.5), "auto")
    said = finding(fit, "z")
    assert "evidence of change over follow-up (p<0.001), but not with x" in said
    quoted = re.findall(r"([\d.]+ \([\d., ]+\)) for (?:time )?([\d.]+) to ([\d.]*\d)", said)
    assert len(quoted) == 3 and numbers(quoted[0][0])[1] > 1 > numbers(quoted[-1][0])[2]
    box = (
        [float(each) for each in re.search(r"For x ([\d.]+) to ([\d.]*\d)", said).groups()]
        if "For x" in said
        else None
    )
    for cell, *window in quoted:
        mean = fit.average("z", list(map(float, window)), box)["estimate", "lower", "upper"].row(0)
        assert numbers(cell) == pytest.approx(np.exp(mean), abs=0.011) and max(map(len, window)) <= 4
    assert fit.table().filter(term="z")[0, 2].endswith("†")


def test_a_disagreement_of_test_and_interval_is_explained():
    explained = 0
    for seed in range(12):
        fit = quiet_fit(replace(MODEL, causes=[1]), cohort(0.22, 0.22, 500, seed), bvcr.Penalty(5, 5))
        said, rejected = finding(fit, "z"), fit.tests().filter(hypothesis="zero")["p"].item() < 0.05
        if "no clear change" in said:
            assert ("The test of any effect" in said) == (
                rejected != (float(fit.table()[1, 3].lstrip("<")) < 0.05)
            )
            explained += "The test of any effect" in said
    assert explained


def test_a_smooth_is_never_quoted_at_its_reference():
    data = cohort(0, 0).with_columns(
        v=pl.col("w").abs(), time=pl.col("time") / (1 + (pl.col("x") - 0.5).abs() * 4)
    )
    fit = quiet_fit(bvcr.Model.from_formula("Surv(time, event) ~ s(x) + s(z + v)", causes=[1]), data, "auto")
    anchor, cell, place = re.search(
        r"against ([\d.]+), is (.*?) at x ([\d.]+);", finding(fit, "s(x)")
    ).groups()
    expected = fit.surface("s(x)", modifier=float(place), relative_to={"modifier": float(anchor)})
    assert numbers(cell) == pytest.approx(np.exp(expected["estimate", "lower", "upper"].row(0)), abs=0.006)
    assert len(place) <= 4 and "(reference)" not in finding(fit, "s(x)")


@pytest.mark.parametrize(
    "ratios, shown",
    [
        ((1.2, 1.1, 1.31), "1.20 (1.10, 1.31)"),
        ((1.0121, 1.011, 1.0132), "1.0121 (1.0110, 1.0132)"),
        ((1.025, 1.007, 1.044), "1.025 (1.007, 1.044)"),
        ((1, 1, 1), "1 (reference)"),
    ],
)
def test_digits_follow_the_width(ratios, shown):
    assert text.hazard_ratio(*np.log(ratios)) == shown


def test_the_table_has_the_coefficients_side_by_side():
    labels = {2: "death", "group": "Group", "w": "Weight"}
    data = cohort(0.5, 0.5)
    fit = quiet_fit(replace(MODEL, labels=labels, reference={"group": "b"}), data, bvcr.Penalty(9, 9))
    table = fit.table(0.9)
    assert table.columns[2:] == ["event = 1: HR (90% CI)", "event = 1: p", "death: HR (90% CI)", "death: p"]
    assert table.select("term", "level").rows() == [
        ("Events", ""),
        ("z", "yes, mean"),
        ("Weight", "per unit"),
        *(("Group", each) for each in "bac"),
    ]
    assert table.row(3)[2:] == ("1 (reference)", "") * 2 and table[0, 4] == str((data["event"] == 2).sum())
    expected = fit.coefficients(0.9).filter(cause=2).select("hazard_ratio", "ratio_lower", "ratio_upper")
    np.testing.assert_allclose([numbers(table[row, 4]) for row in (2, 4, 5)], expected, atol=0.005)
    assert len(set(numbers(table[2, 4]))) == 3
    assert fit.table(min_cell=1_000)[0, 4] == "*"


def test_exports_keep_text_inert():
    table = pl.DataFrame(
        {"term": ["a|b_<i>", "a|b_<i>", "c"], "level": ["5%", "$x$ & y", None], "p": ["0.10", "*", "1"]}
    )
    markdown = [re.split(r"\s*(?<!\\)\|\s*", line)[1:-1] for line in bvcr.format_table(table).splitlines()]
    assert markdown[2:4] == [[r"a\|b\_\<i\>", "5%", "0.10"], ["", r"\$x\$ \& y", r"\*"]]
    latex = bvcr.format_table(table, "latex")
    assert r"5\%" in latex and r"\$x\$ \& y" in latex and r"\toprule" in latex
    page = Page(bvcr.format_table(table, "html"))
    assert "i" not in dict(page.tags) and page.of("td")[0].strip() == "a|b_<i>"
    with pytest.raises(bvcr.ModelError, match="latex"):
        bvcr.format_table(table, "latx")


def test_labels_are_checked_and_survive_a_model_file():
    model = replace(MODEL, labels={1: "one", "z": "Zed"})
    assert model_from_dict(model_to_dict(model)) == model
    for wrong in (["z"], {"z": 1}, {"z": " "}):
        with pytest.raises(bvcr.ModelError, match="label"):
            replace(MODEL, labels=wrong)
