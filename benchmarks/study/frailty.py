"""The default fit with a gamma frailty: its variance, and the coverage of its intervals."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from benchmarks.study.accuracy import errors
from benchmarks.study.report import mean, percent, table
from benchmarks.study.runner import Runner
from bvcr import Model

MODEL = Model(
    time="time",
    event="event",
    varying=["z"],
    modifier="x",
    fixed=["w", "v"],
    frailty="group",
    background=False,
)
EFFECTS = np.array([0.4, 0.3])  # of w, which is a row's, and of v, which is its group's
DAYS, DAILY_HAZARD, EXPOSED = 30, 0.015, 0.3
COVERED = ["w", "v", "surface", "effects", "known risk", "unseen risk"]


def truth(time: np.ndarray, modifier: np.ndarray) -> np.ndarray:
    return (1 - 0.6 * modifier) * np.exp(-time / 15)


@dataclass(frozen=True)
class Grouping:
    groups: int
    rows: int
    variance: float

    def draw(self, seed: int) -> tuple[pl.DataFrame, np.ndarray, np.ndarray]:
        """The rows, on untied times by thinning; and each group's frailty and v."""
        random, rows = np.random.default_rng(seed), self.rows
        frailty = (
            random.gamma(1 / self.variance, self.variance, self.groups)
            if self.variance
            else np.ones(self.groups)
        )
        v, sizes = random.normal(size=self.groups), random.gamma(2.0, size=self.groups)
        group = np.r_[: self.groups, random.choice(self.groups, rows - self.groups, p=sizes / sizes.sum())]
        z, w, x = random.random(rows) < EXPOSED, random.normal(size=rows), random.random(rows)
        ceiling = DAILY_HAZARD * frailty[group] * np.exp(EFFECTS @ [w, v[group]] + z)
        end, time, waiting = random.uniform(0, 3 * DAYS, rows).clip(max=DAYS), np.zeros(rows), np.arange(rows)
        while len(waiting):
            time[waiting] += random.exponential(size=len(waiting)) / ceiling[waiting]
            waiting = waiting[time[waiting] <= end[waiting]]
            kept = np.exp(z[waiting] * (truth(time[waiting], x[waiting]) - 1))
            waiting = waiting[random.random(len(waiting)) >= kept]
        outcome = {"time": np.minimum(time, end), "event": (time <= end).astype(int)}
        columns = {"z": z.astype(int), "w": w, "x": x, "v": v[group], "group": group}
        return pl.DataFrame(outcome | columns), frailty, v


GROUPINGS = [
    Grouping(100, 5_000, 0.0),
    Grouping(100, 5_000, 0.1),
    Grouping(100, 5_000, 0.5),
    Grouping(20, 2_000, 0.2),
    Grouping(2_000, 5_000, 0.7),
]


def covers(found: pl.DataFrame, true: np.ndarray) -> np.ndarray:
    return (found["lower"].to_numpy() <= true) & (true <= found["upper"].to_numpy())


def replicate(grouping: Grouping, seed: int) -> dict[str, float]:
    """The risks are those of an unexposed row with w = 0 by day 20: in each group, and in an unseen one with v = 0."""
    rows, frailty, v = grouping.draw(seed)
    fit, hazard, variance = MODEL.fit(rows, threads=1), 20 * DAILY_HAZARD, grouping.variance
    asked = pl.DataFrame({"group": np.r_[: grouping.groups, -1], "v": np.r_[v, 0]}).with_columns(
        z=0, w=0, x=0.5
    )
    unseen = np.log1p(variance * hazard) / variance if variance else hazard
    risks = covers(
        fit.predict(asked, 20), -np.expm1(-np.r_[hazard * frailty * np.exp(EFFECTS[1] * v), unseen])
    )
    covered = (
        *covers(fit.coefficients(), EFFECTS),
        errors(fit, truth)[1].mean(),
        covers(fit.frailties(), np.log(frailty)).mean(),
        risks[:-1].mean(),
        risks[-1],
    )
    return dict(zip(COVERED, map(float, covered), strict=True)) | {
        "variance": fit.statistics()["frailty_variance"].item(),
        "rejected": fit.tests().filter(method="boundary")["p"].item() < 0.05,
    }


def run(runner: Runner, replicates: int) -> list[str]:
    lines = []
    for index, each in enumerate(GROUPINGS):
        result = runner.run(f"frailty-{index}", partial(replicate, each), 2 * replicates)
        shares = (percent(result[name]) for name in ("rejected", *COVERED))
        lines.append(
            [f"{each.groups:,}", f"{each.rows:,}", f"{each.variance:g}", mean(result["variance"], 3), *shares]
        )
    header = ["groups", "rows", "θ", "its mean estimate", "θ = 0 rejected", *COVERED]
    return [table("Frailty: % rejected, and % covered", header, lines)]
