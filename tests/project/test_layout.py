"""The packages import in one direction, and a name means one thing."""

import ast
import re
from collections import Counter
from pathlib import Path

import bvcr

ROOT = Path(__file__).parents[2]
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "bvcr").rglob("*.py")}
LAYERS = [
    *(
        "limits",
        "notes",
        "errors",
        "model",
        "runtime",
        "kernels",
        "reading",
        "cohort",
        "design",
        "likelihood",
    ),
    *(
        "backends",
        "frailty",
        "inference",
        "estimation",
        "prediction",
        "results",
        "placebo",
        "observed",
        "saved",
        "plots",
        "report",
    ),
    *("fit", "simulate", "cli"),
]


def layer_of(path):
    return path.relative_to(ROOT / "bvcr").parts[0].removesuffix(".py")


def test_packages_import_only_from_earlier_ones():
    """`Model.fit` alone reaches forward, when it is called."""
    forward = set()
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            source = re.match(r"bvcr\.(\w+)", node.module) if isinstance(node, ast.ImportFrom) else None
            if source and layer_of(path) in LAYERS[: LAYERS.index(source[1])]:
                forward.add((path.name, source[1]))
    assert forward == {("model.py", "fit"), ("model.py", "estimation")}


def test_only_the_kernels_are_compiled():
    compiling = {
        layer_of(path)
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
        and {"kernel", "step"} & set(map(ast.unparse, node.decorator_list))
    }
    assert compiling == {"kernels"}


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_public_signatures_name_real_types():
    assert (ROOT / "bvcr/py.typed").exists()
    public = [
        getattr(module, name) for module in (bvcr, bvcr.plots, bvcr.simulate) for name in module.__all__
    ]
    public += [
        member
        for each in public
        if isinstance(each, type)
        for name, member in vars(each).items()
        if name[0] != "_"
    ]
    functions = [getattr(each, "fget", each) for each in public]
    assert [each for each in functions if "Any" in str(getattr(each, "__annotations__", ""))] == []
