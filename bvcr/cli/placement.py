"""The flags that say where a command holds its rows."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from bvcr.backends.scheduler import connect
from bvcr.prediction.workspace import Placement


@contextmanager
def placed(arguments: Namespace) -> Iterator[Placement]:
    """Connected to the scheduler, if there is one."""
    with nullcontext() if arguments.scheduler is None else connect(arguments.scheduler) as client:
        yield Placement(arguments.memory, client, arguments.scratch)
