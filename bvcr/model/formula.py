"""A formula as the arguments of `Model`. docs/formulas.md describes the language.

formulaic expands the operators between terms. It sees only placeholders for the names and calls between them.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from bvcr import limits
from bvcr.errors import ModelError
from bvcr.model.derivation import defined, is_factor
from bvcr.model.expression import Node, Token, parse, shortened, tokens
from bvcr.model.spline_arguments import smooth_options, varying_options
from bvcr.model.terms import Frailty, Interaction, Smooth, Spline, Varying

SPECIALS = ("vary", "s", "strata", "cluster", "frailty", "offset")
# The arguments that only the formula may set.
OWN_ARGUMENTS = ("time", "event", "varying", "modifier", "fixed", "derived")
_EXAMPLE = "Surv(days, outcome) ~ vary(covid, date) + age + sex"


def formula_arguments(text: object, others: Mapping[str, Any]) -> dict[str, Any]:
    """With the `others`, which may not say again what the formula says."""
    if not isinstance(text, str):
        raise ModelError(f"A formula is text, such as {_EXAMPLE!r}; not {text!r}.")
    found = tokens(text)
    tildes = [at for at, each in enumerate(found) if each.text == "~"]
    if len(tildes) != 1 or tildes[0] in (0, len(found) - 1):
        raise ModelError(f"A formula has one ~ between the outcome and the terms, as in {_EXAMPLE!r}.")
    builder = _Builder(others)
    builder.add_outcome(parse(text[: found[tildes[0]].start].strip()))
    for term in sorted(_expand(text, found[tildes[0] + 1 :]), key=len):
        builder.add_term(term)
    for name in others:
        if name in OWN_ARGUMENTS or name in builder.arguments:
            raise ModelError(f"The formula sets {name}, so do not give it as well.")
    return {**others, **builder.finished()}


def _expand(text: str, found: list[Token]) -> list[tuple[Node, ...]]:
    """The terms, each as the names and calls that are multiplied in it."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    places: dict[Node, int] = {}
    pieces = [
        each if isinstance(each, str) else f"x{places.setdefault(each, len(places))}"
        for each in _atoms(text, found)
    ]
    parser, masked, atoms = DefaultFormulaParser(include_intercept=False), " ".join(pieces), list(places)
    try:
        if len(atoms) > limits.FORMULA_TERMS or _most_terms(parser.get_ast(masked)) > limits.FORMULA_TERMS:
            raise ModelError(f"The formula expands to more terms than the limit of {limits.FORMULA_TERMS:,}.")
        terms = [[each.expr for each in term.factors] for term in parser.get_terms(masked).root]
    except (FormulaicError, ValueError, TypeError) as error:
        if isinstance(error, ModelError):
            raise
        raise ModelError(
            f"The terms {shortened(text[found[0].start :])} are not valid: an operator or a term is missing or "
            "misplaced. Put arithmetic in I(…)."
        ) from None
    # A Cox model has no intercept either way.
    return [
        term for names in terms if (term := tuple(atoms[int(each[1:])] for each in names if each[0] == "x"))
    ]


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
        elif token.text in ("+", "-", "*", ":", "/", "^", "**", "%in%", "(", ")", "0", "1") or (
            token.text.isdigit() and at and found[at - 1].text in ("^", "**") and len(token.text) == 1
        ):
            yield token.text
        else:
            raise ModelError(
                f"{token.text} cannot stand between a formula's terms. Put an expression in I(…)."
            )
        if token.text in ("^", "**") and found[at - 1].text != ")":
            raise ModelError(f"Between terms, ^ crosses them. For a power, write I({found[at - 1].text}^2).")
        at = end


def _most_terms(tree: Any) -> int:
    """A bound on the terms of any part of formulaic's tree, without expanding it. Long sums make it deep."""
    nodes = [tree]
    bounds: dict[int, int] = {}
    for node in nodes:
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        sizes = [bounds[id(each)] for each in getattr(node, "args", ())]
        sign = node.operator.symbol if len(sizes) == 2 else "+"
        if sign in ("^", "**"):
            size = sizes[0] ** int(getattr(node.args[1], "token", ""))
        else:
            size = sum(sizes) if sign in ("+", "-") else sizes[0] * sizes[1] + (sign != ":") * sum(sizes)
        bounds[id(node)] = min(max(size, 1), limits.FORMULA_TERMS + 1)
    return max(bounds.values())


