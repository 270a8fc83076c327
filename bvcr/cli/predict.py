"""`bvcr predict`."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing

import polars as pl

from bvcr.cli import console
from bvcr.cli.output import deliver, reserving, writer_for
from bvcr.cli.placement import placed
from bvcr.cli.request import Request
from bvcr.prediction.predict import Question, predict_in_pieces
from bvcr.runtime.compiled import announcing_compilation
from bvcr.saved import load_fitted


def run(arguments: Namespace) -> int:
    """Every format is written in pieces, and none until all rows have been checked."""
    fitted = load_fitted(arguments.fit).for_rows(arguments.outside, arguments.unseen, arguments.keep)
    request = Request(arguments)
    options = {
        name: getattr(arguments, name) for name in ("times", "level", "se", "given", "path", "measure")
    }
    with ExitStack() as stack:
        if arguments.out:
            writer_for(arguments.out)
            stack.enter_context(reserving([arguments.out], request.inputs()))
        with console.collecting_warnings() as notes, announcing_compilation():
            question, placement = Question.of(fitted, **options), stack.enter_context(placed(arguments))
            tables = stack.enter_context(
                closing(predict_in_pieces(fitted, request.source, question, placement))
            )
            first = [next(tables)]
        console.warn(list(map(str, notes)))

        def pieces() -> Iterator[pl.DataFrame]:
            yield first.pop()
            yield from tables

        deliver(pieces(), arguments.out)
    return 0
