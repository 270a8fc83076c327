"""The terms of a fitted model together, and the order of their parameters.

A row's covariates are held as *slots* v = (w, a): w are constant in time, and each a = z·B̆(x) is
multiplied by a function of time. So the design row is L(t) = v[design.slot] · design.time_factors(t).
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
from msgspec.structs import replace

from bvcr.design.basis import Basis
from bvcr.design.terms import AnyTerm, Term
from bvcr.errors import ModelError, suggest
from bvcr.kernels.padding import padded
from bvcr.model.types import Label

# Bits cost every row the same, however rare they are. So only this many terms, of columns with few levels, get one.
FLAGS, FLAG_LEVELS = 64, 12


@dataclass(frozen=True)
class Design:
    terms: tuple[AnyTerm, ...]  # varying, then fixed and smooth, each in the model's order; then backgrounds
    levels: dict[str, tuple[Label, ...]]  # by key, for categorical columns; the reference comes first

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each term's parameters."""
        ends = np.cumsum([term.size for term in self.terms]).tolist()
        return {term.name: slice(end - term.size, end) for term, end in zip(self.terms, ends, strict=True)}

    @cached_property
    def size(self) -> int:
        """The number of parameters, P."""
        return sum(term.size for term in self.terms)

    @property
    def names(self) -> list[str]:
        """Of the parameters."""
        return [name for term in self.terms for name in term.parameter_names]

    @property
    def stated_terms(self) -> list[Term]:
        """The terms that the model states. They are the same for every cause."""
        return [term for term in self.terms if not term.is_nuisance]

    @property
    def backgrounds(self) -> list[Term]:
        return [term for term in self.terms if term.is_nuisance]

    @property
    def fixed_terms(self) -> list[Term]:
        """Those that are one coefficient each."""
        return [term for term in self.terms if not term.has_surface]

    @property
    def surface_terms(self) -> list[Term]:
        return [term for term in self.stated_terms if term.has_surface]

    @property
    def whole_terms(self) -> dict[str, list[Term]]:
        """As the model names them: the levels of a column, or the columns of an interaction, together."""
        found: dict[str, list[Term]] = {}
        for _, group in groupby(self.stated_terms, key=lambda term: (type(term), term.column)):
            terms: list[Term] = list(group)
            name = terms[0].whole_name
            while name in found:
                name += "_" if terms[0].has_surface or name.endswith(" (fixed)") else " (fixed)"
            found[name] = terms
        return found

    @property
    def penalizable_terms(self) -> list[Term]:
        return [term for term in self.stated_terms if term.takes_penalty]

    @cached_property
    def scale(self) -> np.ndarray:
        """For each parameter, the most that a unit change in it can change a row's η."""
        return np.repeat([term.scale for term in self.terms], [term.size for term in self.terms])

    @cached_property
    def encoding(self) -> tuple[object, ...]:
        """Equal for designs that encode rows alike: the knots along time do not matter."""
        return tuple((replace(term, time_basis=None), bool(term.time_basis)) for term in self.terms)

    @cached_property
    def constant_encoding(self) -> tuple[Term, ...]:
        """Equal for designs that encode w alike."""
        return tuple(term for term in self.terms if not term.time_basis)

    @cached_property
    def dense_slots(self) -> int:
        return padded(sum(term.dense for term in self.terms))

    @cached_property
    def constant_slots(self) -> int:
        """The length of w: the dense slots, padded, and then the sparse ones."""
        sparse = [term for term in self.terms if not term.dense and not term.time_basis]
        return self.dense_slots + sum(term.shape[0] for term in sparse)

    @cached_property
    def slots(self) -> int:
        """The length of v."""
        return self.constant_slots + sum(term.shape[0] for term in self.terms if term.time_basis)

    @cached_property
    def flag_terms(self) -> list[Term]:
        """Sparse terms that look binary, and so may be stored as bits: the commonest first, levels together."""
        found: list[Term] = []
        columns = [list(group) for _, group in groupby(self.terms, key=lambda term: (type(term), term.key))]
        for terms in sorted(columns, key=lambda terms: -terms[0].mean):
            if terms[0].looks_binary and len(terms) <= FLAG_LEVELS and len(found) + len(terms) <= FLAGS:
                found += terms
        return found

    @cached_property
    def terms_by_slot(self) -> list[Term]:
        """Dense, flags, other constants, exposures."""
        flags = {term.name: position for position, term in enumerate(self.flag_terms)}
        return sorted(
            self.terms, key=lambda term: (not term.dense, flags.get(term.name, FLAGS), bool(term.time_basis))
        )

    @cached_property
    def first_slot(self) -> dict[str, int]:
        first, free = {}, 0
        for term in self.terms_by_slot:
            first[term.name] = free if term.dense else max(free, self.dense_slots)
            free = first[term.name] + term.shape[0]
        return first

    @cached_property
    def slot(self) -> np.ndarray:
        """The slot that each parameter multiplies."""
        slots = np.empty(self.size, dtype=np.int64)
        for term in self.terms:
            slots[self.slices[term.name]] = self.first_slot[term.name] + np.arange(term.size) // term.shape[1]
        return slots

    @cached_property
    def time_bases(self) -> tuple[Basis, ...]:
        """The distinct time bases."""
        return tuple(dict.fromkeys(term.time_basis for term in self.terms if term.time_basis))

    @cached_property
    def time_function(self) -> np.ndarray:
        """The column of `time_functions` that each parameter multiplies."""
        first = np.cumsum([1] + [basis.size for basis in self.time_bases])
        columns = np.zeros(self.size, dtype=np.int64)
        for term in self.terms:
            if term.time_basis:
                start = first[self.time_bases.index(term.time_basis)]
                columns[self.slices[term.name]] = start + np.arange(term.size) % term.shape[1]
        return columns

    def time_functions(self, times: np.ndarray) -> np.ndarray:
        """A column of ones, then every distinct time basis, at these times."""
        return np.hstack([np.ones((len(times), 1)), *(basis.matrix(times) for basis in self.time_bases)])

    def time_factors(self, times: np.ndarray) -> np.ndarray:
        """What each parameter's slot is multiplied by at these times: (len(times), P)."""
        return self.time_functions(times)[:, self.time_function]

    def slot_effects(self, params: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Each slot's effect at these times, (len(times), slots), so that η(t) = v·effects[t] + offset."""
        functions = self.time_functions(times)
        weights = np.zeros((functions.shape[1], self.slots))
        weights[self.time_function, self.slot] = params
        return functions @ weights

    def origin(self) -> np.ndarray:
        """The slots of a row whose covariates are all zero on the data's own scale."""
        slots = np.zeros(self.slots)
        for term in self.terms:
            slots[self.first_slot[term.name]] -= term.centre
        return slots

    def level_code(self, term: Term) -> int:
        return self.levels[str(term.key)].index(term.level)

    def term(self, name: str) -> Term:
        """A term by name. A smooth term is also found by its column's name."""
        found = [term for term in self.terms if term.name == name]
        found = found or [term for term in self.terms if term.alias == name]
        if not found:
            raise ModelError(f"The model has no term {name!r}.{suggest(name, self.slices)}")
        return found[0]
