"""Tables travel between shards as *messages*: in Arrow's IPC format, each with the number of its destination."""

import io
from collections.abc import Sequence

import polars as pl

Message = tuple[int, bytes]

LARGE_MESSAGE = 500_000  # bytes; below it, polars' own reader is the quicker


def pack(table: pl.DataFrame) -> bytes:
    stream = io.BytesIO()
    table.write_ipc_stream(stream)
    return stream.getvalue()


def unpack(content: bytes, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """pyarrow neither copies nor checks the values, but it lacks some of polars' types."""
    if columns is None and len(content) > LARGE_MESSAGE:
        import pyarrow as pa

        try:
            return pl.DataFrame(pa.ipc.open_stream(content))
        except pa.ArrowException:
            pass
    return pl.read_ipc_stream(content, columns=None if columns is None else list(columns))
