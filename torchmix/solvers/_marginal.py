"""EM for generalised components whose parameters must move together: one Newton step for all.

The gradient is that of the quadrature itself, by autograd, so it allows for the movement of the
modes. The curvature is that of the working model, and if that is slow to converge, what it lacks of
the exact one is added. The first step is a regression, as for counts.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.autodiff import Coordinates
from .._core.layer import Slot
from .._core.linalg import diagonal, identity, outer, times
from .._core.newton import Newton, Statistics
from ..components._quadrature import Mode
from ..design._blocks import Block
from ._base import Phase, Regression
from ._least_squares import LinearRegression, NormalEquations
from ._scoring import CountTerms, ScoringSolver
from ._working_model import curvature

# A standard deviation goes no closer to zero than about this, so that it can grow again.
_LEAST_ROOT = 1e-6
_LACKING = "curvature_lacking"  # for each unit


class _Graph(NamedTuple):
    leaf: Tensor
    log_prob: Tensor
    mode: Mode | None


@dataclass
class _SmoothingOnly:
    regression: LinearRegression

    def update_smoothing(self, phase: Phase) -> None:
        self.regression.update_smoothing(phase)

    def update_coefficients(self, phase: Phase) -> None:
        """They move with the other parameters."""


class MarginalSolver(ScoringSolver):
    """It carries the graph of the log-density."""

    warm_passes = 5
    joint: Newton | None = None

    def prepare(self) -> None:
        group = self.group
        self.prepare_mean()
        of_mean = group.predictor.trainable()
        of_effects = [slot for effects in group.effects for slot in effects.trainable()]
        others = [slot for slot in group.trainable() if slot not in of_mean + of_effects]
        self.family = Coordinates(others, group.n_components)
        self.joint = Newton(group, "joint", group.trainable(), group.n_components)
        natural = of_mean + self.family.slots + of_effects
        self.order = _positions(natural, self.joint.coordinates.slots)
        self.natural = self.order.argsort()
        zeros = self.joint.lower.new_zeros(len(self.order), len(self.order))
        shape = (len(of_mean[0].get()), group.n_components)
        group.stack(_LACKING, zeros, shape, trainable=False, persistent=False)

    def log_prob(self, block: Block, terms: CountTerms) -> tuple[Tensor, Any]:
        group = self.group
        if self.joint is None or terms.phase.first:
            return group.log_prob(block), None
        with self.joint.coordinates.tracked() as leaf:
            if group.effects:
                graph = _Graph(leaf, *group.integrated(block, order=1))
            else:
                graph = _Graph(leaf, group.log_prob(block), None)
        return graph.log_prob.detach().clone(), graph

    def statistics(
        self, block: Block, responsibilities: Tensor, terms: CountTerms, carried: _Graph | None
    ) -> Statistics:
        if carried is None:
            return super().statistics(block, responsibilities, terms, None)
        responsibilities = responsibilities.double()
        (gradient,) = torch.autograd.grad(carried.log_prob, carried.leaf, responsibilities)
        statistics = {
            "size": responsibilities.sum(-1),
            "gradient": gradient[..., self.natural],
            "curvature": curvature(self.group, self.family, block, responsibilities, carried.mode),
        }
        if terms.phase.thorough and self.group.effects:
            statistics["exact"] = self._exact_curvature(block, responsibilities)
        return statistics

    def _exact_curvature(self, block: Block, responsibilities: Tensor) -> Tensor:
        assert self.joint is not None
        hessian = self.joint.coordinates.derivatives(
            lambda: (responsibilities * self.group.log_prob(block)).sum(-1), second=True
        )[2]
        assert hessian is not None
        return -hessian[..., self.natural[:, None], self.natural]

    def regression(self, statistics: Statistics, terms: CountTerms) -> Regression:
        if terms.phase.first:
            return super().regression(statistics, terms)
        predictor = self.group.predictor
        coefficients = predictor.stacked()
        p = coefficients.shape[-1]
        gram = statistics["curvature"][..., :p, :p]
        target = times(gram, coefficients) + statistics["gradient"][..., :p]
        return _SmoothingOnly(LinearRegression(predictor, NormalEquations(gram, target)))

    def maximize(self, statistics: Statistics, terms: CountTerms) -> None:
        if terms.phase.first:
            return
        assert self.joint is not None
        predictor = self.group.predictor
        gradient = statistics["gradient"]
        size = gradient.shape[-1]
        matrix = statistics["curvature"] + torch.diag_embed(self._near_zero(gradient))
        units = statistics["size"][..., None, None]
        if "exact" in statistics:
            self.group.put(_LACKING, ((statistics["exact"] - matrix) / units).nan_to_num(0, 0, 0))
        matrix = matrix + units * getattr(self.group, _LACKING)
        if predictor.smoothing is not None:
            penalty = pad(predictor.smoothing.precision(), (0, size - predictor.n_local))
            gradient = gradient - penalty * pad(
                predictor.coefficients, (0, size - predictor.n_local)
            )
            matrix = matrix + torch.diag_embed(penalty)
        if predictor.redundant is not None:
            free = 1 - identity(size, gradient)[predictor.redundant]
            gradient = gradient * free
            matrix = matrix * outer(free, free)
        order = self.order
        self.joint.step_by(
            gradient[..., order], matrix[..., order[:, None], order], statistics["size"]
        )
        if self.group.covariance is not None:
            self.group.covariance.constrain(statistics["size"])

    def _near_zero(self, gradient: Tensor) -> Tensor:
        """The curvature that a root has from being squared. It is all there is near zero."""
        effects = self.group.random
        if effects is None:
            return torch.zeros_like(gradient)
        root = effects.root
        entries = root.shape[-1]
        on_diagonal = diagonal(effects.factor(identity(entries, root))).amax(-1)
        slope = gradient[..., -entries:]
        slope = slope.mean(1, keepdim=True).expand_as(slope) if effects.tied else slope
        bent = (-slope / root).clamp_min(0) * (1 + (_LEAST_ROOT / root).square())
        bent = bent.where((on_diagonal > 0) & (root != 0), 0.0)
        return pad(bent, (gradient.shape[-1] - entries, 0))


def _positions(given: list[Slot], wanted: list[Slot]) -> Tensor:
    """Where the entries of the slots, in the `wanted` order, lie in the `given` one."""
    sizes = [slot.size for slot in given]
    pieces = torch.arange(sum(sizes), device=given[0].get().device).split(sizes)
    return torch.cat([pieces[given.index(slot)] for slot in wanted])
