"""The default test with few exposed events, on the Stanford heart transplant data with a permuted exposure."""

from functools import partial

import numpy as np
import polars as pl
from survival import datasets

from benchmarks.study.report import percent, table
from benchmarks.study.runner import Runner
from benchmarks.study.testing import HYPOTHESES, rejections
from bvcr import Model, Smooth
from bvcr.estimation.few_events import FEWEST_EVENTS

# Survival improved over the years.
ADJUSTERS = ["age", Smooth("year", penalized=True)]
MODEL = Model(time="stop", entry="start", event="event", varying=["z"], modifier="year", fixed=ADJUSTERS)
PATIENTS = 103
EXPOSED = [16, PATIENTS // 2]  # as many as had prior surgery, and enough to have about 37 events


def replicate(exposed: int, seed: int) -> dict[str, bool]:
    rows = pl.DataFrame(datasets.load_heart()).with_columns(pl.col("id").cast(int))
    chosen = np.random.default_rng(seed).permutation(PATIENTS) < exposed
    fit = MODEL.fit(rows.with_columns(z=chosen[rows["id"].to_numpy() - 1]), threads=1)
    warned = any(text in warning for warning in fit.warnings for text in ("Few events", "No estimate"))
    return rejections("default", fit) | {"warned": warned}


def run(runner: Runner, replicates: int) -> list[str]:
    lines = []
    for exposed in EXPOSED:
        result = runner.run(f"heart-{exposed}", partial(replicate, exposed), 4 * replicates)
        rejected = (percent(result[f"default {name}"]) for name in HYPOTHESES)
        lines.append([str(exposed), *rejected, f"{100 * result['warned'].mean():.0f}"])
    title = f"Few exposed events: % rejected, and % warned of under {FEWEST_EVENTS} events"
    return [table(title, ["exposed patients", *HYPOTHESES, "warned"], lines)]
