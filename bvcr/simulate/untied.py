"""The simulation design of Wu, Kalbfleisch, Taylor, Kang and He: one cause, one stratum, no ties."""

import numpy as np
import polars as pl

from bvcr.errors import ModelError
from bvcr.model import Model
from bvcr.simulate.workload import Piece, Surface, Workload, constant

BASELINE = 0.5
CORRELATION = 0.6
LAST_TIME = 3.0
LAST_MODIFIER = 5.0


class Untied(Workload):
    def draw(self, piece: Piece) -> pl.DataFrame:
        random = piece.own_random()
        z, noise = random.standard_normal((2, piece.rows))
        w = CORRELATION * z + np.sqrt(1 - CORRELATION**2) * noise
        x = random.uniform(0, LAST_MODIFIER, piece.rows)
        censoring = random.uniform(0, LAST_TIME, piece.rows)
        effects = self.effects[1]
        rate = BASELINE * np.exp(effects["w"](0, 0) * w)
        event_time = _thin(random, effects["z"], z, x, rate, censoring)
        event = (event_time < censoring).astype(np.int8)
        time = np.minimum(event_time, censoring)
        return pl.DataFrame({"time": time, "event": event, "z": z, "w": w, "x": x})


def _effect_range(surface: Surface) -> tuple[float, float]:
    """The surface's extremes on a grid, widened to hold between the grid's points."""
    values = surface(np.linspace(0, LAST_TIME, 101)[:, None], np.linspace(0, LAST_MODIFIER, 101))
    margin = 0.02 * np.ptp(values) + 1e-9
    return np.min(values) - margin, np.max(values) + margin


def _thin(
    random: np.random.Generator,
    surface: Surface,
    z: np.ndarray,
    x: np.ndarray,
    rate: np.ndarray,
    censoring: np.ndarray,
) -> np.ndarray:
    """Exact first events of the hazard rate · exp(z β(t, x)); any time after `censoring` if there is none.

    Candidates arrive at a constant rate above the hazard, and are kept with the ratio of the two.
    """
    least, most = _effect_range(surface)
    ceiling = np.maximum(z * least, z * most)
    mean_wait = np.exp(-ceiling) / rate
    time = np.zeros(len(z))
    waiting = np.arange(len(z))
    while len(waiting):
        time[waiting] += mean_wait[waiting] * random.standard_exponential(len(waiting))
        waiting = waiting[time[waiting] < censoring[waiting]]
        log_ratio = z[waiting] * surface(time[waiting], x[waiting]) - ceiling[waiting]
        if not np.all(log_ratio <= 0):
            raise ModelError("The true surface must be finite, and smooth enough to be bounded on a grid.")
        waiting = waiting[random.random(len(waiting)) >= np.exp(log_ratio)]
    return time


def _damped_wave(time: np.ndarray, modifier: np.ndarray) -> np.ndarray:
    return np.sin(0.75 * np.pi * time) * np.exp(-modifier / 2)


CONTINUOUS = Untied(
    rows=4_000,
    model=Model(time="time", event="event", varying=["z"], modifier="x", fixed=["w"]),
    effects={1: {"z": _damped_wave, "w": constant(1.0)}},
)
