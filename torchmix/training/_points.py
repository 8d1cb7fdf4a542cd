"""Units as points: the coefficients of a regression of each unit on a group's design."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import cholesky, identity, times
from ..components._group import Group
from ..design._blocks import Block, Dataset

_Regression = tuple[Block, Tensor, Tensor]  # a block, its design and its linearised values


class UnitFits(NamedTuple):
    points: Tensor  # [units, d], each unit's departure from the common coefficients
    log_spread: Tensor  # [units], of the residuals' standard deviation
    squares: Tensor  # [units], the residual sum of squares


def fit_units(group: Group, dataset: Dataset, like: Tensor) -> UnitFits:
    """Per-unit coefficients, shrunk to the common ones, in axes that whiten the design."""
    return dataset.retrying(lambda: _fit_units(group, dataset, like))


def _regressions(group: Group, dataset: Dataset) -> Iterator[_Regression]:
    for block in dataset.blocks(lambda length: length * 16):
        yield block, _design(group, block), group.linearized(block)


def _fit_units(group: Group, dataset: Dataset, like: Tensor) -> UnitFits:
    common, factor = _common_fit(_regressions(group, dataset), dataset.layout.n_values, like)
    n_units = len(dataset.layout.counts)
    points = like.new_zeros(n_units, len(common))
    variances = like.new_zeros(n_units)
    squares = like.new_zeros(n_units)
    for block, design, values in _regressions(group, dataset):
        residuals = (values - design @ common) * block.mask
        whitened = torch.linalg.solve_triangular(factor.T, design, upper=True, left=False)
        own, fitted = _own_fits(block, whitened, residuals)
        variance = ((residuals - fitted) * block.mask).square().sum(-1) / block.counts
        points[block.index] = own
        variances[block.index] = variance
        squares[block.index] = variance * block.counts
    floor = 0.01 * variances.mean() + 1e-12
    return UnitFits(points, (variances + floor).log() / 2, squares)


def _common_fit(
    regressions: Iterable[_Regression], n_values: int, like: Tensor
) -> tuple[Tensor, Tensor]:
    """The coefficients of all units together, and the Cholesky factor of X'X / n."""
    gram = target = like.new_zeros(())
    for block, design, values in regressions:
        frequencies = block.mask.sum(0, keepdim=True) if block.grid else block.mask
        rows = design.flatten(0, 1)
        gram = gram + (design * frequencies.unsqueeze(-1)).flatten(0, 1).T @ rows
        target = target + (values.sum(0) if block.grid else values.flatten()) @ rows
    factor = cholesky(gram / n_values + 1e-8 * identity(len(gram), gram))
    return torch.cholesky_solve(target[:, None] / n_values, factor)[:, 0], factor


def _own_fits(block: Block, design: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """Each unit's coefficients and fitted values."""
    if block.grid:  # a missing cell counts as the common curve
        own = residuals @ design[0] / block.length
        return own, own @ design[0].T
    size = design.shape[-1]
    masked = design * block.mask.unsqueeze(-1)
    factor = cholesky(masked.mT @ masked + 0.5 * size * identity(size, masked))
    own = torch.cholesky_solve(times(masked.mT, residuals).unsqueeze(-1), factor)[..., 0]
    return own, times(design, own)


def _design(group: Group, block: Block) -> Tensor:
    """Columns that span the group's curves; for a nonlinear mean, a flexible stand-in."""
    predictor = group.predictor
    if predictor is not None and predictor.linear:
        return block.input(predictor, "design")[..., : predictor.n_local]
    if block.grid:
        return identity(block.length, block.mask)[None]
    inputs = block.input(predictor or group, "inputs")[..., :1]
    low, high = block.dataset.extent(f"{(predictor or group).key}.inputs")
    return ((inputs - low) / (high - low or 1) * 2 - 1) ** torch.arange(4, device=inputs.device)
