"""Exposures that do nothing, on real cohorts and on simulated ones whose hazard has a background of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product

import numpy as np
import polars as pl
from survival import datasets

from benchmarks.study.accuracy import errors
from benchmarks.study.report import percent, table
from benchmarks.study.runner import Runner
from benchmarks.study.scenarios import MODEL, Scenario, bump
from benchmarks.study.testing import HYPOTHESES
from bvcr import Fit, Model
from bvcr.simulate.workload import constant


@dataclass(frozen=True)
class Control:
    """A data set of R's `survival`, and one of its real columns to shuffle."""

    name: str
    outcome: str
    modifier: str
    shuffled: str
    adjusters: str = ""

    def __str__(self) -> str:
        return f"`{self.name}`, {self.modifier}"


CONTROLS = [
    Control("flchain", "Surv(futime, death)", "age", "sex"),
    Control("flchain", "Surv(futime, death)", "kappa", "mgus", "+ age"),
    Control("rotterdam", "Surv(dtime, death)", "age", "chemo"),
    Control("rotterdam", "Surv(rtime, recur)", "nodes", "meno", "+ nodes"),
    Control("mgus2", "Surv(futime, death)", "age", "sex", "+ s(age)"),
    Control("nwtco", "Surv(edrel, rel)", "age", "histol"),
    Control("transplant", 'Surv(futime, event == "ltx")', "year", "sex", "+ s(year)"),
    Control("gbsg", "Surv(rfstime, status)", "pgr", "hormon"),
    Control("myeloma", "Surv(entry, futime, death)", "year", "year"),
    Control("pbc", "Surv(time, status == 2)", "bili", "age"),
    # The method was developed on the pairs above. These two only judge it.
    Control("colon", "Surv(time, status)", "nodes", "sex", "+ strata(etype) + cluster(id)"),
    Control("mgus2", "Surv(futime, death)", "creat", "hgb"),
]
EXPOSURES: dict[str, Callable[[np.random.Generator, pl.Series], object]] = {
    "coin": lambda random, real: random.random(len(real)) < 0.5,
    "shuffled": lambda random, real: real.gather(random.permutation(len(real))),
    "far from zero": lambda random, real: random.normal(120, 10, len(real)),
}


@cache
def cohort(name: str) -> pl.DataFrame:
    return pl.DataFrame(getattr(datasets, f"load_{name}")(), strict=False)


def rejected(fit: Fit) -> list[bool]:
    """By hypothesis, at 5%."""
    tests = fit.tests().filter(pl.col("term").str.starts_with("z"))
    return [(tests.filter(hypothesis=name)["p"].item() or 1.0) < 0.05 for name in HYPOTHESES]


def control_replicate(position: int, exposure: str, seed: int) -> dict[str, object]:
    control, random = CONTROLS[position], np.random.default_rng([seed, position, 1])
    rows = cohort(control.name)
    rows = rows.with_columns(z=EXPOSURES[exposure](random, rows[control.shuffled]))
    model = Model.from_formula(f"{control.outcome} ~ vary(z, {control.modifier}) {control.adjusters}")
    return {"rejected": rejected(model.fit(rows, threads=1))}


