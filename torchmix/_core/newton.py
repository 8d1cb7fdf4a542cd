"""The gradient M-step: Newton's method on unconstrained parameters, by autograd."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .autodiff import Coordinates
from .layer import Layer, Slot
from .linalg import TINY, diagonal, eigh, outer, times

Statistics = dict[str, Tensor]
Objective = Callable[[], Tensor]  # the expected log-likelihood, [starts, components]

_NEAR = 0.02


class Newton:
    """Newton steps for some parameters of a group.

    A Hessian costs one backward pass for each parameter, so it is computed only when `refresh` is
    set. In between, the last one is rescaled to the component's size. It is stacked on `owner`,
    and so follows its start through the search and into checkpoints.
    """

    def __init__(self, owner: Layer, name: str, slots: Sequence[Slot], components: int) -> None:
        self.owner = owner
        self.name = f"curvature_{name}"
        self.coordinates = Coordinates(slots, components)
        self.lower, self.upper = self.coordinates.bounds()
        size = self.coordinates.size
        shape = (len(slots[0].get()), components)
        zeros = self.lower.new_zeros(size, size)
        owner.stack(self.name, zeros, shape, trainable=False, persistent=False)

    def statistics(self, objective: Objective, refresh: bool) -> Statistics:
        value, gradient, hessian = self.coordinates.derivatives(objective, second=refresh)
        statistics = {f"{self.name}.value": value, f"{self.name}.gradient": gradient}
        if hessian is not None:
            statistics[f"{self.name}.hessian"] = hessian
        return statistics

    def step(self, statistics: Statistics, count: Tensor) -> None:
        """One step from derivatives summed over the data. The EM loop undoes it if it is bad."""
        position = self.coordinates.read()
        moved = position + self._direction(position, statistics, count)
        self.coordinates.write(moved.clamp(self.lower, self.upper))

    def step_by(self, gradient: Tensor, curvature: Tensor, count: Tensor) -> None:
        """As `step`, from derivatives in closed form."""
        self.step({f"{self.name}.gradient": gradient, f"{self.name}.hessian": -curvature}, count)

    def ascend(self, objective: Objective, count: Tensor, refresh: bool) -> None:
        """One step with a line search, for an objective that does not touch the data."""
        statistics = self.statistics(objective, refresh)
        origin = self.coordinates.read()
        direction = self._direction(origin, statistics, count)
        best = origin
        value = _decided(self.coordinates, statistics[f"{self.name}.value"])
        for length in (1.0, 0.4, 0.1, 0.01) if refresh else (1.0, 0.3):
            trial = (origin + length * direction).clamp(self.lower, self.upper)
            self.coordinates.write(trial)
            reached = _decided(self.coordinates, objective())
            better = reached > value
            best = trial.where(better[..., None], best)
            value = reached.where(better, value)
        self.coordinates.write(best)

    def _direction(self, position: Tensor, statistics: Statistics, count: Tensor) -> Tensor:
        size = count.clamp_min(TINY)[..., None, None]
        fresh = statistics.get(f"{self.name}.hessian")
        if fresh is not None:
            self.owner.put(self.name, -fresh / size)
        curvature = getattr(self.owner, self.name) * size
        gradient = statistics[f"{self.name}.gradient"]
        n = self.coordinates.n_local
        escape = fresh is not None

        common = gradient[..., n:].sum(1, True).expand_as(gradient[..., n:])
        pull = torch.cat([gradient[..., :n], common], -1)
        # A parameter that is pulled against a near bound goes to it, and the rest step without it.
        # Left in, its cut-off step would spoil theirs.
        room = torch.where(pull > 0, self.upper, self.lower) - position
        held = (room.abs() < _NEAR) & (pull != 0)
        step = self._free_step(position, gradient, curvature, held, escape)
        return torch.where(held, room, step)

    def _free_step(
        self, position: Tensor, gradient: Tensor, curvature: Tensor, held: Tensor, escape: bool
    ) -> Tensor:
        n = self.coordinates.n_local
        free = (~held).to(gradient.dtype)
        gradient = gradient * free
        curvature = curvature * outer(free, free)
        radius = 1 + position.abs() / 4
        if n == self.coordinates.size:
            return _Spectrum(curvature).step(gradient, radius, escape)

        if n == 0:
            pooled = _Spectrum(curvature.sum(1, True))
            return pooled.step(gradient.sum(1, True), radius[:, :1], escape).expand_as(gradient)

        # The tied parameters move by the Schur complement summed over components.
        local = _Spectrum(curvature[..., :n, :n])
        coupling = curvature[..., :n, n:]
        reduced = local.solve(coupling)
        schur = (curvature[..., n:, n:] - coupling.mT @ reduced).sum(1, True)
        target = (gradient[..., n:] - times(reduced.mT, gradient[..., :n])).sum(1, True)
        tied = _Spectrum(schur).step(target, radius[:, :1, n:], escape)
        tied = tied.expand(-1, gradient.shape[1], -1)
        own = local.step(gradient[..., :n] - times(coupling, tied), radius[..., :n], escape)
        return torch.cat([own, tied], -1)


class _Spectrum:
    """A curvature matrix, made positive definite by the absolute values of its eigenvalues."""

    def __init__(self, curvature: Tensor) -> None:
        magnitude = diagonal(curvature).abs()
        scale = (magnitude + 1e-14 * magnitude.sum(-1, True) + TINY).rsqrt()
        self.eigenvalues, vectors = eigh(curvature * outer(scale, scale))
        self.vectors = scale.unsqueeze(-1) * vectors
        self.sizes = self.eigenvalues.abs().clamp_min(1e-9)

    def solve(self, matrix: Tensor) -> Tensor:
        return self.vectors @ (self.vectors.mT @ matrix / self.sizes.unsqueeze(-1))

    def step(self, gradient: Tensor, radius: Tensor, escape: bool) -> Tensor:
        slope = times(self.vectors.mT, gradient)
        reach = 1 / (self.vectors.abs() / radius.unsqueeze(-1)).amax(-2)
        length = slope.abs() / self.sizes
        if escape:
            # At a saddle, such as a variance of exactly zero, there is no slope to follow.
            push = torch.minimum(self.sizes.rsqrt(), reach / 20)
            saddle = (self.eigenvalues < 0) & (self.sizes * push**2 > 1e-4)
            length = torch.maximum(length, push * saddle)
        step = times(self.vectors, torch.minimum(length, reach).copysign(slope))
        return step / (step.abs() / radius).amax(-1, True).clamp_min(1)


def _decided(coordinates: Coordinates, value: Tensor) -> Tensor:
    """Components that share parameters accept or refuse a step together."""
    return value if coordinates.n_local == coordinates.size else value.sum(1, keepdim=True)


def quasi_newton(coordinates: Coordinates, objective: Objective, steps: int) -> None:
    """L-BFGS, for modules with too many parameters for a Hessian. No component gets worse."""
    origin = coordinates.read()
    before = _decided(coordinates, objective())
    copies = [slot.get().detach().clone().contiguous() for slot in coordinates.slots]
    leaves = [copy.requires_grad_() for copy in copies]
    for slot, leaf in zip(coordinates.slots, leaves, strict=True):
        slot.set(leaf)
    optimizer = torch.optim.LBFGS(leaves, max_iter=steps, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = -objective().nansum()
        value.backward()
        return value

    optimizer.step(loss)
    better = _decided(coordinates, objective()) > before
    coordinates.write(coordinates.read().where(better[..., None], origin))
