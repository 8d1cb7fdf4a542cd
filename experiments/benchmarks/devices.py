"""CUDA beside this machine's CPU."""

from __future__ import annotations

import torch

import torchmix as tm

from .measure import clusters, per_iteration, show


def run() -> None:
    if not torch.cuda.is_available():
        raise SystemExit("This benchmark needs a CUDA device, and PyTorch finds none.")
    show("device", torch.cuda.get_device_name())
    values, labels = clusters(1_000_000, 24, 20)
    matrix, cohort = tm.Profiles.from_matrix(values), tm.simulate.patients(100_000, 4)
    many_columns, wide_labels = clusters(200_000, 500, 6)
    wide = tm.Profiles.from_matrix(many_columns)
    mixed = tm.Gaussian(4, tm.means.Polynomial(1), random=tm.RandomEffects("1 + time"))
    cases = {
        "spherical, 1,000,000 x 24": (tm.Gaussian(20), matrix, labels),
        "full, 1,000,000 x 24": (tm.Gaussian(20, covariance=tm.covariances.Full()), matrix, labels),
        "spherical, 200,000 x 500": (tm.Gaussian(6), wide, wide_labels),
        "mixed, 100,000 patients": (mixed, cohort, cohort.units["component"]),
    }
    for name, (group, data, init) in cases.items():
        for device, dtype in (("cpu", "float64"), ("cuda", "float64"), ("cuda", "float32")):
            # Each iteration ends by reading its log-likelihood, so the clock needs no extra sync.
            torch.cuda.reset_peak_memory_stats()
            seconds, fit = per_iteration(tm.Mixture(group), data, init, device=device, dtype=dtype)
            peak = torch.cuda.max_memory_allocated() / 2**30
            show(
                f"{name}, {device}, {dtype}",
                f"{seconds * 1e3:.1f} ms, {peak:.1f} GiB on the device, "
                f"log-likelihood {fit.log_likelihood:.1f}",
            )
