"""The kinds of term. Whatever differs between them is an attribute or a method here, so a new kind is one class."""

from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np
from msgspec import Struct

from bvcr.design.basis import Basis
from bvcr.model.types import Label

Distribution = Callable[[str], tuple[np.ndarray, np.ndarray]]  # a column's distinct values, and their counts


class Term(Struct, frozen=True, kw_only=True, tag_field="kind"):
    """value × B̆(modifier) × B(time), where either basis may be absent.

    The value is a numeric column or the indicator of `level`, less `centre`; or 1 if there is no `key`.
    """

    name: str
    column: str
    key: str | None = None  # of the value's column in a tidy table
    level: Label | None = None
    time_basis: Basis | None = None
    modifier: str | None = None
    modifier_basis: Basis | None = None
    dated: bool = False  # whether the modifier is a date
    centre: float = 0.0  # not zero only where the baseline, or a background, absorbs the shift
    mean: float = 0.0  # of the value, before centring
    scale: float = 1.0  # the largest absolute value, after centring
    dense: bool = False  # stored for every row, not only where it is not zero

    has_surface: ClassVar[bool] = True  # it is shown by `surface` and `tests`, and not by `coefficients`
    omitted: ClassVar[int] = 0  # the leading functions of B̆ that have no parameter
    aliasing_hint: ClassVar[str] = ""
    is_nuisance: ClassVar[bool] = False  # the model does not state it, so no table has a line for it

    @property
    def multiplied(self) -> tuple[tuple[str, Label | None], ...]:
        """The key of each column whose product is the value, with the level whose indicator is taken."""
        return ((self.key, self.level),) if self.key else ()

    @property
    def shape(self) -> tuple[int, int]:
        """(K̆, K)."""
        across = self.modifier_basis.size - self.omitted if self.modifier_basis else 1
        return across, self.time_basis.size if self.time_basis else 1

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def basis_rows(self, time: np.ndarray, modifier: np.ndarray) -> np.ndarray:
        """B̆(x) ⊗ B(t) at n pairs of points: (n, size). An absent axis ignores its points."""
        along = self.time_basis.matrix(time) if self.time_basis else np.ones((len(time), 1))
        across = self.modifier_basis.matrix(modifier) if self.modifier_basis else np.ones((len(time), 1))
        return (across[:, self.omitted :, None] * along[:, None, :]).reshape(len(time), self.size)

    @property
    def parameter_names(self) -> list[str]:
        """Control points are `term[modifier index, time index]`."""
        return [f"{self.name}[{across},{along}]" for across, along in np.ndindex(self.shape)]

    @property
    def whole_name(self) -> str:
        """Of the item of the model that it comes from, with that item's other levels."""
        return self.column

    @property
    def alias(self) -> str:
        """A second name by which users may ask for it."""
        return self.name

    @property
    def takes_penalty(self) -> bool:
        return False

    @property
    def is_smoothed(self) -> bool:
        """Whether `penalty="auto"` acts on it."""
        return False

    @property
    def gives_way(self) -> bool:
        """Whether it is a main effect of time and its modifier, which leaves to other terms what they span."""
        return False

    @property
    def proportional_group(self) -> str | None:
        """The line of `proportional_hazards` that tests it; None if it is not assumed to be proportional."""
        return None

    @property
    def anchor(self) -> float | None:
        """The point of its modifier against which it is quoted and drawn, if it has no level of its own."""
        return None

    @property
    def looks_binary(self) -> bool:
        """Whether it may be stored as one bit a row."""
        return False

    @property
    def may_be_indicator(self) -> bool:
        """Whether its mean and range are those of a column of 0 and 1."""
        return 0 < self.mean < 1 and self.scale == max(self.centre, 1 - self.centre)

    @property
    def description(self) -> str:
        """For the summary."""
        raise NotImplementedError

    def hypotheses(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each hypothesis that `tests` has for it, with its contrasts C."""
        yield "zero", np.eye(self.size)

    def reference_slots(self, distribution: Distribution) -> np.ndarray:
        """Its K̆ slots, before centring, in a row with no exposure and every adjuster at its mean."""
        return np.zeros(self.shape[0])


class FixedTerm(Term, frozen=True, tag="fixed"):
    """One coefficient: of a numeric column, or of one level against the reference."""

    has_surface: ClassVar[bool] = False

    @property
    def parameter_names(self) -> list[str]:
        return [self.name]

    @property
    def proportional_group(self) -> str:
        return self.column

    @property
    def looks_binary(self) -> bool:
        return not self.dense and self.scale == 1

    def hypotheses(self) -> Iterator[tuple[str, np.ndarray]]:
        yield from ()

    def reference_slots(self, distribution: Distribution) -> np.ndarray:
        return np.array([self.mean])


class ProductTerm(FixedTerm, frozen=True, tag="product"):
    """One column of the interaction `column`. Its key names no column of a table."""

    factors: tuple[tuple[str, Label | None], ...] = ()
    aliasing_hint: ClassVar[str] = (
        " In an interaction, that comes of an empty cell: a combination that no row has."
    )

    @property
    def multiplied(self) -> tuple[tuple[str, Label | None], ...]:
        return self.factors


class VaryingTerm(Term, frozen=True, tag="varying"):
    """An exposure whose effect is a surface over time, a modifier or both."""

    @property
    def takes_penalty(self) -> bool:
        return True

    @property
    def is_smoothed(self) -> bool:
        return self.size > 1

    @property
    def description(self) -> str:
        axes = ["time"] * bool(self.time_basis) + [str(self.modifier)] * bool(self.modifier_basis)
        return f"varying with {' and '.join(axes)}"

    def hypotheses(self) -> Iterator[tuple[str, np.ndarray]]:
        across, along = (np.eye(size) for size in self.shape)
        if self.time_basis:
            yield "time", np.kron(across, np.diff(along, axis=0))
        if self.modifier_basis:
            yield "modifier", np.kron(np.diff(across, axis=0), along)
        if self.time_basis and self.modifier_basis:
            yield "joint", np.diff(np.eye(self.size), axis=0)
        yield from super().hypotheses()


class SmoothTerm(Term, frozen=True, tag="smooth"):
    """A non-linear main effect of its modifier, which may change with time."""

    omitted: ClassVar[int] = 1  # the baseline already spans the sum of the functions
    penalized: bool = False
    median: float | None = None  # of its column; None in a fit that was saved before it was kept

    @property
    def takes_penalty(self) -> bool:
        return bool(self.time_basis)

    @property
    def is_smoothed(self) -> bool:
        return self.penalized and self.size > 0

    @property
    def gives_way(self) -> bool:
        return self.takes_penalty and self.size > 0

    @property
    def whole_name(self) -> str:
        return self.name

    @property
    def alias(self) -> str:
        return self.column

    @property
    def proportional_group(self) -> str | None:
        return None if self.takes_penalty else self.name

    @property
    def anchor(self) -> float | None:
        return self.modifier_basis.lower if self.modifier_basis and self.median is None else self.median

    @property
    def description(self) -> str:
        return "smooth main effect" + ", varying with time" * bool(self.time_basis)

    def hypotheses(self) -> Iterator[tuple[str, np.ndarray]]:
        """Differences of neighbouring control points treat both ends alike, which matters to a penalized test."""
        across, along = (np.eye(size) for size in self.shape)
        if self.penalized:
            across = np.diff(np.eye(len(across) + 1), axis=0)[:, 1:]
        if self.time_basis:
            yield "time", np.kron(across, np.diff(along, axis=0))
        yield "zero", np.kron(across, along)

    def reference_slots(self, distribution: Distribution) -> np.ndarray:
        values, counts = distribution(self.column)
        assert self.modifier_basis
        return counts @ self.modifier_basis.matrix(values)[:, self.omitted :] / counts.sum()


class BackgroundTerm(SmoothTerm, frozen=True, tag="background"):
    """How the hazard of all rows depends on an exposure's modifier, in the splines of that exposure."""

    is_nuisance: ClassVar[bool] = True

    @property
    def takes_penalty(self) -> bool:
        return True

    @property
    def alias(self) -> str:
        return self.name


AnyTerm = FixedTerm | ProductTerm | VaryingTerm | SmoothTerm | BackgroundTerm
