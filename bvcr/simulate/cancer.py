"""A simulated cancer registry: one stratum, monthly follow-up, and effects that vary with time alone."""

import numpy as np
import polars as pl

from bvcr.model import Model
from bvcr.simulate.discrete import follow_up
from bvcr.simulate.workload import Piece, Surface, Workload

MONTHS = 120
BASELINE = 0.0047

# Prevalence; log hazard ratio at diagnosis and in the long run; the months over which one becomes the other.
EXPOSURES = {
    "metastatic": (0.05, 1.4, 0.4, 30),
    "smoker": (0.10, 0.3, 0.3, 60),
    "uninsured": (0.15, 0.4, 0.1, 48),
    "high_grade": (0.20, 0.8, -0.1, 36),
    "node_positive": (0.25, 0.6, 0.2, 60),
    "rural": (0.30, 0.0, 0.0, 60),
    "chemotherapy": (0.35, -0.6, 0.2, 24),
    "radiation": (0.40, -0.3, 0.0, 36),
    "over_65": (0.45, 0.2, 0.7, 72),
    "surgery": (0.50, -0.8, -0.2, 40),
}


class Registry(Workload):
    def draw(self, piece: Piece) -> pl.DataFrame:
        random = piece.own_random()
        flags = {name: random.random(piece.rows) < share for name, (share, *_) in EXPOSURES.items()}
        patterns, pattern = np.unique(np.ravel_multi_index(list(flags.values()), _SHAPE), return_inverse=True)
        exposures = np.array(np.unravel_index(patterns, _SHAPE))

        def hazards(month: int) -> np.ndarray:
            effects = np.array([self.effects[1][name](month, 0) for name in EXPOSURES])
            return BASELINE * np.exp(effects @ exposures)[None, pattern]

        last_month = np.minimum(random.integers(1, 150, piece.rows), MONTHS)
        months, died = follow_up(random, last_month, hazards)
        return pl.DataFrame({"months": months, "died": died, **flags}).cast({pl.Boolean: pl.Int8})


def _drifting(early: float, late: float, months: float) -> Surface:
    return lambda time, modifier: late + (early - late) * np.exp(-time / months)


_SHAPE = (2,) * len(EXPOSURES)

REGISTRY = Registry(
    rows=100_000,
    model=Model(time="months", event="died", varying=list(EXPOSURES)),
    effects={1: {name: _drifting(*course) for name, (_, *course) in EXPOSURES.items()}},
)
