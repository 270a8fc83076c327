"""Choose a back end for a fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

from bvcr.backends.base import Backend
from bvcr.backends.memory import InMemory
from bvcr.data.clean import Columns
from bvcr.data.read import scan
from bvcr.runtime.threads import Mapper


@contextmanager
def open_backend(
    data: Any,
    columns: Columns,
    run: Mapper,
    client: Any,
    memory: int | str | None,
    scratch: str | PathLike[str] | None,
) -> Iterator[Backend]:
    yield InMemory(scan(data, columns.wanted), columns, run)
