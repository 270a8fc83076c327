"""True surfaces of the kinds that users meet, each with a cohort to observe it in.

The method of `penalty="auto"` was developed on `DEVELOPMENT`. `HELD_OUT` only judges it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from bvcr import Model
from bvcr.simulate.workload import Surface, constant

MODEL = Model(time="time", event="event", varying=["z"], modifier="x", fixed=["w"])
ADJUSTER_EFFECT = 0.4


@dataclass(frozen=True)
class Scenario:
    """A binary exposure z, a binary adjuster w, and a modifier x that is uniform on [0, `calendar`].

    Follow-up lasts `days`, and a third of the rows are censored uniformly before that.
    """

    truth: Surface
    rows: int
    days: int
    calendar: int
    hazard: float  # of an unexposed row, over all of follow-up
    exposed: float  # the share of the rows
    daily: bool = True  # times are whole days; otherwise they are untied
    background: Surface = constant(0.0)  # in the log hazard of all rows
    prevalence: Callable[[np.ndarray], np.ndarray] = np.ones_like  # by x, a factor on the exposed share

    def table(self, seed: int) -> pl.DataFrame:
        random = np.random.default_rng(seed)
        toss, w = random.random(self.rows), random.random(self.rows) < 0.5
        x = random.uniform(0, self.calendar, self.rows)
        z = toss < self.exposed * self.prevalence(x)
        end = random.uniform(0, 3 * self.days, self.rows).clip(max=self.days)
        if self.daily:
            x, end = x.round(), np.ceil(end)
        rate = self.hazard / self.days * np.exp(ADJUSTER_EFFECT * (w - 0.5))
        time = self._first_events(random, z, x, rate, end)
        columns = {"event": time <= end, "z": z, "w": w}
        flags = {name: values.astype(np.int8) for name, values in columns.items()}
        return pl.DataFrame({"time": np.minimum(time, end), "x": x, **flags})

    def _first_events(
        self, random: np.random.Generator, z: np.ndarray, x: np.ndarray, rate: np.ndarray, end: np.ndarray
    ) -> np.ndarray:
        """By thinning. In whole days the hazard is each day's probability, for which Breslow's ties are exact."""
        grid = np.linspace(0, self.days, 1_001)[:, None], np.linspace(0, self.calendar, 201)
        ceiling = z * (np.max(self.truth(*grid)) + 0.05) + 1.05 * np.max(self.background(*grid))
        candidate_rate = rate * np.exp(ceiling)
        time, waiting = np.zeros(self.rows), np.arange(self.rows)
        while len(waiting):
            own = candidate_rate[waiting]
            time[waiting] += random.geometric(own) if self.daily else random.exponential(1 / own)
            waiting = waiting[time[waiting] <= end[waiting]]
            at = time[waiting], x[waiting]
            kept = np.exp(z[waiting] * self.truth(*at) + self.background(*at) - ceiling[waiting])
            waiting = waiting[random.random(len(waiting)) >= kept]
        return time


def bump(at: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((at - centre) / width) ** 2)


def step(at: np.ndarray, centre: float, width: float) -> np.ndarray:
    return (1 + np.tanh((at - centre) / width)) / 2


def five_waves(x: np.ndarray) -> np.ndarray:
    peaks = (100, 1.0), (330, 0.8), (560, 0.9), (760, 0.6), (980, 0.5)
    return sum(height * bump(x, centre, 45) for centre, height in peaks)


def three_peaks(x: np.ndarray) -> np.ndarray:
    return 0.6 * bump(x, 50, 22) + 0.4 * bump(x, 150, 28) + 0.5 * bump(x, 255, 22)


DEVELOPMENT = {
    "constant": Scenario(lambda t, x: 0.5 + 0 * t * x, 10_000, 30, 300, 0.4, 0.25),
    "plane": Scenario(lambda t, x: 0.9 - 0.6 * t / 30 - 0.5 * x / 300, 15_000, 30, 300, 0.4, 0.25),
    "f(t) + g(x)": Scenario(
        lambda t, x: 0.8 * np.exp(-t / 15) + 0.35 * np.sin(x / 50), 10_000, 60, 365, 0.5, 0.3, daily=False
    ),
    "three peaks": Scenario(lambda t, x: 0.1 + three_peaks(x) * np.exp(-t / 25), 30_000, 30, 305, 0.4, 0.2),
    "five waves": Scenario(
        lambda t, x: five_waves(x) * (0.4 + 0.6 * np.exp(-t / 12)), 50_000, 30, 1_095, 0.4, 0.2
    ),
    "early spike": Scenario(lambda t, x: 0.1 + 1.6 * np.exp(-t / 12) + 0 * x, 20_000, 730, 365, 0.7, 0.3),
    "delayed step": Scenario(lambda t, x: -0.6 * step(t, 60, 8) + 0 * x, 12_000, 180, 365, 0.6, 0.4),
    "sharp step": Scenario(lambda t, x: 0.7 * step(x, 160, 4) + 0 * t, 20_000, 30, 365, 0.4, 0.3),
    "late wave": Scenario(lambda t, x: 0.9 * bump(x, 320, 15) * np.exp(-t / 30), 20_000, 30, 365, 0.4, 0.3),
    "weak slope, small": Scenario(
        lambda t, x: 0.7 - 0.6 * t / 365 + 0.2 * x / 100, 800, 365, 100, 0.8, 0.4, daily=False
    ),
}

HELD_OUT = {
    "no effect, small": Scenario(lambda t, x: 0 * t * x, 1_500, 365, 100, 0.7, 0.4, daily=False),
    "twisted plane": Scenario(
        lambda t, x: 0.2 + 0.5 * t / 90 + 0.4 * x / 500 - 0.9 * t * x / 45_000,
        12_000,
        90,
        500,
        0.5,
        0.3,
        daily=False,
    ),
    "hump + U": Scenario(
        lambda t, x: 0.6 * bump(t, 15, 9) + 0.7 * (x / 200 - 1) ** 2 - 0.2, 20_000, 45, 400, 0.4, 0.2
    ),
    "two peaks": Scenario(
        lambda t, x: (0.9 * bump(x, 90, 20) + 0.6 * bump(x, 270, 35)) * (1 - t / 120),
        20_000,
        60,
        365,
        0.5,
        0.25,
    ),
    "four seasons": Scenario(
        lambda t, x: 0.3 + 0.4 * np.cos(2 * np.pi * x / 365) + 0.3 * np.exp(-t / 10),
        40_000,
        28,
        1_460,
        0.3,
        0.25,
    ),
    "spike that weakens": Scenario(
        lambda t, x: (2 - x / 400) * bump(t, 0, 14) - 0.1, 15_000, 1_000, 400, 0.9, 0.35, daily=False
    ),
    "step in the calendar": Scenario(
        lambda t, x: 0.8 - 0.6 * step(x, 400, 25) - 0.2 * t / 30, 25_000, 30, 700, 0.35, 0.2
    ),
    "waning, small": Scenario(lambda t, x: -1.1 * np.exp(-t / 90) * (1 - x / 250), 2_500, 240, 100, 0.8, 0.5),
}
