"""Progress bars: over a fit, and over a file that is slow to read."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

QUIET_SECONDS = 0.5  # a reading that ends sooner gets no bar of its own

_open_bar: ContextVar["Progress | None"] = ContextVar("open_bar", default=None)


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def _is_watched() -> bool:
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """A bar over the fits to make, with a count of the passes over the data.

    Until it is closed, it also shows, or hides, the reading of the files that this thread opens.
    """

    def __init__(self, show: bool | None = False) -> None:
        if show is None:
            show = _is_watched()
        self._bar: Any = None
        self._passes = 0
        _open_bar.set(self)
        if show:
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} fits [{elapsed}{postfix}]"
            self._bar = tqdm(total=1, desc="reading", bar_format=layout, leave=False, miniters=0)

    def expect(self, fits: int) -> None:
        if self._bar is not None:
            self._bar.total = fits

    def describe(self, stage: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(stage)

    def finish_pass(self) -> None:
        self._passes += 1
        if self._bar is not None:
            self._bar.set_postfix_str(f"pass {self._passes}", refresh=False)
            self._bar.update(0)

    def finish_fit(self) -> None:
        if self._bar is not None:
            self._bar.total = max(self._bar.total, self._bar.n + 1)
            self._bar.update()

    def close(self) -> None:
        _open_bar.set(None)
        if self._bar is not None:
            self._bar.close()


@dataclass(frozen=True)
class FileProgress:
    """Of the passes over one file, which polars makes in threads of its own. In another process it shows nothing."""

    file: Path
    bar: Progress | None = None
    has_own_bar: bool = False

    @classmethod
    def of(cls, file: Path) -> "FileProgress":
        bar = _open_bar.get()
        return cls(file, bar, bar is None and _is_watched())

    def __reduce__(self) -> tuple[Any, ...]:
        return FileProgress, (self.file,)

    @contextmanager
    def showing(self) -> Iterator[Callable[[int], None]]:
        """For one pass: a function to call with the bytes that have been read."""
        size, stage, shown = max(self.file.stat().st_size, 1), f"reading {self.file.name}", -1
        own: Any = None

        def show(done: int) -> None:
            nonlocal shown, own
            if (percent := 100 * done // size) == shown:
                return
            shown = percent
            if self.bar is not None:
                self.bar.describe(f"{stage} ({percent}%)")
            elif self.has_own_bar:
                own = stack.enter_context(_percent_bar(stage)) if own is None else own
                own.update(percent - own.n)

        with ExitStack() as stack:
            yield show


def _percent_bar(stage: str) -> Any:
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"
    return tqdm(total=100, desc=stage, bar_format=layout, leave=False, delay=QUIET_SECONDS)
