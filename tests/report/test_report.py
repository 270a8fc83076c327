import re
import shlex
import subprocess
import sys

import matplotlib
import numpy as np
import polars as pl
import pytest

import bvcr
from bvcr import simulate
from bvcr.model.file import read_model_file
from bvcr.report import figures, markup
from bvcr.results import evidence
from tests.helpers.page import Page, written

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")

NASTY = "<b>$\\x$ & \"_'</b><script>"


@pytest.fixture
def report(tmp_path):
    return lambda fit, **options: written(fit, tmp_path, **options)


@pytest.fixture(scope="module")
def stays():
    return simulate.readmission(30_000).with_columns(age=pl.when(pl.int_range(pl.len()) >= 7).then("age"))


def cox(**arguments):
    return bvcr.Model(**{"time": "days", "event": "outcome", "censored": "none", **arguments})


def test_a_report_is_whole_and_in_order(stays, tmp_path, report):
    model = cox(causes=["readmission"], varying=["covid"], modifier="discharge_date", fixed=["age"])
    stays.write_parquet(path := tmp_path / "my stays.parquet")
    fit, settings = model.fit(path, bvcr.Penalty(1, 2)), dict(matplotlib.rcParams.copy())
    page = report(fit)
    assert page.of("h2") == [
        "Main findings",
        "Who was studied",
        "All effects",
        "Model",
        "Diagnostics",
        "Methods",
        "How to repeat the run",
    ]
    assert page.of("li")[0] == "Dropped 7 of 30,000 rows with missing values (age: 7)."
    assert len(page.figures) == 2  # over time, and the forest: the tests find no change with the date
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe"}
    assert [each["href"] for tag, each in page.tags if tag == "a"] == [
        f"#{each['id']}" for tag, each in page.tags if tag == "section"
    ]
    assert all(each["src"].startswith("data:") for _, each in page.tags if "src" in each)
    assert dict(matplotlib.rcParams.copy()) == settings

    assert fit.tests().filter(hypothesis="time")["p"].item() < 0.001
    assert re.search(r"There is evidence of change over follow-up \(p<0.001\)", page.text)
    ratio, *window = re.search(r"averages (\S+) \(.*?\) for time (\d+) to (\d+)", page.text).groups()
    assert ratio == f"{np.exp(fit.average('covid', list(map(int, window)))['estimate'].item()):.2f}"

    toml, command = page.of("pre")
    (tmp_path / "model.toml").write_text(toml)
    again = read_model_file(tmp_path / "model.toml")
    assert (again.model, again.penalty) == (model, bvcr.Penalty(1, 2))
    assert shlex.split(command)[:3] == ["bvcr", "fit", str(path)]


def test_an_effect_that_is_absent_is_not_claimed(stays, report):
    noise = stays.with_columns(noise=np.random.default_rng(1).integers(2, size=stays.height))
    fit = cox(causes=["death"], varying=["noise"]).fit(noise)
    assert fit.tests()["p"].min() > 0.05
    page = report(fit)
    assert "no clear change over follow-up" in page.text and not page.figures
    assert not re.search("There is evidence|is lowest|per unit", page.text)


def test_labels_are_escaped_in_the_page_and_literal_in_figures(stays, report):
    data = stays.with_columns(pl.col("outcome").replace("death", NASTY)).rename(
        {"covid": NASTY, "bmi": "年齢\x01"}
    )
    fit = cox(causes=[NASTY], varying=[NASTY], fixed=["年齢\x01"]).fit(data)
    for page in (Page(fit._repr_html_()), whole := report(fit, data=data)):
        assert not {tag for tag, _ in page.tags} & {"b", "script"}
        assert NASTY in page.of("td")
    assert NASTY in whole.figures[0] and NASTY in whole.figures[1] and "年齢" in whole.figures[-1]


