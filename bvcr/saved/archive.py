"""The container: a zip of one JSON document, and NumPy's plain .npy arrays, which the document names."""

import json
import math
import re
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import msgspec
import numpy as np
from numpy.lib import format as npy

DOCUMENT = "fit.json"
_ARRAY_TYPES = {"f": "<f8", "i": "<i4", "u": "<i4", "b": "|b1"}  # by NumPy's kind


def take_apart(record: object) -> tuple[Any, dict[str, np.ndarray]]:
    """Records as JSON's types, with each array replaced by a name that follows its place; and those arrays.

    JSON has no infinity and no NaN, so they become the text "inf", "-inf" and "nan".
    """
    found: list[np.ndarray] = []
    arrays: dict[str, np.ndarray] = {}

    def stand_in(value: np.ndarray | np.generic) -> object:
        if isinstance(value, np.generic):
            return value.item()
        found.append(np.asarray(value, _ARRAY_TYPES[value.dtype.kind]))
        return (len(found) - 1).to_bytes(8)  # no record holds bytes of its own

    def finish(value: Any, path: str) -> Any:
        if isinstance(value, bytes):
            arrays[name := f"{path[1:]}.npy"] = found[int.from_bytes(value)]
            return name
        if isinstance(value, dict):
            return {key: finish(each, f"{path}/{_member_name(key)}") for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [finish(each, f"{path}/{index}") for index, each in enumerate(value)]
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    return finish(msgspec.to_builtins(record, builtin_types=[bytes], enc_hook=stand_in), ""), arrays


def _member_name(key: str) -> str:
    """zipfile cuts a name at a NUL, and on Windows turns a backslash into a slash."""
    return re.sub(r"[\0\\%]", lambda sign: f"%{ord(sign[0]):02X}", key)


def put_together(document: Any, kind: type[msgspec.Struct], archive: zipfile.ZipFile) -> Any:
    """The inverse of `take_apart`. Raises ValueError or KeyError unless every field is of its type."""
    unread = set(archive.namelist())

    def read(_: type, name: str) -> np.ndarray:
        unread.remove(name)  # so each is read once, and the limit on the unpacked size bounds the memory
        return _read_array(archive, name)

    try:
        return msgspec.convert(document, kind, strict=False, dec_hook=read)
    except msgspec.ValidationError as error:
        raise ValueError(str(error)) from None


def write_archive(file: IO[bytes], document: Any, arrays: Mapping[str, np.ndarray]) -> None:
    """Uncompressed, since floats hardly shrink; and undated, so that equal fits give equal files."""
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), json.dumps(document, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Check the header before anything is allocated."""
    with archive.open(name) as member:
        npy.read_magic(member)
        shape, _, dtype = npy.read_array_header_1_0(member)
        size = member.tell() + math.prod(shape) * dtype.itemsize
        if dtype.str not in _ARRAY_TYPES.values() or size != archive.getinfo(name).file_size:
            raise ValueError(f"{name} has a shape or type that does not match its content")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)
