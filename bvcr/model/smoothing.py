"""How much to smooth the surfaces, or how to choose that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bvcr import limits
from bvcr.errors import ModelError, suggest
from bvcr.model.arguments import as_tuple, is_number, one_of, settle, whole_number

METHODS = ("fc", "cfc", "uc", "dr", "gcv")


@dataclass(frozen=True)
class Penalty:
    """μ along time and μ̆ along the modifier, on the data's own scale. Infinity makes an axis flat."""

    time: float = 0.2
    modifier: float = 0.5

    def __post_init__(self) -> None:
        for axis, value in (("time", self.time), ("modifier", self.modifier)):
            if not is_number(value) or value < 0:
                raise ModelError(f"The {axis} penalty must be a number and not negative; got {value!r}.")
        settle(self, time=float(self.time), modifier=float(self.modifier))


@dataclass(frozen=True)
class CrossValidation:
    """Choose one `Penalty` from `grid` for each cause. `folds` is a count or a column."""

    method: str = "dr"
    folds: int | str = 4
    grid: Sequence[Penalty] | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        one_of(self.method, "cross-validation method", METHODS)
        settle(self, seed=whole_number(self.seed, "seed", 0, 2**63 - 1))
        if not isinstance(self.folds, str):
            settle(self, folds=whole_number(self.folds, "folds", 2, limits.FOLDS))
        if self.grid is not None:
            grid = as_tuple(self.grid)
            if not 0 < len(grid) <= limits.PENALTY_GRID or not all(isinstance(p, Penalty) for p in grid):
                raise ModelError(f"grid must be a list of 1 to {limits.PENALTY_GRID:,} bvcr.Penalty values.")
            settle(self, grid=grid)


Smoothing = Penalty | Mapping[str, Penalty] | CrossValidation | str | None


def as_smoothing(penalty: Any) -> Smoothing:
    """Check the `penalty` argument of a fit."""
    if penalty is None or isinstance(penalty, Penalty | CrossValidation):
        return penalty
    if isinstance(penalty, Mapping) and all(isinstance(each, Penalty) for each in penalty.values()):
        return dict(penalty)
    if isinstance(penalty, str) and penalty == "auto":
        return penalty
    hint = f" Did you mean CrossValidation({penalty!r})?" if penalty in METHODS else ""
    raise ModelError(
        f"Unknown penalty {penalty!r}: give None, 'auto', a Penalty, a mapping from term to Penalty, "
        f"or a CrossValidation.{hint or (suggest(penalty, ['auto']) if isinstance(penalty, str) else '')}"
    )


def fold_column(penalty: Smoothing) -> str | None:
    """The column that holds the folds, if the smoothing needs one."""
    if isinstance(penalty, CrossValidation) and penalty.method != "gcv" and isinstance(penalty.folds, str):
        return penalty.folds
    return None
