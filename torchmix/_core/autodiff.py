"""Derivatives for all starts and components at once.

A component's density depends on its own parameters and on the tied ones. Giving each component a
private copy of the tied parameters makes the components independent, so that one backward pass
yields a gradient, or a row of the Hessian, for every one of them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from .layer import Slot


class Coordinates:
    """Some parameters of a group as one tensor [starts, components, size], tied ones last."""

    def __init__(self, slots: Sequence[Slot], components: int) -> None:
        self.slots = sorted(slots, key=lambda slot: slot.tied)
        self.components = components
        self.sizes = [slot.size for slot in self.slots]
        self.size = sum(self.sizes)
        self.n_local = sum(slot.size for slot in self.slots if not slot.tied)

    def read(self) -> Tensor:
        values = [slot.get().detach() for slot in self.slots]
        flat = [value.reshape(*value.shape[:2], -1) for value in values]
        return torch.cat([value.expand(-1, self.components, -1) for value in flat], -1)

    def write(self, vector: Tensor, *, private: bool = False) -> None:
        for slot, part in zip(self.slots, vector.split(self.sizes, -1), strict=True):
            if slot.tied and not private:
                part = part[:, :1]
            slot.set(part.reshape(*part.shape[:2], *slot.get().shape[2:]))

    def bounds(self) -> tuple[Tensor, Tensor]:
        lower, upper = zip(*(slot.bounds() for slot in self.slots), strict=True)
        return torch.cat(lower), torch.cat(upper)

    @contextmanager
    def tracked(self) -> Iterator[Tensor]:
        """Within the block, the layers read their parameters from the yielded leaf."""
        saved = [slot.get() for slot in self.slots]
        with torch.enable_grad():
            leaf = self.read().requires_grad_()
            self.write(leaf, private=True)
            try:
                yield leaf
            finally:
                for slot, value in zip(self.slots, saved, strict=True):
                    slot.set(value)

    def derivatives(
        self, objective: Callable[[], Tensor], *, second: bool
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Value [S, K], gradient [S, K, d] and, if `second`, Hessian [S, K, d, d]."""
        with self.tracked() as leaf:
            value = objective()
            (gradient,) = _grad(value.sum(), [leaf], graph=second)
            hessian = None
            if second:
                rows = [_grad(gradient[..., j].sum(), [leaf])[0] for j in range(self.size)]
                hessian = torch.stack(rows, -2)
        return value.detach(), gradient.detach(), hessian

    def jacobian(
        self, function: Callable[[], Tensor], multipliers: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Derivatives [..., d] of each output by its own component's parameters.

        With `multipliers`, also the Hessian [S, K, d, d] of the sum of the outputs times them;
        otherwise that is empty. Both come from differentiating the gradient again, by the
        multipliers and by the parameters.
        """
        with self.tracked() as leaf:
            output = function()
            probe = torch.ones_like(output) if multipliers is None else multipliers.detach().clone()
            probe.requires_grad_()
            (gradient,) = _grad((output * probe).sum(), [leaf], graph=True)
            inputs = [probe] if multipliers is None else [probe, leaf]
            results = [_grad(gradient[..., j].sum(), inputs) for j in range(self.size)]
        jacobian = torch.stack([result[0] for result in results], -1)
        if multipliers is None:
            return jacobian, jacobian.new_zeros(0)
        return jacobian, torch.stack([result[1] for result in results], -2)


def _grad(output: Tensor, inputs: list[Tensor], *, graph: bool = False) -> Sequence[Tensor]:
    if not output.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    return torch.autograd.grad(
        output, inputs, retain_graph=True, create_graph=graph, materialize_grads=True
    )
