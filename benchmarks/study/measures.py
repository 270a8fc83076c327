"""A payer's measure: facility strata, a frailty for the discharging hospital, and patients with several stays."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy.special import log_ndtr

from benchmarks.study.frailty import covers
from benchmarks.study.profiles import THIRDS
from benchmarks.study.report import mean, percent, table
from benchmarks.study.runner import Runner
from bvcr import Model, summarize_profile

MODEL = Model(
    time="day", event="event", fixed=["w", "v"], strata="facility", frailty="hospital", cluster="patient"
)
EFFECTS = np.array([0.4, 0.2])  # of w, which is a patient's, and of v, which is a hospital's
HAZARD, DAYS, MEAN_STAYS, MEAN_PATIENTS = 0.33, 30, 2.5, 35
SHARES = (0.55, 0.25, 0.15, 0.05)  # of a facility's stays, at each of its hospitals
NEARBY = 12  # neighbours on a ring, among which a facility may have to choose
SPREAD, CORRELATION = 0.15, 0.3  # the standard deviation of a facility's log hazard; and the copula's
COVERED = ("interval", "effects", "w", "v")


@dataclass(frozen=True)
class Claims:
    """A Gaussian copula ties a patient's stays, so that each stay alone follows the model exactly."""

    variance: float  # of the hospitals' frailty
    choice: str = (
        "anywhere"  # of a facility's hospitals; or "nearby"; or "loyal": anywhere, but one for a patient
    )
    facilities: int = 600
    hospitals: int = 200

    def draw(self, seed: int) -> tuple[pl.DataFrame, np.ndarray, np.ndarray]:
        """The stays, each hospital's frailty and each facility's true ratio."""
        random, count, hospitals = np.random.default_rng(seed), self.facilities, self.hospitals
        frailty = (
            random.gamma(1 / self.variance, self.variance, hospitals) if self.variance else np.ones(hospitals)
        )
        level = random.lognormal(0, SPREAD, count)
        home = np.arange(count).repeat((8 + random.gamma(3.0, (MEAN_PATIENTS - 8) / 3, count)).astype(int))
        patient = np.arange(len(home)).repeat(random.geometric(1 / MEAN_STAYS, len(home)))
        facility, rows = home[patient], len(patient)
        rank = random.choice(len(SHARES), rows, p=SHARES)[patient if self.choice == "loyal" else slice(None)]
        near = random.random((count, NEARBY if self.choice == "nearby" else hospitals)).argsort()
        hospital = (facility * hospitals // count + near[facility, rank]) % hospitals
        w, v = random.normal(size=len(home))[patient], random.normal(size=hospitals)[hospital]
        rate = HAZARD * level[facility] * frailty[hospital] * np.exp(EFFECTS @ [w, v])
        luck = random.normal(0, CORRELATION**0.5, len(home))[patient] + random.normal(
            0, (1 - CORRELATION) ** 0.5, rows
        )
        day = np.ceil(DAYS * -log_ndtr(luck) / rate)
        outcome = {"day": day.clip(max=DAYS), "event": (day <= DAYS).astype(int), "w": w, "v": v}
        labels = {"facility": facility, "hospital": hospital, "patient": patient}
        return pl.DataFrame(outcome | labels), frailty, level


CASES = [Claims(0.04), Claims(0.3), Claims(0.0), Claims(0.04, "nearby"), Claims(0.04, "loyal")]


def replicate(case: Claims, seed: int) -> dict[str, float]:
    rows, frailty, level = case.draw(seed)
    fit = MODEL.fit(rows, threads=1)
    found, effects, terms = fit.statistics().row(0, named=True), fit.frailties(), fit.coefficients()
    profile = fit.profile(rows, "facility", null="empirical")
    covered = (
        found["frailty_variance_lower"] <= case.variance <= found["frailty_variance_upper"],
        covers(effects, np.log(frailty)[effects["hospital"]]).mean(),
        *covers(terms, EFFECTS),
    )
    by_size = (profile["flag"] != "as expected").to_numpy()[np.argsort(np.bincount(rows["facility"]))]
    return {
        **dict(zip(COVERED, map(float, covered), strict=True)),
        **{name: each.mean() for name, each in zip(THIRDS, np.array_split(by_size, 3), strict=True)},
        "variance": found["frailty_variance"],
        "iur": summarize_profile(profile)["iur"].item(),
        "squared correlation": np.corrcoef(profile["ratio"], level)[0, 1] ** 2,
    }


def run(runner: Runner, replicates: int) -> list[str]:
    fits, flags, measures = [], [], ("iur", "squared correlation")
    for index, case in enumerate(CASES):
        result = runner.run(f"measures-{index}", partial(replicate, case), max(2 * replicates // 5, 2))
        named = [f"{case.variance:g}", case.choice]
        fits.append([*named, mean(result["variance"]), *(percent(result[name]) for name in COVERED)])
        flags.append(
            [
                *named,
                *(percent(result[name]) for name in THIRDS),
                *(mean(result[name], 3) for name in measures),
            ]
        )
    header = ["θ", "hospitals"]
    return [
        table("Measures: the hospitals' variance, and % covered", [*header, "mean estimate", *COVERED], fits),
        table("Measures: % of facilities flagged, and reliability", [*header, *THIRDS, *measures], flags),
    ]
