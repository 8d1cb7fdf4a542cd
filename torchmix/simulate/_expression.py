"""Simulated gene expression on a shared grid of times."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from .._core.errors import number, whole_number
from ..data._profiles import Profiles

_CLUSTER_SIZES = [10, 20, 30, 50, 100] * 3


def labelled(data: Profiles, labels: np.ndarray) -> Profiles:
    return Profiles(replace(data._table, units=data.units.assign(component=labels)))


def _genes(count: int) -> list[str]:
    return [f"gene{i + 1:0{len(str(count))}d}" for i in range(count)]


def time_course(
    n_units: int = 600, *, sd: float = 0.4, missing: float = 0.02, seed: int | None = 0
) -> Profiles:
    """Six smooth responses to a stimulus at 14 unequal times, as `torchmix demo` uses.

    Example:
        >>> import torchmix as tm
        >>> data = tm.simulate.time_course(60)
        >>> data
        Profiles(60 units, 14 samples)
        >>> list(data.units.columns)
        ['component']
    """
    generator = np.random.default_rng(seed)
    count = whole_number("n_units", n_units)
    t = np.array([0, 1, 2, 3, 4, 6, 8, 10, 12, 15, 18, 21, 24, 28.0])
    curves = np.array(
        [
            2.4 * (t / 3) * np.exp(1 - t / 3),
            2.2 * special.expit((t - 14) / 2.5),
            -1.9 * (1 - np.exp(-t / 3.5)),
            1.3 * np.sin(2 * np.pi * t / 20),
            -2.0 * np.exp(-(((t - 9) / 4.5) ** 2)),
            0 * t,
        ]
    )
    labels = generator.choice(6, count, p=[0.22, 0.18, 0.17, 0.1, 0.08, 0.25])
    values = curves[labels] + number("sd", sd) * generator.standard_normal((count, len(t)))
    values[generator.random(values.shape) < number("missing", missing, 0, 1, closed=True)] = np.nan
    return labelled(Profiles.from_matrix(values, time=t, ids=_genes(count)), labels)


def integrated_ar(
    gene_sd: float = 0.3, noise_genes: int = 100, noise_sd: float = 1.0, *, seed: int | None = 0
) -> Profiles:
    """The simulation of Grün, Scharl and Leisch: 630 genes in 15 clusters at 16 times, plus noise.

    A centre is an AR(1) series, integrated once or twice, perhaps reversed, and squashed into
    (-2, 2). A noise gene (component 15) is a N(0, noise_sd²) constant plus white noise.

    Example:
        >>> import torchmix as tm
        >>> data = tm.simulate.integrated_ar(noise_genes=20)
        >>> data
        Profiles(650 units, 16 samples)
        >>> int((data.units["component"] == 15).sum())
        20
    """
    generator = np.random.default_rng(seed)
    times = 16
    centers = []
    for _ in _CLUSTER_SIZES:
        phi = generator.uniform(-1, 1)
        series = generator.standard_normal(times)
        for t in range(1, times):
            series[t] += phi * series[t - 1]
        for _ in range(generator.integers(1, 3)):
            series = series.cumsum()
        series = series[::-1] if generator.random() < 0.5 else series
        centers.append(4 * (special.ndtr(series / 4) - 0.5))
    sizes = [*_CLUSTER_SIZES, whole_number("noise_genes", noise_genes, 0)]
    labels = np.repeat(np.arange(16), sizes)
    errors = number("gene_sd", gene_sd) * generator.standard_normal((630, times))
    genes = np.array(centers)[labels[:630]] + errors
    levels = number("noise_sd", noise_sd, closed=True) * generator.standard_normal((noise_genes, 1))
    white_sd = generator.uniform(0.1, 0.3, (noise_genes, 1))
    noise = levels + white_sd * generator.standard_normal((noise_genes, times))
    values = np.vstack([genes, noise])
    data = Profiles.from_matrix(values, time=np.arange(1, times + 1), ids=_genes(len(labels)))
    return labelled(data, labels)


def counts(
    n_units: int = 2000,
    n_components: int = 4,
    *,
    n_times: int = 8,
    replicates: int = 3,
    abundance: float = 5.0,
    dispersion: float = 0.1,
    seed: int | None = 0,
) -> Profiles:
    """RNA-seq counts: negative binomial around smooth shapes (Poisson if `dispersion` is 0).

    Gene levels are log-normal around `abundance`. Library sizes are log-normal too, and are in the
    sample sheet's column `size`.

    Example:
        >>> import torchmix as tm
        >>> data = tm.simulate.counts(50, n_times=2, replicates=2)
        >>> list(data.samples.index)
        ['T0_Rep1', 'T0_Rep2', 'T1_Rep1', 'T1_Rep2']
        >>> list(data.samples.columns)
        ['time', 'replicate', 'size']
    """
    generator = np.random.default_rng(seed)
    count = whole_number("n_units", n_units)
    grid = np.arange(whole_number("n_times", n_times, 2), dtype=float)
    time = np.repeat(grid, whole_number("replicates", replicates))
    waves = np.cos(np.pi * np.arange(1, 4)[:, None] * time / time[-1])
    shapes = generator.normal(0, 0.45, (whole_number("n_components", n_components), 3)) @ waves
    labels = generator.integers(n_components, size=count)
    sizes = generator.lognormal(0, 0.6, len(time))
    levels = number("abundance", abundance) * generator.lognormal(0, 1, (count, 1))
    mean = levels * np.exp(shapes[labels]) * sizes
    if number("dispersion", dispersion, closed=True):
        mean = generator.gamma(1 / dispersion, mean * dispersion)
    replicate = np.tile(np.arange(1, replicates + 1), n_times)
    names = [f"T{t:g}_Rep{r}" for t, r in zip(time, replicate, strict=True)]
    columns = {"sample": names, "time": time, "replicate": replicate.astype(str), "size": sizes}
    sheet = pd.DataFrame(columns)
    data = Profiles.from_matrix(generator.poisson(mean), ids=_genes(count), samples=sheet)
    return labelled(data, labels)
