"""Units as points: the coefficients of a regression of each unit on a group's design."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import cholesky, identity, times
from ..components._group import Group
from ..components._survival import Survival
from ..design._blocks import Block
from ..design._dataset import Dataset
from ..design._joint import datasets_in

_Regression = tuple[Block, Tensor, Tensor]  # a block, its design and its linearised values
_OF_EVENT = 0.5


class UnitFits(NamedTuple):
    points: Tensor  # [units, d], each unit's departure from the common coefficients
    log_spread: Tensor  # [units], of the residuals' standard deviation
    squares: Tensor  # [units], the residual sum of squares


def fit_units(group: Group, dataset: Dataset, like: Tensor) -> UnitFits:
    """Per-unit coefficients, shrunk to the common ones, in axes that whiten the design."""
    pairs = zip(group.parts(), datasets_in(dataset), strict=True)
    observed = [(part, own) for part, own in pairs if own.layout.n_units]
    fits = [own.retrying(partial(_fit_units, part, own, like)) for part, own in observed]
    if len(fits) == 1:
        return fits[0]
    # Each outcome gets the same say, and an event, which is one coarse value, less.
    says = [_OF_EVENT if isinstance(part, Survival) else 1.0 for part, _ in observed]
    sizes = [(fit.points.square().sum(1).mean() + 1e-12).sqrt() for fit in fits]
    scales = [say / size for say, size in zip(says, sizes, strict=True)]
    return UnitFits(
        torch.cat([fit.points * scale for fit, scale in zip(fits, scales, strict=True)], 1),
        torch.stack([fit.log_spread for fit in fits]).mean(0),
        torch.stack([fit.squares * s**2 for fit, s in zip(fits, scales, strict=True)]).sum(0),
    )


def _regressions(group: Group, dataset: Dataset) -> Iterator[_Regression]:
    for block in dataset.blocks(lambda length: length * 16):
        yield block, _design(group, block, dataset), group.linearized(block)


def _fit_units(group: Group, dataset: Dataset, like: Tensor) -> UnitFits:
    common, factor = _common_fit(_regressions(group, dataset), dataset.layout.n_values, like)
    n_units = len(dataset.layout.counts)
    points = like.new_zeros(n_units, len(common))
    variances = like.new_full((n_units,), torch.nan)
    squares = like.new_zeros(n_units)
    for block, design, values in _regressions(group, dataset):
        residuals = (values - design @ common) * block.mask
        whitened = torch.linalg.solve_triangular(factor.T, design, upper=True, left=False)
        own, fitted = _own_fits(block, whitened, residuals)
        variance = ((residuals - fitted) * block.mask).square().sum(-1) / block.counts
        points[block.index] = own
        variances[block.index] = variance
        squares[block.index] = variance * block.counts
    typical = variances.nanmean()
    variances = variances.where(~variances.isnan(), typical) + 0.01 * typical + 1e-12
    return UnitFits(points, variances.log() / 2, squares)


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


def _design(group: Group, block: Block, dataset: Dataset) -> Tensor:
    """Columns that span the group's curves; for a nonlinear mean, a flexible stand-in."""
    predictor = group.predictor
    if predictor is not None and predictor.linear:
        return block.input(predictor, "design")[..., : predictor.n_local]
    if isinstance(group, Survival):
        return block.mask.unsqueeze(-1)
    if block.grid:
        return identity(block.length, block.mask)[None]
    inputs = block.input(predictor or group, "inputs")[..., :1]
    low, high = dataset.extent(f"{(predictor or group).key}.inputs")
    return ((inputs - low) / (high - low or 1) * 2 - 1) ** torch.arange(4, device=inputs.device)
