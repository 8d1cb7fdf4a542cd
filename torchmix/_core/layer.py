"""The base of every part of a model: settings, frozen facts and stacked parameters."""

from __future__ import annotations

import copy
import functools
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor, nn

from .facts import from_saved

# The smallest variance, as a share of that of the values.
FLOOR = 1e-10
LOG_2PI = math.log(2 * math.pi)

Link = Literal["identity", "log", "logit", "atanh", "loglog"]


@dataclass(frozen=True, eq=False)
class Slot:
    """A tensor of a layer whose shape is [starts, components or 1, ...]."""

    layer: Layer
    name: str
    tied: bool
    trainable: bool
    lower: float | tuple[float, ...] = -math.inf  # a tuple has one for each entry
    upper: float = math.inf

    @property
    def _home(self) -> dict[str, Any]:
        return self.layer._parameters if self.trainable else self.layer._buffers

    def get(self) -> Tensor:
        return self._home[self.name]

    def set(self, value: Tensor) -> None:
        self._home[self.name] = value

    @property
    def size(self) -> int:
        return math.prod(self.get().shape[2:])

    def bounds(self) -> tuple[Tensor, Tensor]:
        """[size] each"""
        like = self.get()
        lower = like.new_tensor(self.lower).expand(self.size)
        return lower, like.new_full((self.size,), self.upper)

    def bounded(self, value: Tensor) -> Tensor:
        if isinstance(self.lower, tuple):
            return value.clamp(*self.bounds())
        return value.clamp(self.lower, self.upper)


@dataclass(frozen=True)
class Estimate:
    """Parameters on their natural scale, in the user's units."""

    names: Sequence[str]
    value: Tensor  # [starts, components or 1, len(names)]
    link: Link = "identity"  # the scale on which intervals are symmetric
    tied: bool = False
    boundary: Tensor | None = None  # broadcasts against value
    # How each moves if all the group's curves rise by one. They are reported with the first that
    # moves, in the group's first component, at zero.
    shifts: Sequence[float] | None = None


@functools.cache
def _signature(constructor: Callable[..., None]) -> list[inspect.Parameter]:
    return list(inspect.signature(constructor).parameters.values())[1:]


class Layer(nn.Module):
    """A part of a model.

    A layer lives through three stages. The constructor stores each argument under its own
    name. `freeze` records in `frozen` what it needs to know of the data (knots, levels,
    scalings), as the `Facts` that the class annotates `frozen` with. `reset` then creates
    parameters for a batch of starts, from `frozen` alone.

    A class that can be saved states its name: `class Free(LinearMean, saved_as="means.Free")`.
    """

    registry: ClassVar[dict[str, type[Layer]]] = {}
    key: str = ""  # where a block of data holds this layer's encoded columns

    frozen: Any

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        if saved_as is not None:
            Layer.registry[saved_as] = cls

    def __init__(self) -> None:
        super().__init__()
        self.frozen = None
        self._slots: dict[str, Slot] = {}

    def thaw(self, saved: dict[str, Any]) -> None:
        """Take `frozen` from its saved form."""
        owner = next(cls for cls in type(self).__mro__ if "frozen" in inspect.get_annotations(cls))
        kind = inspect.get_annotations(owner, eval_str=True)["frozen"]
        self.frozen = None if kind is Any else from_saved(kind, saved)

    def arguments(self) -> tuple[list[Any], dict[str, Any]]:
        """What the constructor was given."""
        positional: list[Any] = []
        named = {}
        for parameter in _signature(type(self).__init__):
            value = getattr(self, parameter.name)
            value = list(value) if isinstance(value, nn.ModuleList) else value
            if parameter.kind is parameter.VAR_POSITIONAL:
                positional = value
            else:
                named[parameter.name] = value
        return positional, named

    def fresh(self) -> Self:
        """An unfitted layer with the same settings."""
        positional, named = self.arguments()
        return type(self)(*map(_fresh, positional), **{k: _fresh(v) for k, v in named.items()})

    def given_arguments(self) -> dict[str, Any]:
        """The named arguments that differ from their defaults."""
        defaults = {p.name: p.default for p in _signature(type(self).__init__)}
        named = self.arguments()[1].items()
        return {name: value for name, value in named if value != defaults[name] and value != []}

    def __repr__(self) -> str:
        required = {p.name for p in _signature(type(self).__init__) if p.default is p.empty}
        shown = [repr(value) for value in self.arguments()[0]]
        for name, value in self.given_arguments().items():
            text = f"{type(value).__name__}(...)" if name == "module" else repr(value)
            shown.append(text if name in required else f"{name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def stack(
        self,
        name: str,
        initial: Tensor,
        shape: tuple[int, int],
        *,
        tied: bool = False,
        trainable: bool = True,
        persistent: bool = True,
        lower: float | tuple[float, ...] = -math.inf,
        upper: float = math.inf,
    ) -> None:
        """Register one component's `initial` value for `shape` = (starts, components)."""
        value = initial.expand(shape[0], 1 if tied else shape[1], *initial.shape).clone()
        if trainable:
            self._parameters[name] = nn.Parameter(value)
        else:
            self.register_buffer(name, value, persistent=persistent)
        self._slots[name] = Slot(self, name, tied, trainable, lower, upper)

    def put(self, name: str, value: Tensor) -> None:
        """Replace a stacked tensor. Nothing is changed in place, so old states stay valid."""
        self._slots[name].set(value)

    def constant(self, name: str, array: Any, like: Tensor) -> None:
        """Register a tensor that follows from `frozen`, and so is not saved."""
        value = torch.as_tensor(array, dtype=like.dtype, device=like.device)
        self.register_buffer(name, value, persistent=False)

    def layers(self) -> Iterator[Layer]:
        return (module for module in self.modules() if isinstance(module, Layer))

    def own_slots(self) -> list[Slot]:
        """The parameters of this layer itself, without those of the layers within it."""
        return [slot for slot in self._slots.values() if slot.trainable]

    def slots(self) -> list[Slot]:
        return [slot for layer in self.layers() for slot in layer._slots.values()]

    def trainable(self) -> list[Slot]:
        return [slot for slot in self.slots() if slot.trainable and slot.size]


def _fresh(value: Any) -> Any:
    if isinstance(value, Layer):
        return value.fresh()
    if isinstance(value, list):
        return [_fresh(item) for item in value]
    if isinstance(value, dict):
        return {key: _fresh(item) for key, item in value.items()}
    return copy.deepcopy(value) if isinstance(value, nn.Module) else value
