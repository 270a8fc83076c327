"""Run the studies, and write their tables and figures."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from benchmarks.study import (
    accuracy,
    background,
    few_events,
    frailty,
    measures,
    placebos,
    pooling,
    profiles,
    risks,
    selection,
    subdistribution,
    surfaces,
    testing,
)
from benchmarks.study.runner import Runner
from bvcr.runtime.threads import usable_cores

STUDIES = {
    "surfaces": surfaces.run,
    "controls": background.run_controls,
    "backgrounds": background.run,
    "placebos": placebos.run,
    "accuracy": accuracy.run,
    "penalties": accuracy.run_penalties,
    "selection": selection.run,
    "ranges": selection.run_ranges,
    "testing": testing.run,
    "paper-tests": testing.run_paper_tests,
    "few-events": few_events.run,
    "risks": risks.run,
    "ratios": pooling.run,
    "frailty": frailty.run,
    "profiles": profiles.run,
    "measures": measures.run,
    "subdistribution": subdistribution.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.study", description=__doc__)
    parser.add_argument(
        "--replicates", type=int, default=100, help="accuracy gets twice this, tests up to 10 times"
    )
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--workers", type=int, default=usable_cores())
    parser.add_argument("--out", type=Path, default=Path("build/study"), help="delete it to start afresh")
    arguments = parser.parse_args()
    if arguments.replicates < 2:
        parser.error("--replicates must be at least 2")
    arguments.out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        for name in arguments.only:
            text = "\n".join(
                STUDIES[name](Runner(arguments.out, pool, arguments.workers), arguments.replicates)
            )
            (arguments.out / f"{name}.md").write_text(text, encoding="utf-8")
            print(text, flush=True)


if __name__ == "__main__":
    main()
