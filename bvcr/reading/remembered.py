"""The reading options of a fit, applied to the new data that it is given.

Options about what values mean hold for any data. Options about a file's form are only hints, since the new
file may be of another kind: each reader takes its hint where the file agrees with it. What the fit's
reading decided about each column is kept beside the options, under keys such as "date_order:left_on".
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from bvcr.model.source import Source

_MEANINGS = ("missing", "date_format", "date_columns")

Decisions = dict[str, str | tuple[str, ...]]
Decision = Literal[
    "date_order",  # mdy or dmy, as the values proved
    "decimal_mark",  # as the values proved
    "time_zone",  # of an axis
    "value_labels",  # each code, and then its label
    "numeric",  # there if the column was used as numbers or codes, and not as labels
    "labels",  # those of a column that an expression compares with text
    "hides_events",  # there if the event is an expression that takes several outcomes as censored
]


@dataclass(frozen=True)
class _HintedSource(Source):
    hints: Mapping[str, Any] = field(default_factory=dict, kw_only=True)


def with_remembered(source: Source, remembered: Mapping[str, object] | None) -> Source:
    """`source`, with the remembered options wherever it has none of its own."""
    if remembered is None:
        return source
    own = {option.name: getattr(source, option.name) for option in fields(Source)}
    unset: dict[str, Any] = {name: value for name, value in remembered.items() if own.get(name) is None}
    meanings = {name: unset.pop(name) for name in _MEANINGS if name in unset}
    return _HintedSource(**own | meanings, hints=unset)


def hint(source: Source, name: str) -> Any:
    """What the fit was told about its file's form, or None."""
    return source.hints.get(name) if isinstance(source, _HintedSource) else None


def given_options(remembered: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of the fit's `Source`, without the decisions."""
    return {option.name: remembered[option.name] for option in fields(Source) if option.name in remembered}


def is_new_data(source: Source) -> bool:
    """Whether the rows are given to a fit that has been made."""
    return isinstance(source, _HintedSource)


def decision_key(decision: Decision, column: str) -> str:
    return f"{decision}:{column}"


def decided(source: Source, decision: Decision, column: str) -> Any:
    """What the fit's reading decided about a column, or None."""
    return hint(source, decision_key(decision, column))
