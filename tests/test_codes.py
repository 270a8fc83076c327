"""Every warning has a code, and the manual lists them all."""

import ast
import pickle
import re
from pathlib import Path

import polars as pl
import pytest

import bvcr
from bvcr.notes import CODES
from tests.helpers.results import dated_table

ROOT = Path(__file__).parents[1]
TREES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted((ROOT / "bvcr").rglob("*.py"))
}
MAKERS = ("Note", "Note.of", "WarningText", "warn_of_rows")
# These make errors, read the warnings of files that had no codes, or pass a warning on.
EXEMPT = ("bvcr/errors.py", "bvcr/notes.py", "bvcr/saved/version_1.py", "bvcr/cli/console.py", "in_rows")


def calls(node):
    if getattr(node, "name", None) not in EXEMPT:
        yield from [node] * isinstance(node, ast.Call)
        for child in ast.iter_child_nodes(node):
            yield from calls(child)


def lacks_code(call):
    name = ast.unparse(call.args[0] if ast.unparse(call.func) == "partial" else call.func)
    if name in ("warn", "console.warn") and isinstance(call.args[0], ast.List):
        return any(re.match(r"""f?['"]|in_rows\(""", ast.unparse(each)) for each in call.args[0].elts)
    if name not in MAKERS and not name.endswith(".note"):
        return False
    codes = [each.value for each in call.keywords if each.arg == "code"] + call.args[1:] * (
        name == "WarningText"
    )
    return not codes or (isinstance(codes[0], ast.Constant) and codes[0].value not in CODES)


def test_every_warning_has_a_listed_code():
    places = [
        f"{path}:{call.lineno}: {ast.unparse(call)[:90]}"
        for path, tree in TREES.items()
        if path not in EXEMPT
        for call in calls(tree)
        if lacks_code(call)
    ]
    assert not places, "\n".join(["Give these a code= from bvcr.notes.CODES:", *places])


def test_every_listed_code_is_used():
    nodes = (node for path, tree in TREES.items() if path != "bvcr/notes.py" for node in ast.walk(tree))
    assert set(CODES) - {node.value for node in nodes if isinstance(node, ast.Constant)} == set()


def test_the_manual_lists_the_codes():
    section = (ROOT / "docs/scheduled-runs.md").read_text(encoding="utf-8").partition("## Warning codes")[2]
    assert re.findall(r"^\| `([a-z-]+)` \|", section, re.MULTILINE) == list(CODES)


def test_codes_survive_pickling_and_saving(tmp_path):
    table = dated_table().with_columns(z=pl.when(pl.int_range(pl.len()) > 4).then("z"), copy="z")
    with pytest.warns(bvcr.FitWarning) as raised:
        fit = bvcr.Model(time="time", event="event", fixed=["z", "copy"], causes=[1]).fit(table)
    assert [pickle.loads(pickle.dumps(each.message)).code for each in raised] == ["rows-dropped", "aliased"]
    fit.save(tmp_path / "fit.bvcr")
    assert bvcr.load(tmp_path / "fit.bvcr")._fitted.notes == tuple(each.message.note for each in raised)
