"""`bvcr standardize`."""

from argparse import Namespace
from contextlib import ExitStack

from bvcr.cli import console
from bvcr.cli.output import deliver, reserving, writer_for
from bvcr.cli.placement import placed
from bvcr.cli.request import Request
from bvcr.errors import ModelError
from bvcr.prediction.standardize import standardize
from bvcr.runtime.compiled import announcing_compilation
from bvcr.saved import load_fitted


def run(arguments: Namespace) -> int:
    fitted, request = load_fitted(arguments.fit).for_rows(arguments.outside), Request(arguments)
    options = {
        name: getattr(arguments, name) for name in ("times", "level", "measure", "by", "given", "ratios")
    }
    choices = _choices(arguments.set)
    with ExitStack() as stack:
        if arguments.out:
            writer_for(arguments.out)
            stack.enter_context(reserving([arguments.out], request.inputs()))
        with console.collecting_warnings() as notes, announcing_compilation(), placed(arguments) as placement:
            table = standardize(fitted, request.source, choices, placement=placement, **options)
        console.warn(list(map(str, notes)))
        deliver([table], arguments.out)
    return 0


def _choices(pairs: list[tuple[str, list[str]]]) -> dict[str, list[str]]:
    """The values stay text, which is then read as a text file's would be."""
    choices: dict[str, list[str]] = {}
    for column, values in pairs:
        if column in choices:
            raise ModelError(f"--set names {column!r} twice. Give its values in one list, as {column}=A,B.")
        choices[column] = values
    return choices
