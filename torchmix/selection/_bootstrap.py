"""How stable a clustering is under resampling."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy
import torch

from .._core.errors import TorchmixError, one_of, whole_number
from ..components._group import Group
from ..design._dataset import Dataset
from ..em._evaluation import all_log_joints
from ..em._loop import Rules
from ..em._posterior import weighted
from ..em._problem import Problem
from ..results._fit import Fit
from ._refit import resampled_fits, usable_data


def _coefficients(group: Group) -> np.ndarray:
    """[S, K, p], those of the components' own curves in the user's units."""
    estimates = [each for part in group.parts() for each in (part.predictor or part).estimates()]
    return torch.cat([e.value for e in estimates if not e.tied], -1).cpu().numpy()


@torch.no_grad()
def bmv(
    fit: Fit,
    replicates: int = 50,
    *,
    resample: str = "units",
    volume: str = "determinant",
    starts: int = 4,
    seed: int | None = 0,
) -> float:
    """Qin and Self's bootstrapped maximum volume. Smaller means more stable cluster centres.

    The model is refitted to bootstrap samples, and its components are matched to the fit's by the
    Euclidean distance of their coefficients. BMV is the largest volume among the K covariance
    matrices of those coefficients.

    Args:
        fit: A fit that holds its data.
        replicates: The number of bootstrap samples.
        resample: "units", or "samples" for the columns of a grid.
        volume: "determinant" for det ** (1 / p), or "eigenvalue" for the largest one.
        starts: New k-means++ starts for each sample, besides the fit's own parameters.
        seed: For the samples and the starts.
    """
    one_of("resample", resample, ["units", "samples"])
    one_of("volume", volume, ["determinant", "eigenvalue"])
    whole_number("starts", starts, 0)
    original = {
        g: _coefficients(group)[0] for g, group in enumerate(fit._density.groups) if not group.noise
    }
    widest = max(centers.shape[1] for centers in original.values())
    if whole_number("replicates", replicates, 2) <= widest and volume == "determinant":
        raise TorchmixError(
            f"A determinant of {widest} coefficients needs more than {widest} replicates. Raise "
            "replicates, or use volume='eigenvalue'."
        )
    matched: dict[int, list[np.ndarray]] = {g: [] for g in original}
    generator = np.random.default_rng(seed)
    batches = resampled_fits(fit, usable_data(fit), replicates, resample, starts, generator)
    for problem, _ in batches:
        for g, centers in original.items():
            for found in _coefficients(problem.density.groups[g]):
                distances = np.square(centers[:, None] - found).sum(-1)
                matched[g].append(found[scipy.optimize.linear_sum_assignment(distances)[1]])
    volumes = []
    for draws in (np.stack(each, 1) for each in matched.values()):
        centered = draws - draws.mean(1, keepdims=True)
        covariances = centered.transpose(0, 2, 1) @ centered / (replicates - 1)
        values = np.linalg.eigvalsh(covariances).clip(1e-300)
        own = values[:, -1] if volume == "eigenvalue" else np.exp(np.log(values).mean(-1))
        volumes += list(own)
    return float(max(volumes))


def stability(
    fit: Fit, replicates: int = 50, *, starts: int = 4, seed: int | None = 0
) -> pd.DataFrame:
    """For each cluster, its Jaccard similarity to the most similar cluster of a bootstrap refit.

    `jaccard` is the mean over the replicates, and `dissolved` the share of them at or below 0.5.
    Each comparison covers the units that were drawn. `starts` is as in `bmv`.
    """
    whole_number("replicates", replicates)
    whole_number("starts", starts, 0)
    return stability_on(fit, usable_data(fit), replicates, starts, seed)


@torch.no_grad()
def stability_on(
    fit: Fit,
    dataset: Dataset,
    replicates: int,
    starts: int,
    seed: int | None,
    rules: Rules | None = None,
) -> pd.DataFrame:
    components = torch.arange(fit.n_components, device=fit._density.like.device)[:, None]
    original = all_log_joints(Problem(fit._density, dataset))[0].argmax(0) == components
    generator = np.random.default_rng(seed)
    batches = resampled_fits(fit, dataset, replicates, "units", starts, generator, rules)
    weights = None if dataset.weights is None else fit._density.like.new_tensor(dataset.weights)
    found = []
    for problem, frequencies in batches:
        drawn = (frequencies > 0).unsqueeze(1)
        refitted = all_log_joints(problem).argmax(1, True) == components
        before = (original & drawn).double()
        after = weighted((refitted & drawn).double(), weights)
        common = before @ after.mT
        before = weighted(before, weights)
        union = before.sum(-1, True) + after.sum(-1, True).mT - common
        similarity = (common / union.clamp_min(1)).amax(-1)
        found.append(similarity.masked_fill(before.sum(-1) == 0, torch.nan))
    table = pd.DataFrame(torch.cat(found).cpu().numpy())
    dissolved = (table <= 0.5).sum() / table.count()
    return pd.DataFrame({"jaccard": table.mean(), "dissolved": dissolved}).rename_axis("component")
