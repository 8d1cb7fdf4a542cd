"""Clocks, memory gauges and the bridge to R."""

from __future__ import annotations

import multiprocessing
import platform
import shutil
import subprocess
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import torchmix as tm

T = TypeVar("T")


def show(what: str, figure: str, target: str = "") -> None:
    print(f"{what:<58} {figure}" + (f"   (target: {target})" if target else ""), flush=True)


def processor() -> str:
    about = Path("/proc/cpuinfo")
    lines = about.read_text().splitlines() if about.exists() else []
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The median time in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        begin = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - begin)
    return float(np.median(times)), result


def per_iteration(
    model: tm.Mixture, data: tm.Profiles, init: Any, iterations: int = 8, **options: Any
) -> tuple[float, tm.Fit]:
    """The median seconds for one plain EM iteration."""
    stamps: list[float] = []
    trainer = tm.EMTrainer(
        tol=0,
        max_iter=iterations,
        min_weight=0,
        callbacks=[lambda _: stamps.append(time.perf_counter())],
        **options,
    )
    fit = trainer.fit(model, data, init)
    return float(np.median(np.diff(stamps))), fit


def in_turns(*rivals: Callable[[], tuple[float, Any]], rounds: int = 3) -> list[tuple[float, Any]]:
    """Each one's median seconds and last result. Taking turns spreads the noise evenly."""
    results = [[rival() for rival in rivals] for _ in range(rounds)]
    return [
        (float(np.median([r[0] for r in own])), own[-1][1]) for own in zip(*results, strict=True)
    ]


def clusters(
    rows: int, columns: int, components: int, spread: float = 0.6
) -> tuple[np.ndarray, np.ndarray]:
    """Overlapping normal clusters, so that EM has work to do, and their labels."""
    generator = np.random.default_rng(0)
    labels, values = (
        generator.integers(components, size=rows),
        generator.standard_normal((rows, columns)),
    )
    centers = spread * generator.standard_normal((components, columns))
    for begin in range(0, rows, 50_000):
        values[begin : begin + 50_000] += centers[labels[begin : begin + 50_000]]
    return values, labels


def _private_bytes() -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("RssAnon")).split()[1])


def _watched(work: Callable[..., T], *arguments: Any) -> tuple[int, int, T]:
    warnings.simplefilter("ignore", tm.TorchmixWarning)
    _ = tm.EMTrainer, tm.Profiles  # the imports belong to the baseline
    readings, done = [_private_bytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.005):
            readings.append(_private_bytes())

    threading.Thread(target=watch, daemon=True).start()
    result = work(*arguments)
    done.set()
    return readings[0], max(*readings, _private_bytes()), result


def in_new_process(work: Callable[..., T], *arguments: Any) -> tuple[int, int, T]:
    """Private bytes after the imports and at the peak (every 5 ms; Linux), and the result."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_watched, work, *arguments).result()


def run_r(task: str, frame: pd.DataFrame, patience: float | None = None) -> pd.DataFrame:
    """Run a task of peers.R on a table. It times itself, without R's start and imports.

    After `patience` seconds, it raises `subprocess.TimeoutExpired`.
    """
    if shutil.which("Rscript") is None:
        raise SystemExit("This needs R with flexmix, mgcv and mclust. On Debian: make peers")
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "given.csv"), Path(folder, "result.csv")
        frame.to_csv(given, index=False)
        script = Path(__file__).with_name("peers.R")
        subprocess.run(["Rscript", script, task, given, result], check=True, timeout=patience)
        return pd.read_csv(result)


def long_with_labels(data: tm.Profiles, labels: Any) -> pd.DataFrame:
    """The long form, with the labels numbered from 1 as R wants them."""
    frame = data.to_frame()
    numbers = pd.Series(pd.factorize(np.asarray(labels), sort=True)[0] + 1, data.ids)
    return frame.assign(label=frame["unit"].map(numbers))
