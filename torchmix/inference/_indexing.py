"""Where each component's parameters lie in the vector of all the model's parameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._core.autodiff import Coordinates
from .._core.layer import Layer
from ..mixture._density import MixtureDensity


class Indexing:
    """The vector is that of `model.parameters()`, flattened and joined in order."""

    def __init__(self, density: MixtureDensity) -> None:
        self.density = density = density.whole
        self.names: list[str] = []
        self._first: dict[tuple[int, str], int] = {}
        for path, module in density.named_modules():
            for name, parameter in module.named_parameters(recurse=False):
                self._first[id(module), name] = len(self.names)
                self.names += [f"{path}.{name}[{i}]" for i in range(parameter.numel())]
        self.size = len(self.names)

    def of(self, layer: Layer, components: int) -> tuple[Coordinates, Tensor]:
        """The layer's coordinates, and their positions [components, d]."""
        coordinates = Coordinates(layer.trainable(), components)
        columns = [np.zeros((components, 0), dtype=np.int64)]
        for slot in coordinates.slots:
            own = np.arange(components)[:, None] * (0 if slot.tied else slot.size)
            columns.append(self._first[id(slot.layer), slot.name] + own + np.arange(slot.size))
        return coordinates, torch.tensor(np.hstack(columns), device=self.density.like.device)

    def jacobian(self, layer: Layer, components: int, function: Callable[[], Tensor]) -> np.ndarray:
        """Derivatives [K, outputs, size] of a function that gives [1, K, outputs]."""
        coordinates, positions = self.of(layer, components)
        if not coordinates.size:
            return np.zeros((*function().shape[1:], self.size))
        local = coordinates.jacobian(function)[0][0]
        full = local.new_zeros(*local.shape[:2], self.size)
        return full.scatter_add(-1, positions.unsqueeze(1).expand_as(local), local).cpu().numpy()

    def held(self) -> np.ndarray:
        """Flags for the entries that are redundant or lie on a bound, and so are taken as known."""
        density = self.density
        held = np.zeros(self.size, dtype=bool)
        redundant, boundary = density.mixing.held()
        held[self.of(density.mixing, 1)[1].cpu().numpy()[0]] = (redundant | boundary).ravel()
        for _, group in density.parts():
            coordinates, positions = self.of(group, group.n_components)
            if not coordinates.size:
                continue
            lower, upper = coordinates.bounds()
            values = coordinates.read()[0]
            on_bound = (values <= lower + 1e-9) | (values >= upper - 1e-9)
            held[positions[on_bound].cpu().numpy()] = True
            if group.predictor is not None and (column := group.predictor.redundant) is not None:
                _, of_predictor = self.of(group.predictor, group.n_components)
                held[of_predictor[:, column].cpu().numpy()] = True
            for layer in group.layers():
                if (singular := getattr(layer, "singular", None)) is not None:
                    flags = singular[0].expand(group.n_components) > 0
                    held[self.of(layer, group.n_components)[1][flags].cpu().numpy()] = True
        return held

    def penalty(self) -> np.ndarray:
        """The diagonal of the penalty's Hessian."""
        diagonal = np.zeros(self.size)
        for _, group in self.density.parts():
            if group.predictor is not None and group.predictor.smoothing is not None:
                precision = group.predictor.smoothing.precision().flatten().cpu().numpy()
                first = self._first[id(group.predictor), "coefficients"]
                diagonal[first : first + len(precision)] = precision
        return diagonal
