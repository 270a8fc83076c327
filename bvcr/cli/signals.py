"""Make a request to stop unwind the stack, so that drafts and scratch files are removed."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

RETRY_SECONDS = 0.05


class Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP, as an exception that every clean-up treats like Ctrl-C."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = signal.Signals(number)


def _terminate(number: int, frame: object) -> None:
    raise Terminated(number)


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """A signal that the caller ignores or handles, as `nohup` does, is left alone."""
    usual_hook = sys.unraisablehook

    def repeat_lost_signal(lost: Any) -> None:
        """An exception is dropped if it is raised in a finalizer, or in a callback of the compiler."""
        if isinstance(lost.exc_value, KeyboardInterrupt):
            number = getattr(lost.exc_value, "number", signal.SIGINT)
            threading.Timer(RETRY_SECONDS, _thread.interrupt_main, [number]).start()
        else:
            usual_hook(lost)

    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)):
                if signal.getsignal(number) == signal.SIG_DFL:
                    restore.callback(signal.signal, number, signal.signal(number, _terminate))
            restore.callback(setattr, sys, "unraisablehook", usual_hook)
            sys.unraisablehook = repeat_lost_signal
        yield
