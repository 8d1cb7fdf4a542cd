"""The variance of corrected estimates: a sandwich over both the units and the mixture's fit.

The error rates are estimated too, from the posterior, which rests on the fitted parameters. Taking
them as known gives intervals that are too short where the classes overlap.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from ..data._table import index_like
from ..inference._indexing import Indexing
from ..inference._scores import Scorer
from ..inference._uncertainty import invert
from ..mixture._encoding import dataset_for
from ..results._fit import Fit
from ._three_step import Classification, Corrected


def covariance(fit: Fit, classes: Classification, corrected: Corrected) -> tuple[np.ndarray, str]:
    """With a note, if the mixture's parameters had to be taken as known."""
    rates = classes.error_rates()
    sizes = classes.weights @ classes.posterior
    centered = corrected.by_rate - (corrected.by_rate * rates).sum(-1, keepdims=True)
    by_count = centered / sizes[:, None]  # by Σ weight · posterior of each class and label
    influence = corrected.by_weight.copy()
    for label in range(len(rates)):
        own = classes.labels == label
        influence[own] += classes.posterior[own] @ by_count[:, :, label].T
    count = len(classes.weights)
    counted = classes.weights**2 * count / max(count - 1, 1) if fit._sampled else classes.weights
    weighted = influence * counted[:, None]
    matrix = influence.T @ weighted
    if len(rates) == 1:
        return matrix, ""
    try:
        return matrix + _of_the_fit(fit, by_count, weighted), ""
    except TorchmixError as reason:
        return matrix, f"The errors take the mixture as known, and may be too small. {reason}"


@torch.no_grad()
def _of_the_fit(fit: Fit, by_count: np.ndarray, weighted_influence: np.ndarray) -> np.ndarray:
    indexing = Indexing(fit._density)
    bread, sandwich = (invert(fit.information(), indexing, own).covariance for own in (False, True))
    slopes, products = _one_pass(fit, indexing, by_count, weighted_influence)
    cross = slopes @ bread @ products.T
    return np.asarray(slopes @ sandwich @ slopes.T + cross + cross.T)


def _one_pass(
    fit: Fit, indexing: Indexing, by_count: np.ndarray, weighted_influence: np.ndarray
) -> np.ndarray:
    """[2, m, parameters]: the estimates' derivatives, and Σ influence · score."""
    density = fit._density
    like = density.like
    dataset = dataset_for(density, fit._data(None))
    labels = fit._scores.labels
    row = np.cumsum(labels >= 0) - 1
    by_label = like.new_tensor(by_count)

    def sums() -> Tensor:
        scorer = Scorer(indexing, dataset)
        entry = Scorer(indexing, dataset, entry=True) if density.delayed else None
        slopes, products = total = like.new_zeros(2, len(by_count), indexing.size)
        for block in dataset.blocks(lambda length: scorer.width(length) + by_count[..., 0].size):
            posterior, of_weights, of_groups, expected = scorer.add(block)
            shares = posterior if block.weights is None else posterior * block.weights
            pulls = by_label[..., index_like(labels[block.units], like)] * shares
            common = of_weights.expand(-1, -1, len(block))
            slopes[:, scorer.common[0]] += torch.einsum("mkn,kdn->md", pulls, common)
            for own, positions, scores in of_groups:
                found = torch.einsum("mkn,kdn->mkd", pulls[:, own], scores)
                slopes.index_add_(1, positions.flatten(), found.flatten(1))
            slopes -= pulls.sum(1) @ expected.T
            scores = expected if entry is None else expected - entry.add(block).expected
            products += (scores @ like.new_tensor(weighted_influence[row[block.units]])).T
        return total

    return dataset.retrying(sums).cpu().numpy()
