"""The manual's examples run, its links hold, and the packages import in one direction."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    *("errors", "limits", "model", "runtime", "data", "kernels", "likelihood", "backends", "estimation"),
    *("inference", "prediction", "results", "plots", "report", "fit", "fitting", "simulate", "cli"),
]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)
    assert len(names) > 1  # more than the built-ins


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_hold(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_packages_import_only_from_earlier_ones():
    """`Model.fit` alone reaches forward, when it is called."""
    forward = set()
    for path in (ROOT / "bvcr").rglob("*.py"):
        layer = path.relative_to(ROOT / "bvcr").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            source = re.match(r"bvcr\.(\w+)", node.module) if isinstance(node, ast.ImportFrom) else None
            if source and layer in LAYERS and LAYERS.index(source[1]) > LAYERS.index(layer):
                forward.add((path.name, source[1]))
    assert forward == {("model.py", "fit"), ("model.py", "fitting")}
