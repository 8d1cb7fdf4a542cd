"""Runs benchmarks by name and prints each figure beside its target."""

from __future__ import annotations

import argparse
import os
import warnings
from collections.abc import Callable

import torch

import torchmix as tm

from . import (
    counts,
    devices,
    enrichment,
    full,
    grid,
    jobs,
    joint,
    mixed,
    optima,
    outcomes,
    scale,
    splines,
)
from .measure import processor

BENCHMARKS: dict[str, Callable[[], None]] = {
    "jobs": jobs.run,
    "optima": optima.run,
    "splines": splines.run,
    "grid": grid.run,
    "mixed": mixed.run,
    "cohort": mixed.run_cohort,
    "full": full.run,
    "mclust": full.run_mclust,
    "counts": counts.run,
    "outcomes": outcomes.run,
    "joint": joint.run,
    "enrichment": enrichment.run,
    "errors": scale.run_errors,
    "reading": scale.run_reading,
    "mapped": scale.run_mapped,
    "cuda": devices.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; default: all but cuda"
    )
    names = parser.parse_args().names or [name for name in BENCHMARKS if name != "cuda"]
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", tm.TorchmixWarning)
    print(f"torchmix {tm.__version__}, torch {torch.__version__}, {os.cpu_count()} cores")
    print(processor())
    for name in names:
        print(f"\n== {name}", flush=True)
        BENCHMARKS[name]()


if __name__ == "__main__":
    main()
