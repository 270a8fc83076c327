"""What a reader is shown for a column, a term, a cause or a level: the model's `labels`, or else its own name."""

from bvcr.cohort.labels import find_label
from bvcr.design.terms import Term
from bvcr.estimation.record import FitRecord
from bvcr.model import Model
from bvcr.model.model import source_name
from bvcr.model.types import Label
from bvcr.results import text


def of_column(model: Model, column: str | None) -> str:
    return (_label(model, column) or column) if column else ""


def _label(model: Model, column: str) -> str | None:
    """`factor(stage)` takes that of stage."""
    return model.labels.get(column) or model.labels.get(source_name(model, column))


def cause_label(model: Model, cause: Label) -> str | None:
    key = find_label(str(cause), model.labels)
    return None if key is None else model.labels[key]


def of_cause(model: Model, cause: Label) -> str:
    """A code says nothing without its column."""
    coded = f"{of_column(model, model.event)} = {text.label(cause).removesuffix('.0')}"
    return cause_label(model, cause) or (cause if isinstance(cause, str) else coded)


def of_time(model: Model) -> str:
    """As the title of an axis. With `start`, the time column holds dates, so its label is not this axis's."""
    if model.start:
        return f"Time since {of_column(model, model.start)}"
    return model.labels.get(model.time, f"Follow-up ({model.time})")


def of_level(model: Model, column: str, level: Label) -> str:
    name, label = f"{column}[{level}]", _label(model, column)
    return model.labels.get(name, f"{label}: {text.label(level)}" if label else name)


def of_term(model: Model, term: Term) -> str:
    if term.name in model.labels:
        return model.labels[term.name]
    if term.is_nuisance:
        return f"{of_column(model, term.column)} (background)"
    parts = [(key.partition(":")[2], level) for key, level in term.multiplied]
    if len(parts) < 2:
        parts = [(term.column, term.level)]
    if not any(_label(model, column) for column, _ in parts):
        return term.name
    return " × ".join(
        of_column(model, column) if level is None else of_level(model, column, level)
        for column, level in parts
    )


def comparison(fitted: FitRecord, term: Term) -> str:
    """What a term's ratio compares; nothing for a product, which is a ratio of ratios."""
    if term.anchor is not None:
        return f"against {text.position(term.anchor, term.dated)}"
    if term.key in fitted.design.levels:
        return f"against {text.label(fitted.design.levels[term.key][0])}"
    if len(term.multiplied) > 1:
        return ""
    return "1 against 0" if term.key in fitted.data.indicators else "per unit"
