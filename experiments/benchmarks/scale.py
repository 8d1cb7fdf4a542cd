"""Standard errors, reading and memory-mapped fits on large data."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import rdata

import torchmix as tm

from .measure import clusters, in_new_process, show, timed

_WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "SPSS": pyreadstat.write_sav,
    "Stata": pyreadstat.write_dta,
    "SAS transport": pyreadstat.write_xport,
    "R data": lambda frame, path: rdata.write_rds(path, frame.astype({"gene": "string"})),
}


def _errors(rows: int) -> tuple[float, float, float]:
    data = tm.Profiles.from_matrix(clusters(rows, 18, 20)[0])
    fitting, fit = timed(lambda: tm.EMTrainer(seed=0).fit(tm.Mixture(tm.Gaussian(20)), data))
    return fitting, timed(fit.parameters)[0], fit.n_parameters


def run_errors() -> None:
    base, peak, (fitting, errors, count) = in_new_process(_errors, 100_000)
    show(f"100,000 genes, {count} parameters: default fit", f"{fitting:.2f} s")
    show(
        "  standard errors",
        f"{errors:.2f} s, peak {(peak - base) / 1e6:.0f} MB",
        "no more than the fit",
    )


def run_reading() -> None:
    frame = pd.DataFrame(
        clusters(1_000_000, 24, 20)[0].round(4), [f"gene{i}" for i in range(1_000_000)]
    )
    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large.csv"), Path(folder, "small.csv")
        frame.to_csv(large, index_label="gene")
        frame[:100_000].to_csv(small, index_label="gene")
        theirs, ours = timed(lambda: pd.read_csv(large), 3)[0], timed(lambda: tm.read(large), 3)[0]
        show(
            "1,000,000 x 24: tm.read over pandas.read_csv",
            f"{ours / theirs:.2f} ({ours:.1f} s)",
            "2",
        )
        show(
            "  ten times the rows",
            f"{ours / timed(lambda: tm.read(small), 3)[0]:.1f}x",
            "at most 12x",
        )
        named = frame[:200_000].add_prefix("t").reset_index(names="gene")
        for name, write in _WRITERS.items():
            write(named, large)
            write(named[:20_000], small)
            longer = timed(lambda: tm.read(large), 3)[0]
            ratio = longer / timed(lambda: tm.read(small), 3)[0]
            show(f"200,000 x 24 as {name}", f"{longer:.1f} s, {ratio:.1f}x a tenth", "at most 12x")


def _fit_mapped(path: Path) -> tuple[float, int, bool]:
    data = tm.Profiles.from_matrix(np.load(path, mmap_mode="r"))
    seconds, fit = timed(lambda: tm.EMTrainer(seed=0).fit(tm.Mixture(tm.Gaussian(20)), data))
    return seconds, len(fit.labels), fit.converged


def run_mapped() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "values.npy")
        np.save(path, clusters(10_000_000, 24, 20)[0])
        _, peak, (seconds, labels, converged) = in_new_process(_fit_mapped, path)
    figures = (
        f"{seconds:.0f} s, {labels:,} labels, converged: {converged}, {peak / 1e9:.2f} GB private"
    )
    show("10,000,000 x 24 from a memory map, K = 20", figures, "1.5 GB")