def test_small_counts_are_masked(stays, report):
    data = pl.concat([stays.filter(pl.col("outcome") != "death"), stays.filter(outcome="death").tail(9)])
    fit = cox(fixed=["age"]).fit(data)
    assert "death: 9" in report(fit).text
    page = report(fit, min_cell=11)
    hidden = {
        "9",
        str(data["age"].null_count()),
        f"{data.height:,}",
        f"{(data['outcome'] == 'none').sum():,}",
    }
    assert not hidden & set(re.split(r"[\s;()]+", page.text))
    assert "death: *" in page.text and "--min-cell 11" in page.text


def test_a_plain_cox_model_loaded_without_baselines_with_an_eventless_cause(stays, tmp_path, report):
    fit = cox(causes=["death", "transplant"], fixed=["sex"]).fit(stays)
    fit.save(tmp_path / "fit.bvcr", baselines=False)
    page = report(bvcr.load(tmp_path / "fit.bvcr"))
    assert page.text == report(fit).text
    assert len(page.figures) == 1
    assert "There are no events, so nothing is estimated." in page.of("span")


def test_a_model_without_terms(stays, report):
    page = report(cox().fit(stays))
    assert "The model has no terms." in page.text and "All effects" not in page.of("h2")


def test_many_terms_are_cut_short_and_the_page_says_so(stays, report, monkeypatch):
    monkeypatch.setattr(figures, "MOST_FIGURES", 2)
    monkeypatch.setattr(markup, "MOST_ROWS", 4)
    fit = cox(varying=["covid"], modifier="discharge_date").fit(stays, bvcr.Penalty(1, 1))
    monkeypatch.setattr(evidence, "SIGNIFICANCE", 1.0)
    page = report(fit)
    assert ["on death" in each for each in page.figures] == [True, False]
    assert "omits 4 figures" in page.text and "the first 4 rows; fit.tests() has all" in page.text


def test_a_failure_leaves_the_old_report(stays, tmp_path):
    (path := tmp_path / "report.html").write_text("old")
    with pytest.raises(bvcr.ModelError, match="min_cell"):
        cox().fit(stays).report(path, min_cell=-1)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_only_drawing_imports_matplotlib_and_the_report_needs_no_pyplot(tmp_path):
    script = """
import sys, bvcr
fit = bvcr.Model(time="days", event="outcome", censored="none", fixed=["age"]).fit(bvcr.simulate.readmission(900))
assert "<table>" in fit._repr_html_() and "matplotlib" not in sys.modules
fit.report("report.html")
assert "matplotlib" in sys.modules and "matplotlib.pyplot" not in sys.modules
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_causes_share_a_colour_scale(stays, report, monkeypatch):
    monkeypatch.setattr(evidence, "SIGNIFICANCE", 1.0)
    page = report(cox(varying=["covid"], modifier="discharge_date").fit(stays, bvcr.Penalty(1, 1)))
    death, readmission = (each.split() for each in page.figures[:2])
    assert "death" in death and [
        each.replace("death", "readmission") for each in death if each[0].isdigit()
    ] == [each for each in readmission if each[0].isdigit()]


def test_labels_name_things_everywhere(stays, tmp_path, report):
    data = stays.with_columns(pl.col("outcome").replace_strict({"none": 0, "readmission": 1, "death": 2}))
    labels = {
        1: "Return",
        2: "Demise",
        "covid": "Infection",
        "discharge_date": "Day of leaving",
        "race": "Group",
    }
    model = cox(censored=0, varying=["covid"], modifier="discharge_date", fixed=["race"], labels=labels)
    model.fit(data, bvcr.Penalty(1, 1)).save(tmp_path / "fit.bvcr")
    page = report(bvcr.load(tmp_path / "fit.bvcr"), data=data)
    shown = " ".join([page.text.rpartition("How to repeat")[0], *page.figures])
    assert all(label in shown for label in labels.values())
    assert not re.search("covid|discharge_date|race|[Cc]ause [12]", shown)
    assert "outcome = 2" in report(cox(censored=0, fixed=["sex"]).fit(data)).figures[1]
