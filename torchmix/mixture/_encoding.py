"""A table as one model reads it: laid out, encoded by its layers, and cut into blocks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing
from .._core.layer import Layer
from ..data._outcomes import outcome_names
from ..data._table import Table
from ..data._weights import FREQUENCY, SAMPLING, raw_weights, weight_kind
from ..design._blocks import WEIGHT, Block, Encoded, Setting
from ..design._dataset import Dataset
from ..design._joint import JointDataset, JointLayout
from ..design._layout import Layout, Needs, arrange
from ..design._reader import Reader, readers
from ..solvers._scratch import prefers_grid, scratch_width
from ._density import MixtureDensity
from ._margins import margin_tables, margins
from ._uninformative import uninformative, without


def needs(density: MixtureDensity) -> Needs:
    return Needs(
        [name for reader in readers(density) for name in reader.columns()],
        density.mixing.columns(),
        lambda cells, units: all(prefers_grid(group, cells, units) for group in density.groups),
    )


def layout_for(
    density: MixtureDensity,
    table: Table,
    *,
    unobserved: bool = False,
    ragged: bool = False,
    screened: bool | None = None,
) -> Layout:
    """`unobserved` is as in `arrange`.

    If `screened`, units that say nothing do not count. The default is as the model was fitted.
    """
    if density.outcomes:
        tables = margin_tables(density, table)
        parts = {n: layout_for(own, tables[n]) for n, own in margins(density).items()}
        return JointLayout.of(table, parts)
    if len(names := outcome_names(table)) > 1:
        raise TorchmixError(
            f"The data have the outcomes {listing(names)}, and the model describes one. Give each "
            "its group in a tm.Joint({...}), or read one of them."
        )
    if screened is None:
        screened = density.frozen is None or density.frozen.screened
    wanted = needs(density)
    if ragged:
        wanted = replace(wanted, prefers_grid=lambda cells, units: False)
    layout = arrange(table, wanted, unobserved=unobserved)
    for reader in readers(density):
        reader.check(layout)
    steps = table.steps or (density.frozen.steps if density.frozen else ())
    found = uninformative(layout, density.groups, steps) if screened else None
    return layout if found is None else without(layout, wanted, found, unobserved=unobserved)


def encode(density: MixtureDensity, layout: Layout) -> Dataset:
    by_unit = _keyed(density.mixing, density.mixing.encode(layout.unit_frame))
    if (weights := unit_weights(density, layout.table)) is not None:
        by_unit[WEIGHT] = weights
    if isinstance(layout, JointLayout):
        parts = {
            name: _encode(own, layout.parts[name], {}) for name, own in margins(density).items()
        }
        return JointDataset(layout, parts, by_unit, density.like)
    return _encode(density, layout, by_unit)


def unit_weights(density: MixtureDensity, table: Table) -> np.ndarray | None:
    """Sampling weights are divided by the mean of those that the model was fitted with."""
    weights = raw_weights(table)
    if weights is None or weight_kind(table) == FREQUENCY:
        return weights
    fitted = density.frozen.weighting
    return weights / (fitted.mean if fitted and fitted.kind == SAMPLING else weights.mean() or 1)


def _encode(density: MixtureDensity, layout: Layout, by_unit: Encoded) -> Dataset:
    by_row: Encoded = {}
    for reader in readers(density) if len(layout.frame) else []:
        by_row |= _keyed(reader, reader.encode(layout.frame))
    return Dataset(layout, by_row, by_unit, density.frozen.scaling, density.like)


def dataset_for(density: MixtureDensity, table: Table, *, unobserved: bool = False) -> Dataset:
    require_frozen(density)
    return encode(density, layout_for(density, table, unobserved=unobserved))


def require_frozen(density: MixtureDensity) -> None:
    if density.frozen is None:
        raise TorchmixError(
            "The model has no parameters yet. Call model.initialize(data), or use fit.model."
        )


def curve_readers(density: MixtureDensity) -> list[Reader]:
    return [reader for group in density.groups for reader in group.curve_readers()]


def curve_block(density: MixtureDensity, frame: pd.DataFrame) -> Block:
    """One unit without values, whose rows are those of `frame`; enough for the curves."""
    encoded: Encoded = {}
    for reader in curve_readers(density):
        encoded |= _keyed(reader, reader.encode_curve(frame))
    inputs = {key: density.like.new_tensor(array)[None] for key, array in encoded.items()}
    no_dataset = cast(Setting, None)
    return Block(no_dataset, slice(0, 1), density.like.new_zeros(1, len(frame)), inputs)


def blocks_for(
    density: MixtureDensity, dataset: Dataset, factor: int = 1, dense: bool = False
) -> Iterator[Block]:
    """Sized for `factor` times the definitions; `dense` allows an m × m matrix for each unit."""

    def width(length: int) -> int:
        widths = (
            group.n_components * (scratch_width(group, length, dataset) + dense * length**2)
            for group in density.groups
        )
        return factor * density.starts * sum(widths)

    return dataset.blocks(width)


def _keyed(layer: Layer, encoded: Encoded) -> Encoded:
    return {f"{layer.key}.{name}": array for name, array in encoded.items()}
