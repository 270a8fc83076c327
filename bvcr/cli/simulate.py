"""`bvcr simulate`."""

from argparse import Namespace

from bvcr.cli import console
from bvcr.cli.output import deliver
from bvcr.simulate import pieces


def run(arguments: Namespace) -> int:
    deliver(pieces(arguments.workload, arguments.rows, arguments.seed), arguments.out)
    console.tell(f"wrote simulated data to {arguments.out}")
    return 0
