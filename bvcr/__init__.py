"""Competing-risks Cox models whose effects are surfaces over follow-up time and a modifier."""

from importlib import import_module
from typing import TYPE_CHECKING

from bvcr.errors import DataError, FitWarning, ModelError
from bvcr.model import CrossValidation, Frailty, Model, Penalty, Smooth, Source, Spline, Varying

if TYPE_CHECKING:
    from bvcr import plots, simulate
    from bvcr.fit import Fit, compare, load
    from bvcr.observed.cohort_table import describe
    from bvcr.observed.curves import incidence
    from bvcr.observed.gray import incidence_test
    from bvcr.results.export import format_table
    from bvcr.results.pooling import pool
    from bvcr.results.profile_changes import compare_profiles
    from bvcr.results.profile_summary import summarize_profile

__version__ = "0.3.0"
__all__ = [
    "CrossValidation",
    "DataError",
    "Fit",
    "FitWarning",
    "Frailty",
    "Model",
    "ModelError",
    "Penalty",
    "Smooth",
    "Source",
    "Spline",
    "Varying",
    "compare",
    "compare_profiles",
    "describe",
    "format_table",
    "incidence",
    "incidence_test",
    "load",
    "plots",
    "pool",
    "simulate",
    "summarize_profile",
]
_HOMES = {
    "Fit": "fit",
    "compare": "fit",
    "load": "fit",
    "describe": "observed.cohort_table",
    "format_table": "results.export",
    "incidence": "observed.curves",
    "incidence_test": "observed.gray",
    "pool": "results.pooling",
    "compare_profiles": "results.profile_changes",
    "summarize_profile": "results.profile_summary",
}


def __getattr__(name: str) -> object:
    """These need NumPy, polars or Numba, so they are imported on first use."""
    if name in ("plots", "simulate"):
        return import_module(f"bvcr.{name}")
    if name in _HOMES:
        return getattr(import_module(f"bvcr.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bvcr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