class _Builder:
    def __init__(self, others: Mapping[str, Any]) -> None:
        self._others = others
        self.arguments: dict[str, Any] = {"varying": [], "fixed": [], "derived": []}
        self._offsets: list[Node] = []

    def add_outcome(self, node: Node) -> None:
        count = len(node.arguments) + len(node.keywords)
        if not node.is_call("Surv") or count not in (2, 3):
            raise ModelError(
                f"The outcome is Surv(time, event) or Surv(entry, time, event), not {shortened(node.text)}."
            )
        names = ["time", "event"] if count == 2 else ["entry", "time", "event"]
        named = dict(node.keywords)
        if "time2" in named:  # R's names
            named = {{"time": "entry", "time2": "time"}.get(name, name): each for name, each in named.items()}
        if len(named) < len(node.keywords) or not set(named) <= set(names):
            raise ModelError(f"{shortened(node.text)} takes only {', '.join(names)}.")
        named |= dict(zip([each for each in names if each not in named], node.arguments, strict=True))
        self.arguments |= {
            name: self._name(each) if name == "event" else _column(each, "Surv")
            for name, each in named.items()
        }

    def add_term(self, term: tuple[Node, ...]) -> None:
        special = next((each for each in term if each.is_call(*SPECIALS)), None)
        if special is None:
            names = tuple(map(self._name, term))
            self.arguments["fixed"].append(Interaction(names) if len(names) > 1 else names[0])
        elif len(term) > 1:
            raise ModelError(
                f"{special.value}(…) cannot be part of an interaction, as in {':'.join(each.text for each in term)}. "
                "Write an effect by stratum as x:factor(g), and a varying product as vary(I(a * b))."
            )
        else:
            getattr(self, f"_add_{special.value}")(special)

    def finished(self) -> dict[str, Any]:
        if len(self._offsets) > 1:
            self._offsets = [parse(" + ".join(f"({each.text})" for each in self._offsets))]
        if self._offsets:
            self.arguments["offset"] = self._name(self._offsets[0])
        if isinstance(reference := self._others.get("reference"), Mapping):
            factors = {name: defined(name) for name in self.arguments["derived"] if is_factor(name)}
            columns = {name: node.value for name, node in factors.items() if node.kind == "column"}
            self.arguments["reference"] = {
                columns.get(name, name): level for name, level in reference.items()
            }
        return self.arguments

    def _name(self, node: Node) -> str:
        """Of a column, or of the one that this expression derives."""
        if node.kind == "column":
            return str(node.value)
        self.arguments["derived"].append(node.text)
        return node.text

    def _add_vary(self, call: Node) -> None:
        _require(call, 1, 2, keywords=True)
        first, *modifier = call.arguments
        defaults = {axis: self._others.get(f"{axis}_spline", Spline()) for axis in ("time", "modifier")}
        splines = varying_options(call, defaults if modifier else {"time": defaults["time"]})
        if not first.is_call("s"):
            column = self._name(first)
            self.arguments["varying"].append(Varying(column, *map(self._name, modifier), **splines))
        elif modifier:
            raise ModelError(
                f"A smooth varies with time alone, so give no modifier in {shortened(call.text)}."
            )
        else:
            self._add_s(first, **splines)

    def _add_s(self, call: Node, time_spline: Spline | None = None) -> None:
        _require(call, 1, 2, keywords=True)
        column = self._name(call.arguments[0])
        self.arguments["fixed"].append(Smooth(column, **smooth_options(call), time_spline=time_spline))

    def _add_strata(self, call: Node) -> None:
        _require(call, 1, limits.FORMULA_TERMS)
        columns = [*self.arguments.get("strata", ()), *(_column(each, "strata") for each in call.arguments)]
        self.arguments["strata"] = list(dict.fromkeys(columns))

    def _add_cluster(self, call: Node) -> None:
        _require(call, 1, 1)
        self._set_once("cluster", _column(call.arguments[0], "cluster"))

    def _add_frailty(self, call: Node) -> None:
        _require(call, 1, 1, keywords=True)
        column, options = _column(call.arguments[0], "frailty"), dict(call.keywords)
        if not set(options) <= {"variance", "theta"} or len(call.keywords) > 1:
            raise ModelError(f"A frailty is gamma, and takes only variance=; not {shortened(call.text)}.")
        given: Any = [each.value if each.kind == "constant" else each.text for each in options.values()]
        self._set_once("frailty", Frailty(column, *given) if given else column)

    def _add_offset(self, call: Node) -> None:
        _require(call, 1, 1)
        self._offsets.append(call.arguments[0])
        self.arguments["offset"] = None

    def _set_once(self, name: str, value: object) -> None:
        if self.arguments.setdefault(name, value) is not value:
            raise ModelError(f"A formula has at most one {name}(…).")


def _require(call: Node, least: int, most: int, keywords: bool = False) -> None:
    if not least <= len(call.arguments) <= most or (call.keywords and not keywords):
        raise ModelError(f"{call.value} does not take the arguments in {shortened(call.text)}.")


def _column(node: Node, place: str) -> str:
    node = defined(node.text) if place != "Surv" else node
    if node.kind != "column":
        raise ModelError(
            f"Here {place}(…) takes a column's name, not {shortened(node.text)}. Add that column to the data."
        )
    return str(node.value)
