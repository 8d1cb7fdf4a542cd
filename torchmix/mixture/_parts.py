"""The inside of a `Mixture`: its groups and membership, and what is done to them together."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from .._core import limits
from .._core.collective import ALONE, Collective
from .._core.errors import TorchmixError
from .._core.layer import Layer
from ..components._group import Group
from ..covariances._base import Covariance
from ..data._table import Table
from ..design._blocks import Block, Dataset, Encoded
from ..design._layout import Layout, Needs, arrange
from ..design._scaling import Scaling
from ..design._summary import DataSummary
from ._membership import Membership
from ._reference import describe_data
from ._uninformative import uninformative, without


class Parts(Layer):
    """Everything about a mixture that is not public."""

    like: Tensor

    def __init__(self, groups: Sequence[Group], membership: str | None) -> None:
        super().__init__()
        self.members = list(groups)
        self.groups = nn.ModuleList(self.members)
        self.membership = membership
        self.mixing = Membership(membership)
        self.register_buffer(
            "like", torch.zeros(0, dtype=torch.float64, device="cpu"), persistent=False
        )

    @property
    def sizes(self) -> list[int]:
        return [group.n_components for group in self.members]

    @property
    def n_components(self) -> int:
        return sum(self.sizes)

    @property
    def starts(self) -> int:
        return len(self.mixing.logits)

    @property
    def scaling(self) -> Scaling:
        return Scaling.thaw(self.frozen)

    def needs(self) -> Needs:
        return Needs(
            [name for group in self.members for name in group.columns()],
            self.mixing.columns(),
            lambda cells, units: all(group.prefers_grid(cells, units) for group in self.members),
        )

    def _adapt(self) -> None:
        counts = any(group.discrete for group in self.members)
        for group in self.members:
            group.adapt(self.frozen["gridded"], counts)

    def freeze(self, table: Table, collective: Collective = ALONE) -> Dataset:
        """Fix knots, levels and scalings from `table`, and create one start's parameters."""
        return self.freeze_on(DataSummary(self.first_layout(table, collective), collective))

    def first_layout(
        self, table: Table, collective: Collective = ALONE, *, screened: bool = True
    ) -> Layout:
        """Of the data that the model is about to be fitted to."""
        noisy = any(group.noise for group in self.members)
        gridded = noisy and all(collective.gather(table.observed().gridded()))
        self.frozen = {"gridded": gridded}
        self._adapt()
        layout = self._arranged(table, self.needs(), screened=screened)
        # Processes can add per-cell statistics only if they all have the same cells.
        frames = collective.gather(layout.frame if layout.grid else None)
        if not layout.grid or all(f is not None and f.equals(layout.frame) for f in frames):
            return layout
        ragged = replace(self.needs(), prefers_grid=lambda cells, units: False)
        return self._arranged(table, ragged, screened=screened)

    def _arranged(
        self, table: Table, needs: Needs, *, unobserved: bool = False, screened: bool = True
    ) -> Layout:
        layout = arrange(table, needs, unobserved=unobserved)
        for group in self.members:
            group.check(layout)
        steps = table.steps or self.frozen.get("steps", ())
        found = uninformative(layout, self.members, steps) if screened else None
        return layout if found is None else without(layout, needs, found, unobserved=unobserved)

    def freeze_on(self, summary: DataSummary, scaling: Scaling | None = None) -> Dataset:
        layout, collective = summary.layout, summary.collective
        counts = any(group.discrete for group in self.members)
        if not counts:
            by_point = all(group.scale_free for group in self.members)
            summary.scaling = scaling or summary.standardizing(by_point=by_point)
        for group in self.members:
            group.freeze(summary)
        self.mixing.freeze(summary)
        wild = not counts and summary.wild()
        self.frozen.update(summary.scaling.frozen(), wild=wild, **describe_data(summary))
        self.reset(1)
        size = sum(slot.get().numel() for slot in self.trainable())
        if size > limits.PARAMETERS:
            raise TorchmixError(
                f"The model has {size:,} parameters, above the limit of {limits.PARAMETERS:,}. "
                "Use fewer components or a structured covariance."
            )
        dataset = self.encode(layout)
        dataset.complete = all(collective.gather(layout.complete))
        if collective.size == 1:
            self.verify(dataset)
        return dataset

    def verify(self, dataset: Dataset) -> None:
        for group in self.members:
            group.verify(dataset)

    def reset(self, starts: int) -> None:
        for group in self.members:
            group.reset(starts, self.like)
        self.mixing.reset(self.members, starts, self.like)
        for name, module in self.named_modules():
            if isinstance(module, Layer) and not module.key:
                module.key = name

    def frozen_tree(self) -> dict[str, Any]:
        return {n: m.frozen for n, m in self.named_modules() if isinstance(m, Layer) and m.frozen}

    def thaw(self, tree: dict[str, Any], starts: int = 1) -> None:
        """Take over another model's frozen facts, and create parameters that fit them."""
        self.frozen = tree[""]
        self._adapt()
        for name, frozen in tree.items():
            layer = self.get_submodule(name)
            if isinstance(layer, Layer):
                layer.frozen = frozen
        self.reset(starts)

    def copy(
        self, starts: int = 1, components: Sequence[int] | None = None, like: Tensor | None = None
    ) -> Parts:
        """The same frozen model with default parameters, and optionally other group sizes."""
        twin = Parts([group.fresh() for group in self.members], self.membership)
        twin.like = self.like if like is None else like
        for group, size in zip(twin.members, components or self.sizes, strict=True):
            group.n_components = size
        twin.thaw(self.frozen_tree(), starts)
        return twin

    def require_frozen(self) -> None:
        if not self.frozen:
            raise TorchmixError(
                "The model has no parameters yet. Call model.initialize(data), or use fit.model."
            )

    def typical_weights(self) -> Tensor:
        """[K] weights of a unit whose covariates are at their means."""
        return self.mixing.log_weights()[0, :, 0].exp()

    def clone(self, like: Tensor | None = None) -> Parts:
        """An independent copy of a one-start model, optionally on the device of `like`."""
        twin = self.copy(like=like)
        twin.adopt(self)
        twin.settle()
        return twin

    def dataset(self, table: Table, *, unobserved: bool = False) -> Dataset:
        self.require_frozen()
        return self.encode(self._arranged(table, self.needs(), unobserved=unobserved))

    def encode(self, layout: Layout) -> Dataset:
        encoded: Encoded = {}
        for group in self.members if len(layout.frame) else []:
            for layer, arrays in group.encode(layout.frame).items():
                encoded.update({f"{layer.key}.{name}": array for name, array in arrays.items()})
        units = {
            f"{self.mixing.key}.{k}": v for k, v in self.mixing.encode(layout.unit_frame).items()
        }
        return Dataset(layout, encoded, units, self.scaling, self.like)

    def frame_block(self, frame: pd.DataFrame) -> Block:
        """One unit without values, whose rows are those of `frame`; enough for the curves."""
        inputs = {}
        for group in self.members:
            for layer, arrays in group.encode_curve(frame).items():
                inputs.update(
                    {f"{layer.key}.{k}": self.like.new_tensor(v)[None] for k, v in arrays.items()}
                )
        return Block(None, slice(0, 1), self.like.new_zeros(1, len(frame)), inputs)  # type: ignore[arg-type]

    def blocks(self, dataset: Dataset, factor: int = 1, dense: bool = False) -> Iterator[Block]:
        """Blocks sized for the definitions; `dense` allows for an m × m matrix for each unit."""

        def width(length: int) -> int:
            widths = (
                g.n_components * (g.width(length, dataset) + dense * length**2)
                for g in self.members
            )
            return factor * self.starts * sum(widths)

        return dataset.blocks(width)

    def joint(self, block: Block) -> Tensor:
        """[S, K, n] log of weight times density, on the inner scale."""
        densities = torch.cat([group.log_prob(block) for group in self.members], 1)
        return densities + self.mixing.log_weights(block)

    def by_value(self, block: Block, pieces: Sequence[Tensor]) -> Tensor:
        """[K, n, m] from a tensor for each group that broadcasts to [1, its K, n, m]."""
        shape, pairs = (len(block), block.length), zip(self.sizes, pieces, strict=True)
        return torch.cat([piece.expand(1, size, *shape)[0] for size, piece in pairs])

    def roughness(self) -> tuple[Tensor, Tensor] | None:
        """λ (0 if dropped) and roughness, [S, all smooths]; None if nothing is penalised."""
        smoothing, roughness = [], []
        for group, active in zip(
            self.members, self.mixing.active.split(self.sizes, 1), strict=True
        ):
            if group.predictor is not None and (layer := group.predictor.smoothing) is not None:
                smoothing.append((layer.log_smoothing.exp() * active.unsqueeze(-1)).flatten(1))
                roughness.append(layer.roughness(group.predictor.coefficients).flatten(1))
        if len(smoothing) < 2:
            return (smoothing[0], roughness[0]) if smoothing else None
        return torch.cat(smoothing, 1), torch.cat(roughness, 1)

    def edf(self) -> Tensor:
        """[S, K], of each component's own curve."""
        zero = self.like.new_zeros(self.starts, 1)
        return torch.cat(
            [
                g.predictor.edf if g.predictor else zero.expand(-1, g.n_components)
                for g in self.members
            ],
            1,
        )

    def floored(self) -> Tensor:
        """[S, K]: in how many directions each variance lies at its floor."""
        return self._of_covariances(lambda covariance: covariance.floored(), 0.0)

    def smallest_variances(self) -> Tensor:
        """[S, K], as a share of the cells' own; 1 where a covariance does not say."""
        return self._of_covariances(lambda covariance: covariance.smallest(), 1.0)

    def _of_covariances(
        self, read: Callable[[Covariance], Tensor | None], default: float
    ) -> Tensor:
        pieces = []
        for group in self.members:
            covariance = group.collapsible()
            found = None if covariance is None else read(covariance)
            found = self.like.new_full((self.starts, 1), default) if found is None else found
            pieces.append(found.expand(-1, group.n_components))
        return pieces[0] if len(pieces) == 1 else torch.cat([p.double() for p in pieces], 1)

    def n_parameters(self, n_units: int) -> float:
        """Facts of the data that several groups use, such as the units' levels, count once."""
        own = sum(group.n_parameters() for group in self.members)
        common = max(group.n_data_parameters(n_units) for group in self.members)
        return own + common + self.mixing.n_parameters()

    def keep(self, order: np.ndarray) -> None:
        """Keep these components, in this order, which must leave each within its group."""
        logits, begin, members = self.mixing.logits[:, :, order.tolist()], 0, []
        for group in self.members:
            own = [k - begin for k in order.tolist() if 0 <= k - begin < group.n_components]
            begin += group.n_components
            if own:
                for slot in group.slots():
                    slot.set(slot.get() if slot.tied else slot.get()[:, own])
                group.n_components = len(own)
                members.append(group)
        self.members, self.groups = members, nn.ModuleList(members)
        self.mixing.reset(members, self.starts, self.like)
        self.mixing.put("logits", logits)

    def settle(self) -> None:
        """After training: ordinary parameters again, and no scratch."""
        for slot in self.slots():
            value = slot.get().detach().clone(memory_format=torch.contiguous_format)
            slot.set(nn.Parameter(value) if slot.trainable else value)
            if slot.name.startswith("curvature_"):
                del slot.layer._buffers[slot.name], slot.layer._slots[slot.name]

    def adopt(self, other: Parts, starts: int = 1) -> None:
        """Take the parameters of a one-start model of the same form, for each of `starts`."""
        state = other.state_dict()
        for name, module in self.named_modules():
            for slot in module._slots.values() if isinstance(module, Layer) else ():
                value = state.get(f"{name}.{slot.name}", slot.get()[:1]).detach().to(self.like)
                slot.set(value.expand(starts, *value.shape[1:]).clone())
