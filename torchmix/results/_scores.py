"""What a fitted model says of each unit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core import cores
from .._core.collective import ALONE, Collective
from .._core.errors import number
from ..design._blocks import Block
from ..design._dataset import Dataset
from ..em._evaluation import Evaluation
from ..em._posterior import normalize, weighted
from ..em._problem import Problem
from ..mixture._density import MixtureDensity

UNUSABLE = -1
UNCERTAIN = -2
# Above this many, a fit computes its probabilities only when they are asked for.
_PROBABILITIES_KEPT = 2**25


@dataclass(frozen=True)
class Scores:
    """Sums are weighted, and counts are with the frequencies."""

    labels: np.ndarray
    certainty: np.ndarray  # the largest probability; NaN if the unit is unusable
    probabilities: np.ndarray | None  # left out if it would be very large
    weights: np.ndarray  # the mixing weights, averaged over the units
    sizes: np.ndarray  # [3, K]: Σ probability, number of labels, Σ certainty of those labelled
    log_likelihood: float
    entropy: float
    log_certainty: float  # Σ log of the largest probability
    n_units: int
    n_values: int


@torch.no_grad()
def score(
    density: MixtureDensity,
    dataset: Dataset,
    *,
    sparing: bool = False,
    dtype: torch.dtype = torch.float64,
    collective: Collective = ALONE,
) -> Scores:
    """One pass. Totals are over all processes; labels are those of this one's units."""
    problem = Problem(density, dataset, dtype, collective)
    count = len(dataset.layout.counts)
    size = density.n_components
    labels = np.full(count, UNUSABLE)
    certainty = np.full(count, np.nan)
    matrix = np.empty((count, size)) if not sparing or count * size <= _PROBABILITIES_KEPT else None
    evaluation = Evaluation(problem) if problem.n_units else None

    def of_lane(blocks: Iterable[Block]) -> tuple[Tensor, Tensor]:
        totals = density.like.new_zeros(3)  # log-likelihood, entropy, log-certainty
        sizes = density.like.new_zeros(4, size)  # the rows of `Scores.sizes`, then Σ mixing weight
        for block in blocks:
            assert evaluation is not None
            posterior, log_densities = normalize(evaluation.log_joint(block)[0])
            posterior = posterior[0].double()
            largest, label = posterior.max(0)
            weights = torch.ones_like(largest) if block.weights is None else block.weights
            counted = weighted(posterior, block.weights)
            entropy = -torch.dot(counted.flatten(), cores.log_(posterior.clone()).flatten())
            log_likelihood = log_densities[0].double() @ weights
            totals += torch.stack([log_likelihood, entropy, largest.log() @ weights])
            sizes[0] += counted.sum(-1)
            sizes[1].index_add_(0, label, weights)
            sizes[2].index_add_(0, label, largest * weights)
            prior = density.mixing.log_weights(block)[0].exp()
            sizes[3] += prior @ weights if prior.shape[1] > 1 else prior[:, 0] * weights.sum()
            labels[block.units] = label.cpu().numpy()
            certainty[block.units] = largest.cpu().numpy()
            if matrix is not None:
                matrix[block.units] = posterior.T.cpu().numpy()
        return totals, sizes

    by_lane = dataset.retrying(lambda: cores.spread(of_lane, problem.lanes() or [iter(())]))
    sums = [torch.stack(each).sum(0) for each in zip(*by_lane, strict=True)]
    total, summed = (tensor.cpu().numpy() for tensor in collective.sum(sums))
    if problem.n_units:
        weights = summed[3] / summed[1].sum()
    else:
        weights = density.mixing.typical_weights().cpu().numpy()
    if matrix is not None and dataset.layout.units is not None:
        matrix[labels == UNUSABLE] = weights
    return Scores(
        labels=labels,
        certainty=certainty,
        probabilities=matrix,
        weights=weights,
        sizes=summed[:3],
        log_likelihood=float(total[0]) - problem.log_jacobian,
        entropy=float(total[1]),
        log_certainty=float(total[2]),
        n_units=problem.n_counted,
        n_values=problem.n_values,
    )


class Prediction:
    """Units assigned to the components of a fitted model, as `Fit.predict` returns them.

    Unit i belongs to component k with probability π_ik f_k(y_i) / Σ_j π_ij f_j(y_i).

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1], [1, 0], [1, 2], [8, 9], [9, 8], [9, 10]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(2)), data, init=[0, 0, 0, 1, 1, 1])
        >>> prediction = fit.predict(tm.Profiles.from_matrix([[1, 1]]))
        >>> prediction.probabilities.shape
        (1, 2)
        >>> bool(prediction.labels.iloc[0] == fit.labels.iloc[0])
        True
    """

    def __init__(self, ids: pd.Index, scores: Scores, notes: Sequence[str]) -> None:
        self._ids = ids
        self._scores = scores
        self._notes = notes

    @property
    def warnings(self) -> list[str]:
        """What was changed, left out or found suspect."""
        return list(self._notes)

    @property
    def log_likelihood(self) -> float:
        return self._scores.log_likelihood

    @cached_property
    def labels(self) -> pd.Series:
        """The most probable component by id; -1 for a unit with no usable value."""
        return pd.Series(self._scores.labels, self._ids, name="cluster")

    @cached_property
    def certainty(self) -> pd.Series:
        """The largest probability by id."""
        return pd.Series(self._scores.certainty, self._ids, name="certainty")

    @cached_property
    def probabilities(self) -> pd.DataFrame:
        """By id and component. A unit with no usable value gets the mixing weights."""
        matrix = self._probabilities()
        columns = pd.RangeIndex(matrix.shape[1], name="component")
        return pd.DataFrame(matrix, self._ids, columns, copy=False)

    def _probabilities(self) -> np.ndarray:
        assert self._scores.probabilities is not None
        return self._scores.probabilities

    def assign(self, threshold: float) -> pd.Series:
        """The labels, with the residual class -2 where `certainty` is below `threshold`."""
        threshold = number("threshold", threshold, 0, 1, closed=True)
        return self.labels.mask(self.certainty < threshold, UNCERTAIN)
