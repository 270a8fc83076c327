"""One measured number and its target."""

from dataclasses import dataclass, field
from statistics import median

_ROW = "  {:<64} {:>12} {:>12}  {:<6}  {}"
HEADER = _ROW.format("figure", "measured", "target", "", "from")


@dataclass(frozen=True)
class Figure:
    """`details` holds the measurements that `value` comes from."""

    name: str
    value: float
    unit: str = ""
    at_most: float | None = None
    at_least: float | None = None
    details: dict[str, float] = field(default_factory=dict)

    @property
    def status(self) -> str:
        if self.at_most is not None:
            return "met" if self.value <= self.at_most else "missed"
        if self.at_least is not None:
            return "met" if self.value >= self.at_least else "missed"
        return ""

    def __str__(self) -> str:
        bounds = {"<=": self.at_most, ">=": self.at_least}
        target = " ".join(f"{sign} {_short(bound)}" for sign, bound in bounds.items() if bound is not None)
        details = ", ".join(f"{name} {_short(value)}" for name, value in self.details.items())
        measured = f"{_short(self.value)} {self.unit}".strip()
        return _ROW.format(self.name, measured, target, self.status, details).rstrip()


def ratio(name: str, at_most: float | None = None, at_least: float | None = None, **parts: float) -> Figure:
    """The first of `parts` over the second."""
    numerator, denominator, *_ = parts.values()
    return Figure(name, numerator / denominator, "x", at_most, at_least, parts)


def median_ratio(
    name: str, seconds: dict[str, list[float]], at_most: float | None = None, at_least: float | None = None
) -> Figure:
    """Of the first of two calls that were timed `in_turns` over the second, with its range and their medians."""
    ratios = [first / second for first, second in zip(*seconds.values(), strict=True)]
    details = {"least": min(ratios), "most": max(ratios)} | {
        side: median(each) for side, each in seconds.items()
    }
    return Figure(name, median(ratios), "x", at_most, at_least, details)


def holds(name: str, condition: bool) -> Figure:
    return Figure(name, bool(condition), at_least=True)


def _short(value: float) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
