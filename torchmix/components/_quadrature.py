"""Adaptive Gauss-Hermite quadrature over a unit's random effects, for any family.

With b = L u and u ~ N(0, I), the predictor is η + Σ_a A_a u_a, where A = Z L is the `spread`. The
nodes lie around the mode of u under each component, scaled by the curvature I + A'W A = C C' there.
One node is the Laplace approximation.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from .._core import unrolled
from .._core.errors import TorchmixError, whole_number
from .._core.facts import Facts
from .._core.layer import Layer
from ..design._blocks import Block

MOST_EFFECTS = 3
# The nodes for each effect that "auto" tries, by the number of effects. A search uses the first.
LADDERS = {1: (5, 9, 15, 25, 41, 65, 99), 2: (3, 5, 7, 11, 15, 21, 31), 3: (2, 3, 5, 7, 9, 13)}
_UNCALIBRATED = 2  # the rung for a model that is trained by other means than `EMTrainer`
_MOST_NODES = 10_000

# Only a density that is not log-concave, such as a zero-inflated one, has pivots below one.
_LEAST_PIVOT = 0.25
_AT_MODE = 1e-6  # Newton's decrement
_MOST_STEPS = {"cpu": 50}
_BLIND_STEPS = 20  # on a device, which would have to wait for a test of convergence


class Family(Protocol):
    def log_given(self, block: Block, eta: Tensor) -> Tensor: ...

    def slopes(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]: ...


class Mode(NamedTuple):
    effects: list[Tensor]  # u, each [S, K, n]
    eta: Tensor  # [S, K, n, m], with them
    score: Tensor  # of each value's η
    information: Tensor  # W, likewise
    factor: unrolled.Factor  # C


class Nodes(Facts):
    count: int  # for each effect
    effects: int


class Quadrature(Layer):
    frozen: Nodes
    points: Tensor  # [effects, nodes, 1, 1, 1]
    log_weights: Tensor  # [nodes, 1, 1, 1], over the standard normal density at the points

    def __init__(self, nodes: int | str) -> None:
        super().__init__()
        self.automatic = nodes == "auto"
        self.nodes = nodes if self.automatic else whole_number("nodes (or 'auto')", nodes, 1, 150)

    def freeze(self, effects: int) -> None:
        if effects > MOST_EFFECTS:
            raise TorchmixError(
                f"This family takes up to {MOST_EFFECTS} random effects, not {effects}. Use a "
                "smaller design, or Gaussian with a transform."
            )
        count = LADDERS[effects][_UNCALIBRATED] if self.automatic else int(self.nodes)
        if count**effects > _MOST_NODES:
            raise TorchmixError(
                f"nodes={count} for each of {effects} effects makes {count**effects:,}, above the "
                f"limit of {_MOST_NODES:,}. Ask for fewer."
            )
        self.frozen = Nodes(count=count, effects=effects)

    @property
    def size(self) -> int:
        return int(self.frozen.count**self.frozen.effects)

    def reset(self, like: Tensor) -> None:
        line, weights = hermegauss(self.frozen.count)
        log_weights = np.log(weights / math.sqrt(2 * math.pi)) + line**2 / 2
        grid = np.array(list(itertools.product(range(len(line)), repeat=self.frozen.effects))).T
        self.constant("points", line[grid][..., None, None, None], like)
        self.constant("log_weights", log_weights[grid].sum(0)[..., None, None, None], like)

    def use(self, rung: int) -> None:
        """Take the nodes of that rung of the ladder, or of its last."""
        ladder = LADDERS[self.frozen.effects]
        self.frozen = Nodes(count=ladder[min(rung, len(ladder) - 1)], effects=self.frozen.effects)
        self.reset(self.points)

    def at_nodes(
        self, family: Family, block: Block, spread: Sequence[Tensor], mode: Mode
    ) -> tuple[Tensor, Tensor]:
        """η [nodes, S, K, n, m], and the logs [nodes, S, K, n] of the terms of the integral."""
        shifts = unrolled.backward(mode.factor, self.points.unbind())
        eta = shifted(mode.eta, spread, shifts)
        squares = sum((at + by).square() for at, by in zip(mode.effects, shifts, strict=True))
        volume = sum(row[-1].log() for row in mode.factor)
        return eta, family.log_given(block, eta) + (self.log_weights - volume - squares / 2)


def shifted(eta: Tensor, spread: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
    for column, effect in zip(spread, effects, strict=True):
        eta = torch.addcmul(eta, column, effect.unsqueeze(-1))
    return eta


def find_mode(
    family: Family, block: Block, eta: Tensor, spread: Sequence[Tensor], order: int
) -> Mode:
    """Its derivatives by the parameters are exact up to `order`.

    Each of Newton's steps from the mode doubles that order, so only the last few are recorded.
    """

    def at(effects: list[Tensor]) -> Mode:
        moved = shifted(eta, spread, effects)
        score, information = family.slopes(block, moved)
        weighted = [information * column for column in spread]
        curvature = [
            [(row * spread[b]).sum(-1) + (a == b) for b in range(a + 1)]
            for a, row in enumerate(weighted)
        ]
        return Mode(effects, moved, score, information, unrolled.factorize(curvature, _LEAST_PIVOT))

    effects = [eta.new_zeros(*eta.shape[:2], len(block))] * len(spread)
    with torch.no_grad():
        for _ in range(_MOST_STEPS.get(eta.device.type, _BLIND_STEPS)):
            effects, decrement = _step(at(effects), spread)
            if eta.is_cpu and not (decrement.numpy() > _AT_MODE).any():
                break
    for _ in range(order):
        effects, _ = _step(at(effects), spread)
    return at(effects)


def _step(mode: Mode, spread: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """The effects after one of Newton's steps, and its decrement."""
    pairs = zip(spread, mode.effects, strict=True)
    gradient = [(mode.score * column).sum(-1) - effect for column, effect in pairs]
    half = unrolled.forward(mode.factor, gradient)
    step = unrolled.backward(mode.factor, half)
    with torch.no_grad():
        # Under a log or logit link, a step of δ > 1 in η overshoots; one of 1 + log δ hardly does.
        reach = shifted(mode.eta.new_zeros(()), spread, step).abs().amax(-1).clamp_min(1)
        share = (1 + reach.log()) / reach
        decrement = torch.stack(half).square().sum(0)
    moved = [torch.addcmul(at, share, by) for at, by in zip(mode.effects, step, strict=True)]
    return moved, decrement
