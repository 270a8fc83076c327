"""The manual's own models, each under `fit.placebo`."""

import re
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.study.report import percent, table
from benchmarks.study.runner import Runner
from benchmarks.study.testing import HYPOTHESES
from bvcr import Fit, simulate
from bvcr.model.file import read_model_file

ROOT = Path(__file__).parents[2]
ROWS = 60_000  # as in docs/studies.md


def from_page(page: str, examples: slice, data: str) -> tuple[Any, pl.DataFrame]:
    """What a page's examples define, up to their first fit."""
    names: dict[str, Any] = {"print": lambda *values: None}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)[examples]:
        exec(example.partition("\nfit = ")[0], names)
    return names["model"], names[data]


def from_file(name: str) -> tuple[Any, pl.DataFrame]:
    return read_model_file(ROOT / "data_schemas" / f"{name}.toml").model, getattr(simulate, name)(ROWS)


# Each has its model and rows, an exposure, and the cause with the most events.
EXAMPLES = {
    "the README's discharges": (
        partial(from_page, "README.md", slice(0, 1), "discharges"),
        "covid",
        "readmission",
    ),
    "the README's waiting list": (partial(from_page, "README.md", slice(0, 2), "waiting"), "type_o", "ltx"),
    "the tutorial": (partial(from_page, "docs/tutorial.md", slice(0, 2), "waiting"), "type_o", "transplant"),
    "readmission.toml": (partial(from_file, "readmission"), "covid", "readmission"),
    "destination.toml": (partial(from_file, "destination"), "covid", "home"),
}


@cache
def fitted(name: str) -> tuple[Fit, pl.DataFrame]:
    load, _, cause = EXAMPLES[name]
    model, rows = load()
    return replace(model, causes=[cause]).fit(rows, threads=1), rows


def replicate(name: str, seed: int) -> dict[str, list[float]]:
    fit, rows = fitted(name)
    return {"rejected": fit.placebo(rows, EXAMPLES[name][1], 1, seed, threads=1)["rejected"].to_list()}


def run(runner: Runner, replicates: int) -> list[str]:
    lines = []
    for position, name in enumerate(EXAMPLES):
        found = runner.run(f"placebo-{position}", partial(replicate, name), max(2 * replicates // 5, 2))[
            "rejected"
        ]
        lines.append(
            [name, *(f"{100 * each:.1f}" for each in found.mean(axis=0)), percent(np.mean(found, axis=1))]
        )
    return [table("Placebos of the manual's models: % rejected", ["model", *HYPOTHESES, "all four"], lines)]
