"""Whole blind jobs, beside the peer and beside the first release, each in a process of its own."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pandas as pd

from . import workloads
from .measure import run_r, show, timed

RELEASE = "7f7aede"
REPOSITORY = Path(__file__).parents[2]
_PATIENCE = 150  # seconds, after which a job counts as unfinished

Timing = tuple[float, str]  # seconds, and the optimum in words


@contextmanager
def _release() -> Iterator[Path]:
    command = ["git", "-C", str(REPOSITORY), "archive", RELEASE, "torchmix"]
    archive = subprocess.run(command, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield Path(folder)


def _torchmix(source: Path, name: str, seed: int) -> Timing:
    command = [sys.executable, "-P", workloads.__file__, name, str(seed)]
    environment = {**os.environ, "PYTHONPATH": str(source)}
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, start_new_session=True
    ) as process:
        try:
            result = json.loads(process.communicate(timeout=_PATIENCE)[0])
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            return _PATIENCE, "unfinished"
    return result["seconds"], ", ".join(f"{k} {v}" for k, v in result["optimum"].items())


def _scikit_learn(kind: str, seed: int) -> Timing:
    from sklearn.mixture import GaussianMixture

    values = workloads.blobs(kind, seed)[0]
    model = GaussianMixture(workloads.SIZES[kind][2], covariance_type=kind, random_state=seed)
    with warnings.catch_warnings(action="ignore"):
        seconds, _ = timed(lambda: model.fit_predict(values))
    return seconds, f"log-likelihood {model.score(values) * len(values):.1f}"


def _mclust(name: str, seed: int) -> Timing:
    row = run_r("Mclust", pd.DataFrame(workloads.matrix(name))).iloc[0]
    return row["seconds"], f"model {row['model']}, K {row['k']}, BIC {row['bic']:.1f}"


PEERS: dict[str, tuple[str, Callable[[int], Timing]]] = {
    **{kind: ("scikit-learn", partial(_scikit_learn, kind)) for kind in workloads.SIZES},
    **{name: ("Mclust", partial(_mclust, name)) for name in ("spellman", "iris")},
}


def run(names: Iterable[str] = workloads.WORKLOADS, seed: int = 0) -> None:
    with _release() as release:
        for name in names:
            ours, optimum = _torchmix(REPOSITORY, name, seed)
            show(name, f"{ours:.1f} s; {optimum}")
            rivals = [PEERS[name]] if name in PEERS else []
            if name not in workloads.ANALYSES:
                rivals.append((RELEASE, partial(_torchmix, release, name)))
            for title, rival in rivals:
                theirs, optimum = rival(seed)
                show(f"  {title}", f"{theirs:.1f} s, {theirs / ours:.1f}x; {optimum}")
