"""EM for the usual mixed model of ragged units, with scores and information in closed form.

V = Z Ψ Z' + σ² R, where R is the identity or a Markov correlation. What the components share is
whitened and factorised once. Shapes: an axis K has one entry where it is tied, q counts the random
effects and c the columns W = [X, y]. Units are the last axis of the small matrices.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.cores import matmul
from .._core.linalg import identity, outer, times
from .._core.newton import Statistics
from ..components._gaussian import Gaussian
from ..components._normal import Distances
from ..components._woodbury import eliminate, regression_columns
from ..covariances._markov import Markov
from ..design._blocks import Block
from ..design._dataset import Dataset
from ._base import Phase, Terms
from ._fisher import Projections, of_correlation, of_scale_and_effects, product
from ._ragged import GeneralizedLeastSquares

_MOST_EFFECTS = 4


def has_closed_form(group: Gaussian) -> bool:
    covariance = group.covariance
    errors = covariance.spherical or (isinstance(covariance, Markov) and covariance.by is None)
    small = all(each.level == "unit" and each.size <= _MOST_EFFECTS for each in group.effects)
    return errors and small and len(group.effects) <= 1 and not group.independent


@dataclass
class MixedTerms(Terms):
    contrast: Tensor  # [S, K, c], which turns W into residuals
    factor: Tensor  # L, [S, K, q, q]
    variance: Tensor  # [S, K, 1]


class _Carried(NamedTuple):
    own: Tensor  # Z'R⁻¹[Z, W] / σ², [S, K, q, q + c, n]
    projected: Tensor  # G of the same columns, as in `Woodbury`
    residual: Tensor  # G of the residuals, [S, K, q, n]
    squared: Tensor  # e'V⁻¹e
    columns: Tensor  # [Z, W], [S or 1, 1, q + c, n, m]
    # W'W [c², n] or [S, c², n]. With a correlation: the whitened columns, or if it is tied their
    # products [S, n, q + c, q + c].
    plain: Tensor
    contrast: Tensor  # which passes over the slopes of a transform


class MixedSolver(GeneralizedLeastSquares[MixedTerms, _Carried]):
    reentrant = True

    def __init__(self, group: Gaussian, dataset: Dataset) -> None:
        super().__init__(group, dataset)
        self.markov = group.covariance if isinstance(group.covariance, Markov) else None
        # Without random effects, one whose design is zero keeps the formulas as they are.
        self.effects = group.effects[0] if group.effects else None
        self.size = self.effects.size if self.effects else 1

    def prepare(self) -> None:
        super().prepare()
        self.warm_passes = 4
        if self.effects is not None:
            root = self.effects.root
            self.basis = self.effects.factor(identity(root.shape[-1], root))

    def width(self, length: int) -> int:
        return max(1, super().width(length) // 4)

    def terms(self, phase: Phase) -> MixedTerms:
        variance = self.group.covariance.residual_variances()
        assert variance is not None
        factor = self.effects.factor() if self.effects else 0 * variance.unsqueeze(-1)
        return MixedTerms(phase, self.group.predictor.residual_contrast(), factor, variance)

    def _columns(self, block: Block) -> Tensor:
        predictor = self.group.predictor

        def compute() -> Tensor:
            none = block.mask.new_zeros(*block.mask.shape, 1)
            design = block.input(self.effects, "design") if self.effects else none
            return regression_columns(block, predictor, design)

        return block.of_values((predictor.key, "columns"), compute)

    def _cross_products(self, block: Block, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Z'[Z, W] [S or 1, 1, q, q + c, n] and W'W"""

        def compute() -> tuple[Tensor, Tensor]:
            by_unit = columns.transpose(2, 3).contiguous()
            products = (by_unit @ by_unit.mT).movedim(2, -1).contiguous()
            q = self.size
            return products[:, :, :q], products[:, 0, q:, q:].flatten(1, 2).squeeze(0)

        return block.of_values((self.group.predictor.key, "all cross-products"), compute)

    def distances(self, block: Block, terms: MixedTerms) -> tuple[Distances, _Carried]:
        q = self.size
        columns = self._columns(block)
        contrast = terms.contrast
        if block.slopes is not None:
            skipped = pad(contrast[..., -1:], (block.slopes.shape[2], 0))
            contrast = torch.cat([contrast[..., :-1], skipped], -1)
        if self.markov is None:
            own, plain = self._cross_products(block, columns)
            own = own / terms.variance[..., None, None]
            volume = terms.variance.log() * block.counts
            squared = matmul(outer(contrast, contrast).flatten(-2) / terms.variance, plain)
        else:
            plain, volume = self.markov.whiten(block, columns)
            by_unit = plain.transpose(2, 3)
            # For what is tied, each unit's products serve all components. Otherwise only Z's do.
            rows = q if plain.shape[1] > 1 else None
            products = by_unit[..., :rows, :] @ by_unit.mT
            own = products[..., :q, :].movedim(2, -1).contiguous()
            residuals = _contract(contrast, plain[:, :, None, q:].flatten(-2))[:, :, 0]
            squared = residuals.square_().unflatten(-1, block.mask.shape).sum(-1)
        left = terms.factor.mT
        turned = matmul(left, own.flatten(-2)).unflatten(-1, own.shape[-2:])
        extra, projected = eliminate(matmul(left.unsqueeze(2), turned[:, :, :, :q]), turned)
        residual = _contract(contrast, projected[:, :, :, q:])
        squared = squared - residual.square().sum(2)
        if self.markov is not None and plain.shape[1] == 1:
            plain = products[:, 0]
        carried = _Carried(own, projected, residual, squared, columns, plain, contrast)
        return Distances(volume + extra, squared), carried

    def statistics(
        self,
        block: Block,
        responsibilities: Tensor,
        terms: MixedTerms,
        carried: _Carried,
        scaled: Tensor | None = None,
    ) -> Statistics:
        responsibilities = responsibilities.double()
        scaled = responsibilities if scaled is None else scaled
        statistics = {
            "size": responsibilities.sum(-1),
            "n_values": responsibilities @ block.counts,
            "gram": self._gram(block, scaled, terms, carried),
        }
        if terms.phase.first:
            return statistics
        found = self._projections(terms, carried)
        score, information = of_scale_and_effects(found, block.counts, responsibilities, scaled)
        if self.markov is not None:
            design = carried.columns[0, 0, : self.size]
            columns = carried.columns[:, 0, self.size :].flatten(-2).squeeze(0)
            residuals = matmul(carried.contrast, columns)
            residuals = residuals.unflatten(-1, block.mask.shape)
            links = self.markov.links(block)
            own, row = of_correlation(found, design, residuals, links, responsibilities, scaled)
            score = torch.cat([score, own], -1)
            information = torch.cat([information, row[..., :-1, None]], -1)
            information = torch.cat([information, row.unsqueeze(-2)], -2)
        return statistics | {"score": score, "information": information}

    def _gram(self, block: Block, scaled: Tensor, terms: MixedTerms, carried: _Carried) -> Tensor:
        """Σ scaled · W'V⁻¹W"""
        q = self.size
        projected = carried.projected[:, :, :, q:]
        explained = matmul(projected * scaled[:, :, None, None], projected.mT).sum(2)
        if self.markov is None:
            total = matmul(scaled, carried.plain.mT) / terms.variance
            return total.view_as(explained) - explained
        if carried.plain.ndim == 4:
            total = matmul(scaled, carried.plain.flatten(-2)).unflatten(-1, carried.plain.shape[2:])
            return total[..., q:, q:] - explained
        whitened = carried.plain[:, :, q:].flatten(-2)
        by_value = scaled.repeat_interleave(block.length, -1).unsqueeze(2)
        return matmul(whitened * by_value, whitened.mT) - explained

    def _projections(self, terms: MixedTerms, carried: _Carried) -> Projections:
        q = self.size
        own = carried.own[:, :, :, :q]
        design = carried.projected[:, :, :, :q]
        pull = _contract(carried.contrast, carried.own[:, :, :, q:])
        return Projections(
            own=own,
            precision=own - product(design.transpose(2, 3), design),
            pull=pull - (design * carried.residual.unsqueeze(3)).sum(2),
            squared=carried.squared,
            effects=terms.factor @ terms.factor.mT,
            variance=terms.variance,
        )

    def derivatives(self, statistics: Statistics, terms: MixedTerms) -> tuple[Tensor, Tensor]:
        """The gradient and the curvature in the coordinates of the Newton step."""
        jacobian = self._jacobian(terms, statistics["score"])
        gradient = times(jacobian, statistics["score"])
        curvature = jacobian @ statistics["information"] @ jacobian.mT
        assert self.newton is not None
        first = 0
        for slot in self.newton.coordinates.slots:
            own = slice(first, first + slot.size)
            first = own.stop
            if slot.name == "root":  # Ψ is quadratic in it, which matters as a variance vanishes
                slope = statistics["score"][..., 1 : 1 + self.size**2]
                squares = (self.basis.unsqueeze(1) @ self.basis.mT).flatten(-2)
                curvature[..., own, own] -= 2 * times(squares, slope.unsqueeze(-2))
            elif slot.name == "log_variance":  # far too small a variance would overshoot
                curvature[..., own, own] += gradient[..., own, None].clamp_min(0)
        return gradient, curvature

    def _jacobian(self, terms: MixedTerms, score: Tensor) -> Tensor:
        """[S, K, parameters, directions], for the directions of `_fisher`."""
        assert self.newton is not None
        factor = terms.factor
        after = int(self.markov is not None)
        rows = []
        for slot in self.newton.coordinates.slots:
            if slot.name == "root":
                half = self.basis @ factor.mT.unsqueeze(2)
                row = pad((half + half.mT).flatten(-2), (1, after))
            elif slot.name == "log_variance":  # it scales V less Z Ψ Z'
                effects = (factor @ factor.mT).flatten(-2).unsqueeze(2)
                row = pad(pad(-effects, (1, 0), value=1.0), (0, after))
            else:
                row = identity(score.shape[-1], score)[-1:]
            rows.append(row.expand(*score.shape[:2], -1, -1))
        return torch.cat(rows, 2)

    def step(self, statistics: Statistics, terms: MixedTerms) -> None:
        assert self.newton is not None
        self.newton.step_by(*self.derivatives(statistics, terms), statistics["size"])


def _contract(contrast: Tensor, columns: Tensor) -> Tensor:
    """[S, K, c] times [S, K or 1, q, c, n] is [S, K, q, n]."""
    if columns.shape[1] == 1:
        return matmul(contrast.unsqueeze(1), columns[:, 0]).transpose(1, 2)
    return matmul(contrast[:, :, None, None], columns)[:, :, :, 0]
