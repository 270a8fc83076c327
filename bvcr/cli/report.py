"""`bvcr report`."""

from argparse import Namespace

from bvcr.cli import console
from bvcr.cli.output import naming_failures, reserving
from bvcr.fit import load


def run(arguments: Namespace) -> int:
    fit = load(arguments.fit)
    path = arguments.out or arguments.fit.with_name("report.html")
    with reserving([path], [arguments.fit]), naming_failures(path):
        fit.report(path, min_cell=arguments.min_cell)
    console.tell(f"wrote {path}")
    return 0
