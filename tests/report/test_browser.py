"""The report in Chromium: on a desktop, on a phone and in print."""

import shutil

import polars as pl
import pytest
from playwright.sync_api import sync_playwright
from survival import datasets

import bvcr
from bvcr.cli import main
from tests.helpers.results import quiet_fit

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")

ATTACK = "<img src=x onerror=\"document.title='run'\"><script>document.title='run'</script>"
A4_TEXT_WIDTH = 680  # in pixels, within the page's margins
OVERFLOWING = """() => [...document.querySelectorAll("body, body *")]
    .filter(each => each.getBoundingClientRect().right > innerWidth + 1
        || each.scrollWidth > each.clientWidth + 1 && each.clientWidth)
    .map(each => each.tagName + " " + each.textContent.slice(0, 60))"""
LINES_OF_LABELS = """() => [...document.querySelectorAll("dt")].map(each => {
    const text = document.createRange();
    text.selectNodeContents(each);
    return text.getClientRects().length;
})"""
# The cells in which a word of ordinary length is on two lines.
BROKEN_WORDS = """() => [...document.querySelectorAll("td, th")].filter(cell => {
    const node = cell.firstChild;
    return node && !/\\S{21}/.test(node.data) && [...node.data.matchAll(/[A-Za-z]+/g)].some(word => {
        const range = document.createRange();
        range.setStart(node, word.index);
        range.setEnd(node, word.index + word[0].length);
        return range.getClientRects().length > 1;
    });
}).map(cell => cell.textContent)"""
# The texts of a figure that reach beyond its edge.
CUT_OFF = """() => {
    const frame = document.documentElement.getBoundingClientRect();
    return [...document.querySelectorAll("text")].filter(each => {
        const box = each.getBoundingClientRect();
        return box.left < frame.left - 2 || box.right > frame.right + 2
            || box.top < frame.top - 2 || box.bottom > frame.bottom + 2;
    }).map(each => each.textContent);
}"""


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture(scope="module", params=["liver", "claims"])
def report(request, tmp_path_factory):
    if request.param == "liver":
        data = pl.DataFrame(datasets.load_pbc())
        formula = "Surv(time, status) ~ vary(ascites) + s(albumin) + log(bili) + age * sex + factor(stage)"
        model = bvcr.Model.from_formula(formula, labels={2: ATTACK, "age": "Age" * 30, "ascites": ATTACK})
    else:
        data = bvcr.simulate.readmission(30_000)
        formula = "Surv(days, outcome) ~ vary(covid, discharge_date) + race + peripheral_vascular_disease"
        model = bvcr.Model.from_formula(formula, censored="none", labels={"race": ATTACK})
    path = tmp_path_factory.mktemp("browser") / "report.html"
    quiet_fit(model, data, bvcr.Penalty(1, 1)).report(
        path, data=data, by="race" if request.param == "claims" else None
    )
    return path.as_uri()


@pytest.mark.parametrize("width, media", [(1280, "screen"), (400, "screen"), (A4_TEXT_WIDTH, "print")])
def test_nothing_is_clipped_fetched_or_run(browser, report, width, media):
    page, requests = browser.new_page(viewport={"width": width, "height": 900}), []
    page.on("request", lambda each: requests.append(each.url))
    page.emulate_media(media=media)
    page.goto(report)
    assert page.evaluate(OVERFLOWING) == page.evaluate(BROKEN_WORDS) == []
    assert [each for each in requests if not each.startswith("data:")] == [report]
    assert page.title() == "Cause-specific Cox model" and ATTACK in page.inner_text("body")
    assert (
        page.evaluate("[...document.images].filter(each => each.naturalWidth).length")
        == page.locator("figure").count()
        >= 4
    )
    page.close()


def test_figures_hold_their_text(browser, report):
    page = browser.new_page()
    page.goto(report)
    for source in page.evaluate("[...document.images].map(each => each.src)"):
        page.goto(source)
        assert page.evaluate(CUT_OFF) == []
    page.close()


def test_the_facilities_labels_keep_to_one_line(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = bvcr.simulate.readmission(6_000).with_columns(site=pl.int_range(pl.len()) % 60)
    data.write_parquet("data.parquet")
    model = bvcr.Model(time="days", event="outcome", censored="none", fixed=["age"], strata="site")
    quiet_fit(model, data).save("fit.bvcr")
    assert main(["profile", "fit.bvcr", "data.parquet", "--null", "empirical", "--report", "sites.html"]) == 0
    page = browser.new_page(viewport={"width": 1280, "height": 900})
    page.goto((tmp_path / "sites.html").as_uri())
    assert "Ordinary groups differ by" in page.locator("dt").all_inner_texts()
    assert set(page.evaluate(LINES_OF_LABELS)) == {1}
    page.close()
