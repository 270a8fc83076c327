"""A file, and the options that settle how to read it."""

from dataclasses import dataclass
from os import PathLike


@dataclass(frozen=True)
class Source:
    """A path, glob or folder with reading options. Accepted wherever data are."""

    path: str | PathLike[str]
