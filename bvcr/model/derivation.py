"""Which expressions may define a column, and which columns they read."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from functools import lru_cache

from bvcr import limits
from bvcr.errors import ModelError, listing, suggest
from bvcr.model.expression import Node, parse, shortened
from bvcr.model.points import as_point

FUNCTIONS = ("I", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
FACTORS = ("factor", "C")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=", "%in%")
BY_CATEGORY = (
    'For a curve in each category, give each a term, as in vary(I(z * (g == "a"))) + vary(I(z * (g == "b"))). '
    "For one ratio in each, write the interaction z * g."
)

Input = tuple[str, str]  # a column, and what it must hold: "numbers", "labels" or "dates"


def defined(name: str) -> Node:
    """The expression whose values a derived column holds. `factor` only says how they are coded."""
    node = parse(name)
    if not node.is_call(*FACTORS):
        return node
    if len(node.arguments) != 1 or node.keywords:
        raise ModelError(f"{shortened(name)} takes one argument. Choose its reference level with reference=.")
    return node.arguments[0]


def is_factor(name: str) -> bool:
    return parse(name).is_call(*FACTORS)


@lru_cache(maxsize=limits.PARAMETERS)
def inputs(name: str) -> tuple[Input, ...]:
    """Raises a ModelError unless the expression is allowed."""
    found = tuple(dict.fromkeys(_inputs(defined(name))))
    if not found:
        raise ModelError(f"{shortened(name)} uses no column.")
    return found


def compared_text(node: Node) -> tuple[Node, list[str]] | None:
    """If the node compares something with text: that, and the texts."""
    if node.kind != "operator" or node.value not in COMPARISONS:
        return None
    for side, other in (node.arguments, node.arguments[::-1]):
        values = [
            each.value
            for each in (other.arguments if other.is_call("c") else [other])
            if each.kind == "constant"
        ]
        if values and all(isinstance(each, str) for each in values):
            return side, list(map(str, values))
    return None


def as_dates(texts: list[str]) -> list[date] | None:
    """None unless all are dates, such as 2020-04-01."""
    with suppress(ModelError):
        points = [as_point(each, "Dates") for each in texts if each[4:5] == "-"]
        if len(dates := [each for each in points if isinstance(each, date)]) == len(texts):
            return dates
    return None


def _inputs(node: Node) -> Iterator[Input]:
    shown, arguments = shortened(node.text), node.arguments
    if node.kind == "operator" and node.value == "%in%":
        column, choices = arguments
        kinds = {type(each.value) if each.kind == "constant" else None for each in choices.arguments}
        if column.kind != "column" or not choices.is_call("c") or kinds not in ({str}, {float}):
            raise ModelError(
                f"Write %in% as in stage %in% c(3, 4), with numbers or with text; not as {shown}."
            )
        arguments = (column,)
    if node.kind == "column":
        yield str(node.value), "numbers"
    elif node.kind == "constant":
        if not isinstance(node.value, float):
            raise ModelError(f"{shown} is not a number. Text can only be compared with a column.")
    elif found := compared_text(node):
        side, dated = found[0], as_dates(found[1])
        if side.kind != "column" or not (dated or node.value in ("==", "!=", "%in%")):
            raise ModelError(
                f"In {shown}, compare a column with text by == or !=, or with a date such as '2020-04-01'."
            )
        yield str(side.value), "dates" if dated else "labels"
    else:
        if node.kind == "call" and node.value not in FUNCTIONS:
            raise ModelError(
                f"A formula cannot call {node.value!r} in {shown}.{suggest(node.value, FUNCTIONS)} "
                f"Expressions have arithmetic, comparisons and {listing(FUNCTIONS, len(FUNCTIONS))}."
            )
        if node.kind == "call" and (len(arguments) != 1 or node.keywords):
            raise ModelError(f"{node.value} takes one argument, in {shown}.")
        for argument in arguments:
            yield from _inputs(argument)


def refuse_several_values(name: str) -> None:
    """For a new fit. A saved one may hold such a comparison, which takes the first value."""
    for node in defined(name).walk():
        is_comparison = node.kind == "operator" and node.value in COMPARISONS and node.value != "%in%"
        if is_comparison and any(each.is_call("c") and len(each.arguments) != 1 for each in node.arguments):
            raise ModelError(
                f"{node.value} compares with one value, and {shortened(node.text)} gives it several. Write %in% for "
                'any of them, as in g %in% c("a", "b"), and !(g %in% c("a", "b")) for none.'
            )
