"""The wording of warnings and errors, as records whose text is made last.

A count of rows or events goes into a note as a `Count`, and anything quoted from one row as `Private`; never
as part of a string. Then `min_cell` can hide them however the note is worded.
"""

from collections.abc import Callable

from msgspec import Struct

MASK = "*"
# Users' jobs name these, so none is ever renamed. docs/scheduled-runs.md says what each means.
CODES = (
    "rows-dropped",
    "zero-weights",
    "files-skipped",
    "header-guessed",
    "blank-lines",
    "dates-guessed",
    "time-zones",
    "numbers-or-dates",
    "labels-merged",
    "missing-codes",
    "mixed-ids",
    "mixed-column",
    "stored-categorical",
    "formula-no-effect",
    "unused-argument",
    "term-renamed",
    "label-absent",
    "missing-in-expression",
    "no-censoring",
    "no-events",
    "hidden-events",
    "weights-not-counts",
    "constant",
    "time-unit",
    "not-converged",
    "aliased",
    "surface-gap",
    "infinite",
    "few-events",
    "few-clusters",
    "one-cluster",
    "frailty-confounded",
    "background-needed",
    "spline-too-small",
    "unpenalized",
    "grid-edge",
    "tuning-failed",
    "test-unreliable",
    "no-test",
    "unseen",
    "new-group",
    "new-label",
    "respelt",
    "outside-range",
    "unsupported",
    "beyond-follow-up",
    "few-at-risk",
    "late-entry",
    "rows-as-subjects",
    "follow-up-gaps",
    "risks-over-one",
    "baseline-overflow",
    "profile-groups",
    "adjusted-away",
    "column-absent",
    "few-groups",
    "profiles-differ",
    "masked-input",
    "not-pooled",
    "no-placebo",
    "report-incomplete",
    "foreign-file",
    "input-changed",
)
UNCODED = "uncoded"  # an error, or a warning in a fit that was saved before there were codes


class Count(Struct, frozen=True, tag="count", tag_field="kind", omit_defaults=True):
    """A number of rows, events or clusters, shown with its `noun` if it has one."""

    value: int
    noun: str = ""
    total: str | None = None  # its key in `Counts.totals`, if it is hidden whenever that total is

    def text(self, hidden: bool = False) -> str:
        plural = "" if self.value == 1 and not hidden else "s"
        return (MASK if hidden else f"{self.value:,}") + (self.noun and f" {self.noun}{plural}")


class Private(Struct, frozen=True, tag="private", tag_field="kind"):
    """Words that give one row away, such as its number or its date. Masking leaves them out."""

    words: str


Part = str | Count | Private


class WarningText(str):
    """A note's final words, which keep its code through masking."""

    code: str

    def __new__(cls, words: str, code: str = UNCODED) -> "WarningText":
        text = super().__new__(cls, words)
        text.code = code
        return text


class Note(Struct, frozen=True, omit_defaults=True):
    """A warning or an error, about one cause or about all."""

    parts: tuple[Part, ...]
    cause: str | int | float | bool | None = None
    code: str = UNCODED

    @classmethod
    def of(cls, *parts: Part, code: str = UNCODED) -> "Note":
        return cls(parts, code=code)

    def about(self, cause: str | int | float | bool) -> "Note":
        return Note(self.parts, cause, self.code)

    def __str__(self) -> WarningText:
        return self.text()

    def text(self, hides: Callable[[Count], bool] | None = None) -> WarningText:
        """With `hides`, the note is masked: it loses those counts, and all that is private."""
        words = [] if self.cause is None else [f"Cause {self.cause!r}: "]
        for part in self.parts:
            if isinstance(part, Count):
                words.append(part.text(hides is not None and hides(part)))
            elif isinstance(part, Private):
                words.append(part.words if hides is None else "")
            else:
                words.append(part)
        return WarningText("".join(words), self.code)
