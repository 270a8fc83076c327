"""Figures. `hazards` and `rates` need no fit; all others are drawn by `Fit.plot`."""

from bvcr.plots.first_look import hazards, rates
from bvcr.plots.kinds import plot as plot

__all__ = ["hazards", "rates"]


def __dir__() -> list[str]:
    return __all__
