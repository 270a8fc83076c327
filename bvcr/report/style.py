"""The settings that the report's figures are drawn with, whatever the user's are."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import matplotlib
import matplotlib.style

# The browser sets the text, so any script shows; the salt makes the same fit give the same file.
# A title at a given height need not measure the axes to find its place.
SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "bvcr", "axes.titley": 1.0}
_IGNORE_MISSING_GLYPHS = ("ignore", re.compile(r"Glyph \d+ .*missing from"), UserWarning, None, 0)
_drawing = threading.RLock()


@contextmanager
def report_style() -> Iterator[None]:
    """One thread at a time: matplotlib's settings belong to the process, and it is not safe in threads."""
    with _drawing, _default_settings(), _without_glyph_warnings():
        yield


@contextmanager
def _default_settings() -> Iterator[None]:
    """Unlike `style.context`, this does not undo what another thread sets meanwhile."""
    users = _settings()
    matplotlib.style.use(["default", SETTINGS])
    changed = {name: value for name, value in _settings().items() if value is not users[name]}
    try:
        yield
    finally:
        for name, value in _settings().items():
            if name in changed and value is changed[name]:
                matplotlib.rcParams._set(name, users[name])  # a documented method, despite its name


def _settings() -> dict[Any, Any]:
    """Through a copy, because asking the original for its back end would load one."""
    return dict(matplotlib.rcParams.copy())


@contextmanager
def _without_glyph_warnings() -> Iterator[None]:
    """Only this one filter comes and goes. `catch_warnings` would also undo those of other threads."""
    filters: Any = warnings.filters
    filters.insert(0, _IGNORE_MISSING_GLYPHS)
    try:
        yield
    finally:
        with suppress(ValueError):  # the filters were reset
            filters.remove(_IGNORE_MISSING_GLYPHS)
