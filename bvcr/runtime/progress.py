"""The progress bar."""

import sys
from typing import Any


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


class Progress:
    """A bar over the fits to make, with a count of the passes over the data."""

    def __init__(self, show: bool | None = False) -> None:
        if show is None:
            show = _in_notebook() or bool(sys.stderr and sys.stderr.isatty())
        self._bar: Any = None
        self._passes = 0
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
        if self._bar is not None:
            self._bar.close()
