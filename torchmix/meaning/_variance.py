"""The variance of corrected estimates: a sandwich over both the units and the mixture's fit.

The error rates are estimated too, from the posterior, which rests on the fitted parameters. Taking
them as known gives intervals that are too short where the classes overlap.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from ..data._table import index_like
from ..em._posterior import weighted
from ..inference._indexing import Indexing
from ..inference._scores import Scorer
from ..inference._uncertainty import invert
from ..mixture._encoding import dataset_for
from ..results._fit import Fit
from ._three_step import Classification, Corrected


def variance_weights(fit: Fit, classes: Classification) -> np.ndarray:
    """What each unit's squared influence counts for."""
    count = len(classes.weights)
    return classes.weights**2 * count / max(count - 1, 1) if fit._sampled else classes.weights


class _Influence(NamedTuple):
    by_count: np.ndarray  # [m, K, K], derivatives by Σ weight · posterior of each class and label
    seen: np.ndarray  # [n, m]
    weighted: np.ndarray  # [n, m], each unit's influence times its variance weight


def covariances(fit: Fit, each: Sequence[Corrected]) -> tuple[list[np.ndarray], list[str]]:
    """With a note, if the mixture's parameters had to be taken as known. They share one pass."""
    direct, influences = zip(*(_of_the_units(fit, corrected) for corrected in each), strict=True)
    if fit.n_components == 1:
        return list(direct), []
    by_count, seen, scaled = zip(*influences, strict=True)
    try:
        added = _of_the_fit(
            fit, _Influence(np.vstack(by_count), np.hstack(seen), np.hstack(scaled))
        )
    except TorchmixError as reason:
        return list(direct), [
            f"The errors take the mixture as known, and may be too small. {reason}"
        ]
    ends = np.cumsum([0, *map(len, direct)])
    return [own + added[a:b, a:b] for own, a, b in zip(direct, ends, ends[1:], strict=False)], []


def _of_the_units(fit: Fit, corrected: Corrected) -> tuple[np.ndarray, _Influence]:
    classes = corrected.classes
    rates = classes.error_rates()
    centered = corrected.by_rate - (corrected.by_rate * rates).sum(-1, keepdims=True)
    by_count = centered / classes.sizes[:, None]
    influence = corrected.by_weight.copy()
    for label in range(len(rates)):
        own = classes.labels == label
        influence[own] += classes.posterior[own] @ by_count[:, :, label].T
    scaled = influence * variance_weights(fit, classes)[:, None]
    of_all = np.zeros((len(by_count), fit.n_components, fit.n_components))
    of_all[:, classes.components[:, None], classes.components] = by_count
    seen = np.repeat(classes.weights[:, None] > 0, len(by_count), 1)
    return influence.T @ scaled, _Influence(of_all, seen, scaled)


@torch.no_grad()
def _of_the_fit(fit: Fit, influence: _Influence) -> np.ndarray:
    indexing = Indexing(fit._density)
    bread, sandwich = (invert(fit.information(), indexing, own).covariance for own in (False, True))
    slopes, products = _one_pass(fit, indexing, influence)
    cross = slopes @ bread @ products.T
    return np.asarray(slopes @ sandwich @ slopes.T + cross + cross.T)


def _one_pass(fit: Fit, indexing: Indexing, influence: _Influence) -> np.ndarray:
    """[2, m, parameters]: the estimates' derivatives, and Σ influence · score."""
    density = fit._density
    like = density.like
    dataset = dataset_for(density, fit._data(None))
    labels = fit._scores.labels
    row = np.cumsum(labels >= 0) - 1
    by_count = influence.by_count
    by_label = like.new_tensor(by_count)

    def sums() -> Tensor:
        scorer = Scorer(indexing, dataset)
        entry = Scorer(indexing, dataset, entry=True) if density.delayed else None
        slopes, products = total = like.new_zeros(2, len(by_count), indexing.size)
        for block in dataset.blocks(lambda length: scorer.width(length) + by_count[..., 0].size):
            posterior, of_weights, of_groups, expected = scorer.add(block)
            shares = weighted(posterior, block.weights)
            seen = like.new_tensor(influence.seen[row[block.units]].T).unsqueeze(1)
            pulls = by_label[..., index_like(labels[block.units], like)] * shares * seen
            common = of_weights.expand(-1, -1, len(block))
            slopes[:, scorer.common[0]] += torch.einsum("mkn,kdn->md", pulls, common)
            for own, positions, scores in of_groups:
                found = torch.einsum("mkn,kdn->mkd", pulls[:, own], scores)
                slopes.index_add_(1, positions.flatten(), found.flatten(1))
            slopes -= pulls.sum(1) @ expected.T
            scores = expected if entry is None else expected - entry.add(block).expected
            products += (scores @ like.new_tensor(influence.weighted[row[block.units]])).T
        return total

    return dataset.retrying(sums).cpu().numpy()
