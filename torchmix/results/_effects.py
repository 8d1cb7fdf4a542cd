"""Each unit's predicted random effects."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from .._core.errors import TorchmixError
from ..data._table import SERIES, Table
from ..design._blocks import Block
from ..mixture._density import MixtureDensity
from ..mixture._new_data import in_model_time
from ._units import posterior_blocks


def has_effects(density: MixtureDensity) -> bool:
    return any(part.effects for _, part in density.parts())


@torch.no_grad()
def random_effects(density: MixtureDensity, table: Table) -> pd.DataFrame:
    """Each unit's effects under its most probable component, one row for each effect."""
    if not has_effects(density):
        raise TorchmixError(
            "The model has no random effects. Add them with random=tm.RandomEffects(...)."
        )
    table = in_model_time(density, table)
    pieces = []
    for block, posterior in posterior_blocks(density, table, unobserved=False):
        labels = posterior.argmax(0).cpu().numpy()
        units = block.unit_positions()
        first = 0
        for group in density.groups:
            rows = np.flatnonzero((labels >= first) & (labels < first + group.n_components))
            if group.effects:
                predicted = group.predicted_effects(block)
                for effects, (values, _) in zip(group.effects, predicted, strict=True):
                    chosen = values[0].cpu().numpy()[labels[rows] - first, rows]
                    names = np.full((len(block), chosen.shape[1]), "", dtype=object)
                    if effects.level == "replicate":
                        numbers = effects.replicate_of(block)[0]
                        names = _replicate_names(table, block, numbers, names.shape)
                    unit, copy, term = np.indices(chosen.shape).reshape(3, -1)
                    piece = {
                        "unit": units[rows][unit],
                        "component": labels[rows][unit],
                        "level": effects.level,
                        "replicate": names[rows][unit, copy],
                        "name": np.array(effects.basis.names(), dtype=object)[term],
                        "estimate": chosen.ravel(),
                    }
                    pieces.append(pd.DataFrame(piece).dropna(subset="replicate"))
            first += group.n_components
    found = pd.concat(pieces).sort_values("unit", kind="stable", ignore_index=True)
    return found.assign(unit=table.units.index.take(found["unit"].to_numpy()))


def _replicate_names(
    table: Table, block: Block, numbers: torch.Tensor, shape: tuple[int, ...]
) -> np.ndarray:
    source = block.source()
    names = np.full(shape, None, dtype=object)
    unit, column = np.nonzero((source >= 0) & (block.mask.cpu().numpy() > 0))
    copy = numbers.expand(len(block), -1).cpu().numpy()[unit, column]
    names[unit, copy] = table.column(SERIES)[source[unit, column] % len(table.rows)]
    return names