def run_controls(runner: Runner, replicates: int) -> list[str]:
    lines, shares = [], []
    for position, control in enumerate(CONTROLS):
        results = [
            runner.run(
                f"control-{position}-{name}",
                partial(control_replicate, position, name),
                max(2 * replicates // 5, 2),
            )
            for name in EXPOSURES
        ]
        shares.append([each["rejected"] for each in results])
        by_exposure = [percent(each.mean(axis=1)) for each in shares[-1]]
        lines.append([str(control), *by_exposure, f"{100 * np.mean(shares[-1], axis=(0, 1)).max():.1f}"])
    overall = np.array(shares)
    means = [percent(overall[:, each].mean(axis=2).ravel()) for each in range(len(EXPOSURES))]
    lines.append(["all", *means, f"{100 * overall.mean(axis=(0, 1, 2)).max():.1f}"])
    header = ["cohort and modifier", *EXPOSURES, "the worst of the four tests"]
    return [table("Negative controls: % of the four 5% tests that reject", header, lines)]


ROWS, DAYS, CALENDAR = 6_000, 60, 360
STRENGTHS = {"none": 0.0, "faint": 0.1, "weak": 0.2, "clear": 0.35, "strong": 0.8}


def tilted(time: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A slope along x that fades, and an early wave."""
    return (2 * x / CALENDAR - 1) * (1.3 - time / DAYS) + bump(x, 120, 45) * np.exp(-time / 15)


def waves(x: np.ndarray) -> np.ndarray:
    return np.sin(x / 12)


def effect(time: np.ndarray, x: np.ndarray) -> np.ndarray:
    return 0.2 + 0.5 * np.exp(-time / 20) - 0.3 * x / CALENDAR


def rising(x: np.ndarray) -> np.ndarray:
    return 0.2 + 1.6 * x / CALENDAR


# Each has the exposed share, a factor on it by x, and the background's shape.
COHORTS = {
    "5%": (0.05, np.ones_like, tilted),
    "15%": (0.15, np.ones_like, tilted),
    "30%": (0.3, np.ones_like, tilted),
    "50%": (0.5, np.ones_like, tilted),
    "80%": (0.8, np.ones_like, tilted),
    "10%, rising with x": (0.1, rising, tilted),
    "40%, rising with x": (0.4, rising, tilted),
    "15%, in the background's five waves": (
        0.15,
        lambda x: 1 + 0.8 * waves(x),
        lambda time, x: waves(x) + 0 * time,
    ),
}


def scenario(name: str, strength: str) -> Scenario:
    exposed, prevalence, shape = COHORTS[name]
    return Scenario(
        constant(0.0),
        ROWS,
        DAYS,
        CALENDAR,
        0.4,
        exposed,
        background=lambda time, x: STRENGTHS[strength] * shape(time, x),
        prevalence=prevalence,
    )


def _own_seed(name: str, strength: str, seed: int) -> int:
    """So that the cells of a table are independent."""
    return 100 * (seed + 1) + len(STRENGTHS) * list(COHORTS).index(name) + list(STRENGTHS).index(strength)


def null_replicate(name: str, strength: str, seed: int) -> dict[str, object]:
    fit = MODEL.fit(scenario(name, strength).table(_own_seed(name, strength, seed)), threads=1)
    return {"rejected": rejected(fit), "fitted": fit.statistics()["background_edf"].item() is not None}


def effect_replicate(name: str, strength: str, seed: int) -> dict[str, object]:
    fit = MODEL.fit(
        replace(scenario(name, strength), truth=effect).table(_own_seed(name, strength, seed)), threads=1
    )
    points = {axis: np.linspace(ends[0], ends[-1], 21) for axis, ends in fit[1].knots("z").items()}
    return {"coverage": errors(fit, effect, **points)[1].mean()}


def run(runner: Runner, replicates: int) -> list[str]:
    sizes, coverages = ({name: [name] for name in COHORTS} for _ in range(2))
    for (position, name), strength in product(enumerate(COHORTS), STRENGTHS):
        key = f"background-{position}-{strength}"
        null = runner.run(key, partial(null_replicate, name, strength), max(3 * replicates // 5, 2))
        sizes[name].append(f"{percent(null['rejected'].mean(axis=1))}; {100 * null['fitted'].mean():.0f}")
        real = runner.run(f"{key}-effect", partial(effect_replicate, name, strength), max(replicates // 6, 2))
        coverages[name].append(percent(real["coverage"]))
    header = ["exposed", *STRENGTHS]
    return [
        table(
            "No effect: % of the four 5% tests that reject; % of fits with a background",
            header,
            [*sizes.values()],
        ),
        table("A true effect: % of the surface that 95% intervals cover", header, [*coverages.values()]),
    ]
