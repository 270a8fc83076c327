"""Run the benchmarks, print each figure beside its target, and write them all as JSON."""

import argparse
import sys
import time
import traceback
from importlib import import_module
from pathlib import Path

from benchmarks import record
from benchmarks.figure import HEADER, Figure
from benchmarks.groups import GROUPS, QUICK_GROUPS


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    parser.add_argument(
        "--full", action="store_true", help="add the slow groups and row expansions (about 16 GB)"
    )
    parser.add_argument(
        "--only",
        type=lambda names: names.split(","),
        metavar="NAME,...",
        help=f"run these groups and keep the others' earlier figures: {', '.join(GROUPS)}",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("build/benchmarks.json"), help="default: %(default)s"
    )
    arguments = parser.parse_args()
    for name in arguments.only or ():
        if name not in GROUPS:
            parser.error(f"unknown group {name!r}; choose from {', '.join(GROUPS)}")
    return arguments


def run_group(name: str, full: bool) -> tuple[list[Figure], str | None]:
    """The group's figures, and the error that cut it short, if any."""
    figures = []
    try:
        for figure in import_module(f"benchmarks.groups.{name}").run(full):
            print(figure, flush=True)
            figures.append(figure)
    except Exception as error:
        traceback.print_exc()
        return figures, repr(error)
    return figures, None


def main() -> int:
    """Exit status 1 means that a group failed to run. A missed target is only reported."""
    arguments = parse_arguments()
    results = record.read(arguments.out) if arguments.only else {}
    statuses, failed = [], []
    print(HEADER)
    for name in arguments.only or (GROUPS if arguments.full else QUICK_GROUPS):
        print(f"\n{name}", flush=True)
        start = time.perf_counter()
        figures, error = run_group(name, arguments.full)
        results[name] = record.entry(figures, error, arguments.full, time.perf_counter() - start)
        record.write(arguments.out, results)
        statuses += [figure.status for figure in figures]
        if error:
            failed.append(name)
    print(
        f"\nTargets: {statuses.count('met')} met, {statuses.count('missed')} missed. Wrote {arguments.out}."
    )
    if failed:
        print(f"Failed to run: {', '.join(failed)}.", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
