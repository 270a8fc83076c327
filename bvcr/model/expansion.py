"""Expand the operators between a formula's terms, by the rules of R's `terms`."""

from collections.abc import Iterable, Iterator
from itertools import chain

from bvcr import limits
from bvcr.errors import ModelError, listing, warn
from bvcr.model.expression import Node, Token, parse, shortened
from bvcr.notes import Note

Product = tuple[str, ...]  # the names and calls that are multiplied in one term, each as it is first spelt

_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4}
_POWERS = ("^", "**")


def expand(text: str, found: list[Token]) -> list[tuple[Node, ...]]:
    """The terms that these tokens of `text` stand for, those of a lower order first."""
    return [tuple(map(parse, term)) for term in sorted(_Expansion(text, found).whole(), key=len)]


class _Expansion:
    """A Cox model has no intercept either way, so 0 and 1 stand for no terms."""

    def __init__(self, text: str, found: list[Token]) -> None:
        self._text, self._atoms, self._at = text[found[0].start :], list(_atoms(text, found)), 0
        nodes = list(dict.fromkeys(each for each in self._atoms if isinstance(each, Node)))
        _refuse_many(len(nodes))
        self._spelling = {each: each.text for each in nodes}
        self._place = {each.text: place for place, each in enumerate(nodes)}

    def whole(self) -> list[Product]:
        terms = self._binary(1)
        if self._next() is not None:
            raise self._invalid()
        return terms

    def _next(self) -> Node | str | None:
        return self._atoms[self._at] if self._at < len(self._atoms) else None

    def _take(self) -> Node | str | None:
        atom, self._at = self._next(), self._at + 1
        return atom

    def _binary(self, least: int) -> list[Product]:
        """Up to the first operator that binds less tightly than this."""
        terms = self._signed()
        while isinstance(sign := self._next(), str) and _BINDING.get(sign, 0) >= least:
            self._take()
            terms = self._combined(sign, terms, self._binary(_BINDING[sign] + 1))
        return terms

    def _signed(self) -> list[Product]:
        signs = []
        while self._next() in ("+", "-"):
            signs.append(self._take())
        terms = self._operand()
        if self._next() in _POWERS:
            self._take()
            terms = self._crossed(terms, self._take())
        return _without([], terms) if "-" in signs else terms

    def _operand(self) -> list[Product]:
        atom = self._take()
        if isinstance(atom, Node):
            return [(self._spelling[atom],)]
        if atom in ("0", "1"):
            return []
        if atom == "(":
            terms = self._binary(1)
            if self._take() == ")":
                return terms
        raise self._invalid()

    def _crossed(self, terms: list[Product], power: Node | str | None) -> list[Product]:
        if not (isinstance(power, str) and power.isdigit() and int(power)):
            raise self._invalid()
        crossed = terms
        for _ in range(int(power) - 1):
            crossed = _products(terms, crossed)
        return crossed

    def _combined(self, sign: str, left: list[Product], right: list[Product]) -> list[Product]:
        if sign == "+":
            return _distinct(left + right)
        if sign == "-":
            return _without(left, right)
        if not left or (sign == ":" and not right):
            raise ModelError(
                f"One side of {sign} has no terms in {shortened(self._text)}, so R would drop the other side too. "
                "Write the terms that you want."
            )
        if sign == ":":
            return _products(left, right)
        if sign == "*":
            return _distinct(left + right + _products(left, right))
        if sign == "/":
            return _distinct(left + _products([tuple(chain(*left))], right))
        nested = _products(left, [tuple(chain(*right))])
        return [tuple(sorted(each, key=self._place.__getitem__)) for each in nested]

    def _invalid(self) -> ModelError:
        return ModelError(
            f"The terms {shortened(self._text)} are not valid: an operator or a term is missing or misplaced. "
            "Put arithmetic in I(…)."
        )


def _atoms(text: str, found: list[Token]) -> Iterator[Node | str]:
    """Each name or whole call, and the signs between them."""
    at = 0
    while at < len(found):
        token, end = found[at], at + 1
        if token.kind == "name" and end < len(found) and found[end].text == "(":
            depth, end = 1, end + 1
            while depth:
                depth, end = depth + (found[end].text == "(") - (found[end].text == ")"), end + 1
                if depth and end == len(found):
                    raise ModelError(f"The brackets do not match in {shortened(text)}.")
        if token.text == ".":
            raise ModelError("A formula cannot say . for all other columns. Name them.")
        if token.kind in ("name", "quoted"):
            yield parse(text[token.start : found[end - 1].end])
        elif token.text in (*_BINDING, *_POWERS, "(", ")", "0", "1") or (
            token.text.isdigit() and at and found[at - 1].text in _POWERS and len(token.text) == 1
        ):
            yield token.text
        else:
            raise ModelError(
                f"{token.text} cannot stand between a formula's terms. Put an expression in I(…)."
            )
        if token.text in _POWERS and found[at - 1].text != ")":
            raise ModelError(f"Between terms, ^ crosses them. For a power, write I({found[at - 1].text}^2).")
        at = end


def _distinct(terms: Iterable[Product]) -> list[Product]:
    """a:b and b:a are one term, which keeps its first place and order."""
    found: dict[frozenset[str], Product] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    _refuse_many(len(found))
    return list(found.values())


def _products(left: list[Product], right: list[Product]) -> list[Product]:
    _refuse_many(len(left) * len(right))
    return _distinct(tuple(dict.fromkeys(first + second)) for first in left for second in right)


def _without(left: list[Product], right: list[Product]) -> list[Product]:
    removed = set(map(frozenset, right))
    kept = [term for term in left if frozenset(term) not in removed]
    if right and len(kept) == len(left):
        names = listing(map(":".join, right))
        text = (
            f"In the formula, the - before {names} removes nothing, since no such term stands before it. Put a "
            "column's name that has a dash in `backticks`, and a difference in I(…)."
        )
        warn([Note.of(text, code="formula-no-effect")])
    return kept


def _refuse_many(terms: int) -> None:
    if terms > limits.FORMULA_TERMS:
        raise ModelError(f"The formula expands to more terms than the limit of {limits.FORMULA_TERMS:,}.")
