"""Whole jobs as a user runs them: blind, and with default settings.

This file uses the public API alone and runs as a script, so that any release can be timed:
`python workloads.py NAME SEED` prints the seconds and the optimum as JSON.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchmix as tm

ROOT = Path(os.environ.get("TORCHMIX_DATA", Path(__file__).parents[3] / "shared"))
MCLUST = "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV".split()  # noqa: SIM905
SIZES = {"full": (200_000, 16, 16), "spherical": (1_000_000, 24, 20), "diag": (1_000_000, 24, 20)}

Optimum = dict[str, Any]
Work = Callable[[], Optimum]  # what is timed; the data are made before it


def blobs(kind: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Centres N(0, 1) and unit noise, with their labels."""
    rows, columns, components = SIZES[kind]
    generator = np.random.default_rng(seed)
    labels = generator.integers(components, size=rows)
    values = generator.standard_normal((rows, columns))
    values += generator.standard_normal((components, columns))[labels]
    return values, labels


def blob_model(kind: str) -> tm.Mixture:
    layers = {"full": "Full", "spherical": "Spherical", "diag": "Diagonal"}
    layer = getattr(tm.covariances, layers[kind])
    return tm.Mixture(tm.Gaussian(SIZES[kind][2], covariance=layer()))


def _large(kind: str, seed: int) -> Work:
    values = blobs(kind, seed)[0]

    def work() -> Optimum:
        fit = tm.EMTrainer(seed=seed).fit(blob_model(kind), tm.Profiles.from_matrix(values))
        return {"log-likelihood": round(fit.log_likelihood, 1)}

    return work


def _selection(model: Any, data: tm.Profiles, most: int, criterion: str, seed: int) -> Work:
    def work() -> Optimum:
        trainer = tm.EMTrainer(seed=seed)
        counts = range(1, most + 1)
        selection = tm.select(model, data, components=counts, criterion=criterion, trainer=trainer)
        return _chosen(selection.table, criterion)

    return work


def _chosen(table: pd.DataFrame, criterion: str = "bic") -> Optimum:
    best = table[table["best"]].iloc[0]
    name = {} if best["model"] == "model" else {"model": best["model"]}
    return {**name, "K": int(best["fitted_k"]), "BIC": round(float(best[criterion]), 1)}


def _paquid(smooth: bool, seed: int) -> Work:
    frame = pd.read_csv(ROOT / "data" / "paquid.csv")
    frame["t"] = (frame["age"] - 65) / 10
    data = tm.Profiles.from_long(frame, unit="ID", time="t", value="IST")
    mean = tm.means.ThinPlate() if smooth else tm.means.Polynomial(2)
    errors = tm.covariances.CAR1(tied=True) if smooth else tm.covariances.Spherical(tied=True)
    group = tm.Gaussian(1, mean, errors, tm.RandomEffects("1 + t", tied=True))
    return _selection(tm.Mixture(group), data, 4, "bic", seed)


def matrix(name: str) -> np.ndarray:
    if name == "spellman":
        frame = pd.read_csv(ROOT / "data" / "spellman_613.csv")
        return np.asarray(frame.select_dtypes("number"))
    from sklearn.datasets import load_iris

    return np.asarray(load_iris().data)


def _mclust(name: str, seed: int) -> Work:
    models = {m: tm.Mixture(tm.Gaussian(1, covariance=tm.covariances.Eigen(m))) for m in MCLUST}
    return _selection(models, tm.Profiles.from_matrix(matrix(name)), 9, "bic_units", seed)


def _command(arguments: list[Any], seed: int) -> Work:
    """From the start of Python to the written report."""

    def work() -> Optimum:
        with tempfile.TemporaryDirectory() as folder:
            options = ["--seed", str(seed), "--quiet", "--out", f"{folder}/out"]
            command = [sys.executable, "-m", "torchmix", *arguments, *options]
            subprocess.run(command, check=True, cwd=folder)
            return _chosen(pd.read_csv(f"{folder}/out/selection.csv"))

    return work


_FILES = ROOT / "real_files"
_CEREB = [_FILES / "cereb_counts.csv.gz", "--samples", _FILES / "cereb_coldata.csv"]
_GENOME = ROOT / "data" / "spellman_genome.csv"
_PAQUID = [ROOT / "data" / "paquid.csv", "--unit", "ID", "--time", "age", "--value"]
_COUNTS = ["--family", "negative-binomial", "--top", "2000"]
# The first release has no such command.
ANALYSES: dict[str, list[Any]] = {
    "analyze-genome": [_GENOME],
    "analyze-IST": [*_PAQUID, "IST"],
    "analyze-MMSE": [*_PAQUID, "MMSE"],
    "analyze-cereb": _CEREB,
}
WORKLOADS: dict[str, Callable[[int], Work]] = {
    **{kind: partial(_large, kind) for kind in SIZES},
    "paquid": partial(_paquid, False),
    "paquid-smooth": partial(_paquid, True),
    "spellman": partial(_mclust, "spellman"),
    "iris": partial(_mclust, "iris"),
    "genome": partial(_command, ["fit", _GENOME, "--standardize"]),
    "cereb": partial(_command, ["fit", *_CEREB, *_COUNTS]),
    **{name: partial(_command, ["analyze", *flags]) for name, flags in ANALYSES.items()},
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    _ = tm.EMTrainer, tm.select  # imports are not timed
    job = WORKLOADS[sys.argv[1]](int(sys.argv[2]))
    begin = time.perf_counter()
    optimum = job()
    print(json.dumps({"seconds": time.perf_counter() - begin, "optimum": optimum}))
