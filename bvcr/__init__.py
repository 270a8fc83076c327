"""Competing-risks Cox models whose effects are surfaces over follow-up time and a modifier."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bvcr.errors import DataError, FitWarning, ModelError
from bvcr.model import CrossValidation, Model, Penalty, Smooth, Source, Spline, Varying

if TYPE_CHECKING:
    from bvcr import simulate
    from bvcr.results.fit import Fit
    from bvcr.results.storage import load

__version__ = "0.1.0"
__all__ = [
    "CrossValidation",
    "DataError",
    "Fit",
    "FitWarning",
    "Model",
    "ModelError",
    "Penalty",
    "Smooth",
    "Source",
    "Spline",
    "Varying",
    "load",
    "simulate",
]

# These need numpy, polars or numba, so they are imported on first use.
_LAZY = {"Fit": "bvcr.results.fit", "load": "bvcr.results.storage"}


def __getattr__(name: str) -> Any:
    if name == "simulate":
        return import_module("bvcr.simulate")
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'bvcr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
