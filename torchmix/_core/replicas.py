"""A user's `nn.Module`, with its own copy of the parameters for each start and component."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .errors import TorchmixError
from .layer import Estimate, Layer


class Replicas(Layer):
    """Stacks the trainable parameters of `module`. Frozen ones are common and never change."""

    def __init__(self, module: nn.Module, tied: bool = False) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise TorchmixError(f"module must be a torch.nn.Module, not {type(module).__name__}.")
        self.tied = tied
        # Kept out of the module tree: the template is not what is fitted, and must not change.
        self._template = [module]
        self._fixed: dict[str, str] = {}
        self._stacked: dict[str, str] = {}
        self._vectorised = True

    @property
    def module(self) -> nn.Module:
        return self._template[0]

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        for name, tensor in [*self.module.named_parameters(), *self.module.named_buffers()]:
            dtype = like.dtype if tensor.is_floating_point() else tensor.dtype
            value = tensor.detach().to(like.device, dtype)
            stored = "module_" + name.replace(".", "__")
            if tensor.requires_grad:
                self.stack(stored, value, shape, tied=self.tied)
                self._stacked[name] = stored
            else:
                self.register_buffer(stored, value.clone())
                self._fixed[name] = stored
        if not self._stacked:
            self.stack("placeholder", like.new_zeros(0), shape, tied=self.tied, trainable=False)

    def apply_each(
        self, finish: Callable[[Any], Tensor], inputs: Tensor, *, each_row: bool = False
    ) -> Tensor:
        """`finish(module(inputs))` for every copy, as [starts, components, ...].

        With `each_row`, the module is called on each row of `inputs`, and the results are stacked.
        """
        fixed = {name: getattr(self, stored) for name, stored in self._fixed.items()}
        stacked = {name: getattr(self, stored) for name, stored in self._stacked.items()}
        shape = next(iter(self._slots.values())).get().shape[:2]

        def one(parameters: dict[str, Tensor]) -> Tensor:
            def call(row: Tensor) -> Tensor:
                return finish(torch.func.functional_call(self.module, (parameters, fixed), (row,)))

            if not each_row:
                return call(inputs)
            return (
                torch.vmap(call)(inputs) if self._vectorised else torch.stack([*map(call, inputs)])
            )

        training = self.module.training
        self.module.eval()  # dropout would make the likelihood random
        try:
            if not stacked:
                output = one({})
                return output.expand(*shape, *output.shape)
            flat = {name: value.flatten(0, 1) for name, value in stacked.items()}
            return self._map(one, flat, shape.numel()).unflatten(0, shape)
        finally:
            self.module.train(training)

    def _map(
        self, one: Callable[[dict[str, Tensor]], Tensor], flat: dict[str, Tensor], count: int
    ) -> Tensor:
        if self._vectorised:
            try:
                return torch.vmap(one)(flat)
            except RuntimeError:
                # Not every module can be vectorised. The loop raises any real error again.
                self._vectorised = False
        return torch.stack([one({name: v[i] for name, v in flat.items()}) for i in range(count)])

    def estimates(self) -> list[Estimate]:
        found = []
        for name, stored in self._stacked.items():
            value = getattr(self, stored)
            value = value.reshape(*value.shape[:2], -1)
            size = value.shape[-1]
            names = [name] if size == 1 else [f"{name}[{i}]" for i in range(size)]
            found.append(Estimate(names, value, tied=self.tied))
        return found
