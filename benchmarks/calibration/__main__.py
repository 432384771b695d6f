"""`python -m benchmarks.calibration [topic ...]`. Each topic is a module here, with a `study` and a `TITLE`."""

import argparse
import multiprocessing
import os
import pkgutil
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np

from benchmarks.calibration.study import ERRORS, Test, replicate
from benchmarks.harness import print_table

TOPICS = [
    module.name
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if module.name not in ("study", "__main__")
]


def cell(draws: list, errors: str) -> str:
    """In brackets where the assumptions fail, and in bold where a target is missed."""
    if not draws:
        return ""
    first = draws[0]
    if isinstance(first, Test):
        size = np.mean([draw.pvalue < 0.05 for draw in draws])
        text, is_met = f"rejects {size:.1%}", 0.03 <= size <= 0.08
    else:
        bias = np.mean([draw.error for draw in draws])
        text, is_met = f"{bias:+z.4f}", abs(bias) < first.most_bias
        if first.covers is not None:
            coverage = np.mean([draw.covers for draw in draws])
            text, is_met = f"{text}, {coverage:.1%}", is_met and first.least_coverage <= coverage <= 0.98
    if errors not in first.valid:
        return f"({text})"
    return text if is_met else f"**{text}**"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", default=TOPICS, help=f"any of {', '.join(TOPICS)}")
    parser.add_argument("--panels", type=int, default=400)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ |= {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        for topic in options.topics:
            runs = {errors: pool.map(partial(replicate, topic, errors), range(options.panels)) for errors in ERRORS}
            names = dict.fromkeys(name for panels in runs.values() for panel in panels for name in panel)
            rows = [
                [name, *(cell([panel[name] for panel in runs[errors] if name in panel], errors) for errors in ERRORS)]
                for name in names
            ]
            print_table([import_module(f"benchmarks.calibration.{topic}").TITLE, *map(str.capitalize, ERRORS)], rows)


if __name__ == "__main__":
    main()
