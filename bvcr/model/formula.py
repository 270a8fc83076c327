"""A formula as the arguments of `Model`. docs/formulas.md describes the language."""

from collections.abc import Mapping
from typing import Any

from bvcr import limits
from bvcr.errors import ModelError
from bvcr.model.derivation import BY_CATEGORY, defined, is_factor, refuse_several_values
from bvcr.model.expansion import expand
from bvcr.model.expression import Node, parse, shortened, tokens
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
    for term in expand(text, found[tildes[0] + 1 :]):
        builder.add_term(term)
    for name in others:
        if name in OWN_ARGUMENTS or name in builder.arguments:
            raise ModelError(f"The formula sets {name}, so do not give it as well.")
    return {**others, **builder.finished()}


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
            name: self._name(defined(each.text)) if name == "event" else _column(each, "Surv")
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
        refuse_several_values(node.text)
        self.arguments["derived"].append(node.text)
        return node.text

    def _add_vary(self, call: Node) -> None:
        _require(call, 1, 2, keywords=True)
        first, *modifier = call.arguments
        if modifier and is_factor(modifier[0].text):
            raise ModelError(f"The modifier in {shortened(call.text)} is categorical. {BY_CATEGORY}")
        defaults = {axis: self._others.get(f"{axis}_spline", Spline()) for axis in ("time", "modifier")}
        splines = varying_options(call, defaults if modifier else {"time": defaults["time"]})
        if not first.is_call("s"):
            column, along = self._name(first), self._name(modifier[0]) if modifier else None
            self.arguments["varying"].append(Varying(column, along, **splines))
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
        given: dict[str, Any] = {
            "variance" if name == "theta" else name: each.value if each.kind == "constant" else each.text
            for name, each in options.items()
        }
        if "adjusted" in given and given["adjusted"] in (0, 1):  # as TRUE and FALSE are read
            given["adjusted"] = bool(given["adjusted"])
        if not set(given) <= {"variance", "adjusted"} or len(given) < len(call.keywords):
            raise ModelError(
                f"A frailty is gamma, and takes only variance= and adjusted=; not {shortened(call.text)}."
            )
        self._set_once("frailty", Frailty(column, **given) if given else column)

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
