"""What every command does for a scheduler: `--strict`, `--allow`, `--max-dropped` and the manifest.

A command needs no code for these. Its warnings pass through `console`, its data through `Request`, and its
files through `replacing_together`.
"""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bvcr.cli.manifest import Hashes, describe_file, versions, write_manifest
from bvcr.cohort.dropped import watching_rows
from bvcr.errors import DataError, ModelError, suggest
from bvcr.notes import CODES, WarningText
from bvcr.runtime.atomic import accompanied

if TYPE_CHECKING:
    from bvcr.results.masking import Counts

WARNED = 4
MANIFEST = "manifest.json"
_WITHOUT_NEW_ROWS = ("report", "simulate", "warm")
_INPUT_FLAGS, _OUTPUT_FLAGS = ("model", "fit", "compare"), ("out", "report")
_current: ContextVar["Job"] = ContextVar("job")


def add_job_flags(command: str, parser: ArgumentParser, path: Callable[[str], Path]) -> None:
    add = parser.add_argument_group("scheduled runs").add_argument
    add("--strict", action="store_true", help=f"exit with {WARNED} after any warning that is not allowed")
    add("--allow", type=_codes, action="extend", metavar="CODES", help="warnings that --strict lets pass")
    if command not in _WITHOUT_NEW_ROWS:
        add(
            "--max-dropped", type=_share, metavar="SHARE", help="stop if more rows are unusable, such as 0.05"
        )
    if command != "fit":
        add("--manifest", type=path, metavar="FILE", help="write a JSON record of the run")


def current_job() -> "Job":
    """Outside a run, one that writes nothing."""
    return _current.get(None) or Job(Namespace(command=None, manifest=None), ())


class Job:
    """One run of a command. `status` is the command's own, which it sets before it writes if that is not 0."""

    def __init__(self, arguments: Namespace, words: Sequence[str]) -> None:
        self._arguments, self._words, self.status = arguments, words, 0
        self.manifest: Path | None = (
            arguments.out / MANIFEST if arguments.command == "fit" else arguments.manifest
        )
        self.min_cell: int | None = getattr(arguments, "min_cell", None)
        self.model: dict[str, Any] | None = None
        self.penalty: dict[str, Any] | str | None = None
        self._most_dropped: float | None = getattr(arguments, "max_dropped", None)
        self._counts: dict[str, Any] | None = None
        self._rows: dict[str, int | None] | None = (
            None  # the last that were read; a norm comes before the data
        )
        self._warnings: dict[str, str] = {}  # each text's code
        self._inputs = Hashes()

    def run(self, command: Callable[[Namespace], int]) -> int:
        with ExitStack() as stack:
            stack.callback(_current.reset, _current.set(self))
            stack.callback(self._inputs.stop)
            if self.manifest or self._most_dropped is not None:
                stack.enter_context(watching_rows(self._count_rows))
            if self.manifest:
                from bvcr.cli.output import reserving

                self._refuse_clash(self._paths(_OUTPUT_FLAGS), "another output")
                self.add_inputs(path for path in self._paths(_INPUT_FLAGS) if path.exists())
                stack.enter_context(reserving([self.manifest]))
                stack.enter_context(accompanied(self.manifest, self._write))
            self.status = command(self._arguments)
        return self.exit_status

    @property
    def refused(self) -> list[str]:
        """The codes for which `--strict` fails the run."""
        codes = dict.fromkeys(self._warnings.values()) if self._arguments.strict else ()
        return [code for code in codes if code not in (self._arguments.allow or ())]

    @property
    def exit_status(self) -> int:
        return WARNED if self.refused else self.status

    def add_warnings(self, texts: Iterable[WarningText]) -> None:
        self._warnings |= {text: text.code for text in texts}

    def add_inputs(self, paths: Iterable[Path]) -> None:
        """They are hashed while the command works."""
        if self.manifest:
            found = list(paths)
            self._refuse_clash(found, "an input")
            self._inputs.add(found)

    def set_counts(self, masked: "Counts") -> None:
        events = [{"cause": cause, "events": count} for cause, count in masked.events.items()]
        self._counts = asdict(masked) | {"events": events}

    def _paths(self, flags: Iterable[str]) -> list[Path]:
        return [path for flag in flags if isinstance(path := getattr(self._arguments, flag, None), Path)]

    def _refuse_clash(self, paths: Iterable[Path], role: str) -> None:
        assert self.manifest
        own, exists = self.manifest.resolve(), self.manifest.exists()
        if any(own.samefile(path) if exists and path.exists() else own == path.resolve() for path in paths):
            raise ModelError(f"{self.manifest} is {role}, and would be overwritten by the manifest.")

    def _count_rows(self, read: int, used: int, reason: str) -> None:
        """The counts are hidden under masking, as in warnings: the table may hide a count that they are sums of."""
        is_masked = (self.min_cell or 1) > 1
        self._rows = {"rows_read": None if is_masked else read, "rows": None if is_masked else used}
        if self._most_dropped is not None and read and (share := (read - used) / read) > self._most_dropped:
            many = "More rows" if is_masked else f"{read - used:,} of {read:,} rows, {share:.1%},"
            limit = f"than --max-dropped {self._most_dropped:g} allows"
            raise DataError(f"{many} cannot be used ({reason}){'' if is_masked else ': more'} {limit}.")

    def _write(self, draft: Path, outputs: Mapping[Path, Path]) -> None:
        from bvcr.cli import console

        inputs, changed = self._inputs.results()
        console.warn(
            WarningText(
                f"{path} changed during the run, so the manifest has no hash for it.", "input-changed"
            )
            for path in changed
        )
        if self.model is None and (saved := self._paths(["fit"])):
            from bvcr.saved import saved_model

            self.model = saved_model(saved[0])
        record = {
            "versions": versions(),
            "command": ["bvcr", *self._words],
            "status": self.exit_status,
            "model": self.model,
            "penalty": self.penalty,
            "inputs": inputs,
            "outputs": [describe_file(path, content) for path, content in outputs.items()],
            "min_cell": self.min_cell,
            "counts": self._counts or self._rows,
            "warnings": [{"code": code, "text": text} for text, code in self._warnings.items()],
        }
        write_manifest(record, draft)


def _codes(text: str) -> list[str]:
    codes = [code for each in text.split(",") if (code := each.strip())]
    for code in codes:
        if code not in CODES:
            raise ArgumentTypeError(f"no warning has the code {code!r}.{suggest(code, CODES)}")
    return codes


def _share(text: str) -> float:
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"expected a share from 0 to 1, such as 0.05, not {text!r}")
