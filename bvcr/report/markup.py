"""Small builders of HTML. Any text that is not already `Html` is escaped."""

import html
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from itertools import islice

from bvcr.results.text import printable

MOST_ROWS = 400
LONG_CELL = (
    30  # characters; a longer cell of numbers, such as three dates, may wrap, or it would crush the labels
)
LONG_WORD = 20  # characters; only a longer word may be broken to narrow its cell
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Text that is markup already."""


def escape(text: object) -> str:
    return text if isinstance(text, Html) else html.escape("\n".join(map(printable, str(text).split("\n"))))


def tag(name: str, /, *children: object, kind: str | None = None, **attributes: str) -> Html:
    """`kind` is the element's class."""
    pairs = attributes | ({"class": kind} if kind else {})
    start = f"<{name}" + "".join(f' {key}="{html.escape(value)}"' for key, value in pairs.items()) + ">"
    return Html(start if name in ("img", "meta") else f"{start}{''.join(map(escape, children))}</{name}>")


def document(title: str, *parts: object) -> str:
    """A page that loads nothing and runs nothing."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=POLICY),
        tag("title", title),
        tag("style", Html(files(__package__).joinpath("report.css").read_text(encoding="utf-8"))),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', tag('h1', title), *parts), lang='en')}\n"


def section(heading: str, *parts: Html, kind: str | None = None, **attributes: str) -> Html:
    return Html(tag("section", tag("h2", heading), *parts, kind=kind, **attributes) + "\n" if parts else "")


def with_contents(opening: Html, sections: Mapping[str, Sequence[Html]]) -> list[Html]:
    """A line of links to the sections that have any parts, then the opening, and then those sections."""
    anchors = {heading: heading.lower().replace(" ", "-") for heading, parts in sections.items() if parts}
    links = tag("nav", *(tag("a", heading, href=f"#{anchor}") for heading, anchor in anchors.items()))
    return [
        links,
        opening,
        *(section(heading, *sections[heading], id=name) for heading, name in anchors.items()),
    ]


def bullets(items: Sequence[object]) -> Html:
    shown = [*items[:MOST_ROWS], *([f"… and {len(items) - MOST_ROWS:,} more."] * (len(items) > MOST_ROWS))]
    return tag("ul", *(tag("li", item) for item in shown)) if items else Html()


def facts(pairs: Iterable[tuple[str, str]]) -> Html:
    return tag("dl", *(part for name, text in pairs for part in (tag("dt", name), tag("dd", text))))


def table(
    caption: str, head: Sequence[str], rows: Iterable[Sequence[object]], labels: int, call: str
) -> Html:
    """The first `labels` columns are words, the others numbers. `call` gives the rows that a long table omits."""

    def line(cell: str, values: Sequence[object]) -> Html:
        return tag(
            "tr", *(tag(cell, each, kind=_kind(str(each), at >= labels)) for at, each in enumerate(values))
        )

    rows = iter(rows)
    lines = [line("td", row) for row in islice(rows, MOST_ROWS)]
    if next(rows, None):
        caption += f" (the first {MOST_ROWS} rows; {call} has all)"
    whole = tag("table", tag("caption", caption), tag("thead", line("th", head)), tag("tbody", *lines))
    return tag("div", whole, kind="table") if lines else Html()


def _kind(cell: str, is_number: bool) -> str:
    kinds = {
        "n": is_number,
        "long": is_number and len(cell) > LONG_CELL,
        "breakable": any(len(word) > LONG_WORD for word in cell.split()),
    }
    return " ".join(kind for kind, holds in kinds.items() if holds)
