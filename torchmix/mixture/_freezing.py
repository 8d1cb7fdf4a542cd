"""Fixing a model's knots, levels and scalings from its data, or from their saved form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from .._core import limits
from .._core.collective import ALONE, Collective
from .._core.errors import TorchmixError, concerning
from .._core.facts import to_saved
from .._core.layer import Layer
from ..components._group import Group
from ..components._identifiable import refuse_unidentifiable
from ..components._noise import Noise
from ..data._table import Table
from ..data._weights import in_proportion
from ..design._dataset import Dataset
from ..design._joint import JointLayout, datasets_in, layouts_in
from ..design._layout import Layout
from ..design._scaling import Scaling
from ..design._summary import DataSummary
from ._density import MixtureDensity
from ._description import DataFacts, describe_data, describe_outcomes, describe_weights
from ._encoding import encode, layout_for
from ._margins import margin_tables, margins

FrozenTree = dict[str, Any]  # each layer's facts, by its path


def freeze(density: MixtureDensity, table: Table, collective: Collective = ALONE) -> Dataset:
    """Also creates the parameters of one start. Knots are those of the repeated units."""
    layout = first_layout(density, table, collective)
    repeated = in_proportion(table)
    several = any(collective.gather(repeated is not table))
    _learn(density, first_layout(density, repeated, collective) if several else layout, collective)
    return _ready(density, layout, collective)


def freeze_on(density: MixtureDensity, summary: DataSummary, scaling: Scaling | None) -> Dataset:
    """As `freeze`, for a plain model whose scaling may be given."""
    density.frozen = _learn_outcome(density, summary, scaling)
    density.mixing.freeze(summary.layout, summary.collective)
    return _ready(density, summary.layout, summary.collective)


def first_layout(
    density: MixtureDensity, table: Table, collective: Collective = ALONE, *, screened: bool = True
) -> Layout:
    """Of the data that the model is about to be fitted to."""
    if density.outcomes:
        tables = margin_tables(density, table)
        each = margins(density).items()
        parts = {n: first_layout(own, tables[n], collective, screened=screened) for n, own in each}
        return JointLayout.of(table, parts)
    _adapt_noise(density, _gridded(density, table, collective))
    layout = layout_for(density, table, screened=screened)
    # Processes can add per-cell statistics only if they all have the same cells.
    frames = collective.gather(layout.frame if layout.grid else None)
    if not layout.grid or all(each is not None and each.equals(layout.frame) for each in frames):
        return layout
    return layout_for(density, table, screened=screened, ragged=True)


def _learn(density: MixtureDensity, layout: Layout, collective: Collective) -> None:
    facts = {}
    for (name, margin), own in zip(margins(density).items(), layouts_in(layout), strict=True):
        with concerning(name):
            facts[name] = _learn_outcome(margin, DataSummary(own, collective))
            if name and not all(counts := collective.gather(own.n_units)):
                raise TorchmixError(f"Process {counts.index(0)} has no unit with a value.")
    density.mixing.freeze(layout, collective)
    density.frozen = describe_outcomes(layout.table, facts) if density.outcomes else facts[""]


def _learn_outcome(
    density: MixtureDensity, summary: DataSummary, scaling: Scaling | None = None
) -> DataFacts:
    """Continuous values are standardised, unless `scaling` says otherwise."""
    groups = density.groups
    counts = any(group.discrete for group in groups)
    if not counts:
        summary.scaling = scaling or _scaling(groups, summary)
    for group in groups:
        group.freeze(summary)
    gridded = _gridded(density, summary.table, summary.collective)
    return describe_data(summary, wild=not counts and summary.wild(), gridded=gridded)


def _ready(density: MixtureDensity, layout: Layout, collective: Collective) -> Dataset:
    density.frozen = replace(density.frozen, weighting=describe_weights(layout, collective))
    density.reset(1)
    size = sum(slot.get().numel() for slot in density.trainable())
    if size > limits.PARAMETERS:
        raise TorchmixError(
            f"The model has {size:,} parameters, above the limit of {limits.PARAMETERS:,}. "
            "Use fewer components or a structured covariance."
        )
    dataset = encode(density, layout)
    agree_on_completeness(dataset, collective)
    if collective.size == 1:
        verify(density, dataset)
    return dataset


def agree_on_completeness(dataset: Dataset, collective: Collective) -> None:
    """All processes must gather the same statistics."""
    for own in datasets_in(dataset):
        own.complete = all(collective.gather(own.layout.complete))
    dataset.complete = all(own.complete for own in datasets_in(dataset))


def _scaling(groups: Sequence[Group], summary: DataSummary) -> Scaling:
    if any(group.transform is not None for group in groups):
        return summary.standardizing(by_point=False)
    if all(group.scale_free for group in groups):
        return summary.standardizing(by_point=True)
    if all(group.scale_free or (group.predictor and group.predictor.pointwise) for group in groups):
        return summary.centering()
    return summary.standardizing(by_point=False)


def verify(density: MixtureDensity, dataset: Dataset) -> None:
    """Refuse a combination of layers that these data cannot tell apart."""
    for (name, margin), own in zip(margins(density).items(), datasets_in(dataset), strict=True):
        with concerning(name):
            for group in margin.groups if own.layout.n_units else ():
                refuse_unidentifiable(group, own)


def _gridded(density: MixtureDensity, table: Table, collective: Collective) -> bool:
    noisy = any(group.noise for group in density.groups)
    return noisy and all(collective.gather(table.observed().gridded()))


def _adapt_noise(density: MixtureDensity, gridded: bool) -> None:
    counts = any(group.discrete for group in density.groups)
    for group in density.groups:
        if isinstance(group, Noise):
            group.adapt(gridded, counts)


def frozen_tree(density: MixtureDensity) -> FrozenTree:
    layers = ((name, each) for name, each in density.named_modules() if isinstance(each, Layer))
    return {name: layer.frozen for name, layer in layers if layer.frozen is not None}


def saved_tree(density: MixtureDensity) -> dict[str, Any]:
    """`frozen_tree` as plain data."""
    return to_saved(frozen_tree(density))


def thaw(density: MixtureDensity, tree: FrozenTree, starts: int = 1) -> None:
    """Take over another model's facts, and create parameters that fit them."""
    for name, margin in margins(density).items():
        _adapt_noise(margin, (tree[""].outcomes[name] if name else tree[""]).gridded)
    for name, facts in tree.items():
        cast(Layer, density.get_submodule(name)).frozen = facts
    density.reset(starts)


def thaw_saved(density: MixtureDensity, saved: dict[str, Any]) -> None:
    """As `thaw`, from what `saved_tree` gave in this release or an earlier one."""
    for name, margin in margins(density).items():
        _adapt_noise(margin, (saved[""]["outcomes"][name] if name else saved[""])["gridded"])
    for name, facts in saved.items():
        if isinstance(layer := density.get_submodule(name), Layer):
            layer.thaw(facts)
    density.reset(1)
