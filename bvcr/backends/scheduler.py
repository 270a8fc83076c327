"""Talk to a Dask scheduler: connect, run tasks, shuffle, and turn its failures into clear errors."""

import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any
from uuid import uuid4
from weakref import WeakSet

from bvcr.backends.messages import Message
from bvcr.errors import DataError, ModelError
from bvcr.runtime.settings import SharedSetting

CONNECT_SECONDS = 5
PATIENCE_SECONDS = 30.0  # with no worker at all; a nanny restarts one well within it
QUEUE_SECONDS = 3600.0  # while the cluster has asked for workers, whose jobs may wait in a queue
PATIENCE_SETTING = "distributed.scheduler.no-workers-timeout"
POLL_SECONDS = 0.5

Future = Any  # Dask is optional, so its types cannot be named

# A table in memory travels in the graph on purpose, so that a lost shard can be made again.
_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "1 PB", "dataframe.convert-string": False}
_dask_settings = SharedSetting(lambda: import_module("dask").config.set(_SETTINGS))


def _distributed() -> ModuleType:
    try:
        import dask.dataframe  # noqa: F401
        import distributed
    except ImportError:
        raise ModelError(
            'A cluster needs Dask: pip install "dask[distributed,dataframe]", '
            'or pip install ".[dask]" in a copy of bvcr\'s source.'
        ) from None
    return distributed


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at an address such as tcp://host:8786."""
    distributed = _distributed()
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise ModelError(
            f"{address!r} is not a scheduler's address, such as tcp://host:8786: {error}."
        ) from None
    except OSError as error:
        raise ConnectionError(
            f"Cannot reach a Dask scheduler at {address} within {CONNECT_SECONDS} seconds. "
            "Check the address, and that the scheduler is running"
        ) from error
    with client:
        yield client


@contextmanager
def open_scheduler(client: Any) -> Iterator["Scheduler"]:
    """On leaving, the workers drop all that was kept for the fit."""
    distributed = _distributed()
    if not isinstance(client, distributed.Client) or client.asynchronous:
        raise ModelError(f"client must be a synchronous dask.distributed.Client, not {client!r}.")
    scheduler = Scheduler(client)
    try:
        yield scheduler
    finally:
        scheduler.release()


class Scheduler:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._futures: WeakSet[Future] = WeakSet()
        self._demand: list[Future] = []

    def workers(self) -> list[dict[str, Any]]:
        """What the scheduler knows of each worker. If there is none, ask for one and wait a while."""
        start, has_asked = time.monotonic(), False
        while True:
            with self._connection():
                if workers := self._client.scheduler_info(n_workers=-1)["workers"]:
                    return list(workers.values())
            if not has_asked:  # an adaptive cluster starts workers only for tasks that wait
                self._demand, has_asked = self.map(abs, [0]), True
            if time.monotonic() - start > (patience := self._patience()):
                raise ConnectionError(
                    f"The Dask cluster has had no workers for {patience:g} seconds. Start some, see in their "
                    f"logs why they stopped, or wait longer by Dask's setting {PATIENCE_SETTING}"
                )
            time.sleep(POLL_SECONDS)

    def _patience(self) -> float:
        import dask

        if setting := dask.config.get(PATIENCE_SETTING, None):
            return dask.utils.parse_timedelta(setting)
        cluster = self._client.cluster
        is_local = isinstance(cluster, _distributed().LocalCluster)
        is_queued = not is_local and getattr(cluster, "plan", None)
        return QUEUE_SECONDS if is_queued else PATIENCE_SECONDS

    def map(self, function: Callable[..., Any], items: Sequence[Any], *arguments: Any) -> list[Future]:
        """function(item, *arguments) for each item. Futures among these stand for their results."""
        name = f"bvcr-{function.__name__.strip('_')}-{uuid4().hex}"
        keys = [(name, index) for index in range(len(items))]
        repeated = ([argument] * len(items) for argument in arguments)
        with self._connection():
            return self._track(self._client.map(function, items, *repeated, key=keys, pure=False))

    def share(self, value: Any) -> Future:
        """Send a value once. The scheduler keeps it, so it outlives any worker."""
        import cloudpickle

        return self.map(pickle.loads, [cloudpickle.dumps(value)])[0]

    def shuffle(self, senders: list[Future], destinations: int) -> list[Future]:
        """From the senders' `outbox` tables to one for each destination, to be read with `inbox`."""
        import dask.dataframe as dd

        with self._connection():
            sent = dd.from_delayed(senders, meta=outbox(0, []), verify_meta=False)
            received = sent.set_index("destination", divisions=list(range(destinations + 1)))
            return self._track(self._client.compute(received.to_delayed()))

    def gather(self, futures: list[Future]) -> list[Any]:
        """The results, or the first failure."""
        for future in futures:
            while not self._finishes(future):
                self.workers()
        with self._connection():
            return self._client.gather(futures)

    def release(self) -> None:
        for future in list(self._futures):
            future.release()

    def _track(self, futures: list[Future]) -> list[Future]:
        self._futures.update(futures)
        return futures

    def _finishes(self, future: Future) -> bool:
        with self._connection():
            try:
                error = None if future.status == "finished" else future.exception(timeout=POLL_SECONDS)
            except TimeoutError:
                return False
        if isinstance(error, DataError | ModelError):
            raise error
        if error:
            raise ChildProcessError(
                f"A task failed on the Dask cluster: {type(error).__name__}: {error}. Every worker needs "
                "this version of bvcr, the data's files at the same paths, and enough memory"
            ) from error
        return True

    @contextmanager
    def _connection(self) -> Iterator[None]:
        lost = ConnectionError(
            "The connection to the Dask scheduler is closed or lost. Connect and fit again"
        )
        if self._client.status != "running":
            raise lost
        try:
            with _dask_settings:
                yield
        except Exception as error:
            if isinstance(error, OSError | CancelledError) or self._client.status != "running":
                raise lost from error
            raise


def outbox(sender: int, messages: Iterable[Message]) -> Any:
    """Messages as the pandas table that Dask shuffles."""
    import pandas as pd
    import pyarrow as pa

    listed = list(messages)
    columns = {
        "destination": pd.array([destination for destination, _ in listed], dtype="int64"),
        "position": pd.array([sender << 32 | index for index in range(len(listed))], dtype="int64"),
        "content": pd.array([content for _, content in listed], dtype=pd.ArrowDtype(pa.large_binary())),
    }
    return pd.DataFrame(columns)


def inbox(table: Any) -> Iterator[bytes]:
    """The contents of one destination's messages, in the order of their sending."""
    return iter(table.sort_values("position")["content"])
