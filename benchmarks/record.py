"""The results file: for each group its figures, and when and on what they were measured."""

import json
import platform
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

from benchmarks.figure import Figure
from benchmarks.measure import GIGABYTE, proc_field

PACKAGES = ["bvcr", "numba", "numpy", "polars", "scipy", "survival"]


def entry(figures: list[Figure], error: str | None, full: bool, seconds: float) -> dict[str, Any]:
    return {
        "figures": [{**asdict(figure), "status": figure.status} for figure in figures],
        "error": error,
        "full": full,
        "seconds": seconds,
        "measured": datetime.now(UTC).isoformat(timespec="seconds"),
        "hardware": {
            "processor": proc_field("cpuinfo", "model name") or platform.machine(),
            "cores": len(psutil.Process().cpu_affinity()),
            "memory_gb": psutil.virtual_memory().total / GIGABYTE,
            "system": platform.platform(),
        },
        "versions": {"python": platform.python_version(), **{name: version(name) for name in PACKAGES}},
    }


def read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text()) if path.exists() else {}


def write(path: Path, results: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(results, indent=1) + "\n")
