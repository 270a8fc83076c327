"""`bvcr report`."""

from argparse import Namespace

from bvcr.cli import console
from bvcr.cli.job import current_job
from bvcr.cli.output import naming_failures, reserving
from bvcr.fit import load
from bvcr.model import Source
from bvcr.reading import files


def run(arguments: Namespace) -> int:
    fit = load(arguments.fit)
    path = arguments.out or arguments.fit.with_name("report.html")
    data = Source(arguments.data) if arguments.data else None
    inputs = [arguments.fit, *(files(data) if data else ())]
    current_job().add_inputs(inputs)
    with reserving([path], inputs), naming_failures(path):
        fit.report(path, data=data, by=arguments.by, min_cell=arguments.min_cell, times=arguments.times)
    console.tell(f"wrote {path}")
    return 0
