"""EM with a transform: a normal solver on each start's own h(y), and a scoring step for h.

A change of h also moves the curves and stretches the residuals. Taken one after another, those
steps would undo each other, so the step for h has them profiled out, and then makes them.
While a search holds h, it is the same for all starts, and h(y) serves as plain data.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.cores import matmul
from .._core.layer import Slot
from .._core.linalg import TINY, outer, times
from .._core.newton import Newton, Statistics
from ..components._normal import Distances
from ..design._blocks import Block
from ._base import Phase, Regression, Terms
from ._least_squares import LinearRegression
from ._normal import NormalSolver


@dataclass
class TransformTerms(Terms):
    normal: Any
    held: list[float] | None  # the parameters of h, while they are


class _Plain(NamedTuple):
    parameters: list[float]
    block: Block  # whose values are h(y)
    log_slopes: Tensor


class _Carried(NamedTuple):
    view: Block
    log_slopes: Tensor | None  # the derivatives of each log h', [S, 1, d, n, m]
    squared: Tensor
    normal: Any


class TransformSolver(NormalSolver[TransformTerms, _Carried]):
    def __init__(self, normal: NormalSolver[Any, Any]) -> None:
        super().__init__(normal.group, normal.dataset)
        assert normal.group.transform is not None
        self.transform = normal.group.transform
        self.normal = normal
        self.reentrant = normal.reentrant

    def prepare(self) -> None:
        self.normal.prepare()
        self.warm_passes = max(self.normal.warm_passes, 3)
        self.may_be_stale = self.normal.may_be_stale
        slots = self.transform.trainable()
        self.newton = Newton(self.group, "transform", slots, self.group.n_components)

    def width(self, length: int) -> int:
        own = length * (2 + 2 * self.transform.size)
        return self.normal.width(length) + own // min(self.group.n_components, 4)

    def held(self) -> list[Slot]:
        return self.transform.trainable()

    def terms(self, phase: Phase) -> TransformTerms:
        held = None
        if phase.holding:
            held = [value for slot in self.held() for value in slot.get()[0].flatten().tolist()]
        return TransformTerms(phase, self.normal.terms(phase), held)

    def _plain(self, block: Block, parameters: list[float]) -> _Plain:
        latest: list[_Plain] = block.memo((self.transform.key, "held"), list)
        if not latest or latest[0].parameters != parameters:
            values, log_slopes = self.transform(block)
            raw = values[0, 0] * block.scale + block.center
            raw = raw.masked_fill(block.mask == 0, torch.nan)
            plain = Block(block.dataset, block.units, raw, block.inputs, block.positions)
            latest[:] = [_Plain(parameters, plain, log_slopes[:1])]
        return latest[0]

    def cancellation(self, terms: TransformTerms) -> Tensor | None:
        return self.normal.cancellation(terms.normal)

    def distances(self, block: Block, terms: TransformTerms) -> tuple[Distances, _Carried]:
        slopes = of_log_slopes = None
        if terms.held is not None:
            _, view, log_slopes = self._plain(block, terms.held)
        else:
            values, log_slopes = transformed = self.transform(block)
            if self.newton is not None and not terms.phase.first:
                slopes, of_log_slopes = self.transform.slopes(block, transformed)
            view = block.with_values(values, slopes)
        (log_determinant, squared), carried = self.normal.distances(view, terms.normal)
        distances = Distances(log_determinant - 2 * log_slopes, squared)
        return distances, _Carried(view, of_log_slopes, squared, carried)

    def statistics(
        self,
        block: Block,
        responsibilities: Tensor,
        terms: TransformTerms,
        carried: _Carried,
        scaled: Tensor | None = None,
    ) -> Statistics:
        view, log_slopes, squared, of_normal = carried
        statistics = self.normal.statistics(view, responsibilities, terms.normal, of_normal, scaled)
        if log_slopes is None:
            return statistics
        scaled = responsibilities if scaled is None else scaled
        if "gram" in statistics:
            statistics["gram"], products = _split(statistics["gram"], self.transform.size)
        else:
            products = self.normal.slope_products(view, scaled, terms.normal, of_normal)
        by_value = log_slopes[:, 0].flatten(-2)
        in_group = responsibilities.sum(1, keepdim=True).repeat_interleave(block.length, -1)
        return statistics | {
            "slope products": products,
            "log slopes": matmul(responsibilities, log_slopes[:, 0].sum(-1).mT),
            "log slope squares": matmul(by_value * in_group, by_value.mT),
            "squares": (scaled * squared).sum(-1, keepdim=True),
            "values": responsibilities @ block.counts.unsqueeze(-1),
        }

    def sizes(self, statistics: Statistics) -> Tensor:
        return self.normal.sizes(statistics)

    def regression(self, statistics: Statistics, terms: TransformTerms) -> Regression | None:
        return self.normal.regression(statistics, terms.normal)

    def maximize(self, statistics: Statistics, terms: TransformTerms) -> None:
        moves = not (terms.phase.first or terms.phase.holding)
        regression = self.regression(statistics, terms) if moves else None
        self.normal.maximize(statistics, terms.normal)
        if isinstance(regression, LinearRegression):
            self._step(statistics, regression)

    def _step(self, statistics: Statistics, regression: LinearRegression) -> None:
        assert self.newton is not None
        predictor = self.group.predictor
        sizes = self.sizes(statistics)
        p = predictor.n_local + predictor.n_shared
        with_design, own, with_values = statistics["slope products"].split(
            [p, self.transform.size, 1], -1
        )
        # The pull of the residuals about the curves, as these now are.
        pull = with_values[..., 0] - times(with_design, predictor.stacked())
        followed = regression.solve(with_design)  # the curves' move for each parameter
        gradient = (statistics["log slopes"] - pull).sum(1)
        curvature = (own - with_design @ followed.mT).sum(1) + statistics["log slope squares"]

        stretched = None
        if self.group.covariance.rescales:
            sums = [pull + statistics["log slopes"], statistics["squares"], statistics["values"]]
            coupling, squares, count = (s.sum(1, True) if self.normal.tied else s for s in sums)
            stretched = coupling / (squares + count + TINY)  # the residuals' growth, in logs
            gradient = gradient - (stretched * (count - squares)).sum(1)
            curvature = curvature - outer(stretched, coupling).sum(1)
        if self.transform.in_logs:
            curvature = curvature + torch.diag_embed((-gradient).clamp_min(0))

        coordinates = self.newton.coordinates
        before = coordinates.read()
        shares = torch.full_like(sizes, 1 / sizes.shape[1])
        self.newton.step_by(
            shares[..., None] * gradient.unsqueeze(1),
            shares[..., None, None] * curvature.unsqueeze(1),
            shares,
        )
        step = (coordinates.read() - before)[:, :1]
        predictor.put_stacked(predictor.stacked() + times(followed.mT, step))
        if stretched is not None:
            growth = (2 * (stretched * step).sum(-1)).clamp(-2, 2).exp()
            self.normal.rescale(growth, torch.ones_like(growth), sizes)


def _split(gram: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """From the products of [X, D, y], those of [X, y], and the rows of D."""
    first = gram.shape[-1] - 1 - count
    rows = torch.cat([gram[..., :first, :], gram[..., -1:, :]], -2)
    return torch.cat([rows[..., :first], rows[..., -1:]], -1), gram[..., first:-1, :]
