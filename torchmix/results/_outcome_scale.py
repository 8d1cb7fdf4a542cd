"""How the outcome relates to the model's scale: category probabilities, and the transform."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from ..components._group import Group
from ..families._ordinal import Ordinal
from ..inference._indexing import Indexing
from ..inference._natural import normal_quantile
from ..inference._uncertainty import Uncertainty
from ..mixture._density import MixtureDensity
from ..mixture._encoding import curve_block
from ._curves import rows_of_curves

_POINTS = 101


def _numbered(density: MixtureDensity) -> list[tuple[int, Group]]:
    """Each group with the number of its first component."""
    return list(zip(np.cumsum([0, *density.sizes]).tolist(), density.groups, strict=False))


def has_categories(density: MixtureDensity) -> bool:
    return any(isinstance(part, Ordinal) for _, part in density.parts())


def has_transform(density: MixtureDensity) -> bool:
    return any(part.transform is not None for _, part in density.parts())


@torch.no_grad()
def category_probabilities(
    density: MixtureDensity, times: Any, at: Mapping[str, Any] | None
) -> pd.DataFrame:
    if not has_categories(density):
        raise TorchmixError("The model has no categories. They belong to tm.Ordinal.")
    rows, frame = rows_of_curves(density, times, at)
    rows = rows.drop(columns=["component", "category", "probability"], errors="ignore")
    block = curve_block(density, frame)
    pieces = []
    for first, group in _numbered(density):
        if isinstance(group, Ordinal):
            components = pd.DataFrame({"component": first + np.arange(group.n_components)})
            categories = pd.DataFrame({"category": group.frozen.labels})
            chances = group.probabilities(group.predictor(block)).flatten().cpu().numpy()
            table = components.merge(rows, how="cross").merge(categories, how="cross")
            pieces.append(table.assign(probability=chances))
    return pd.concat(pieces, ignore_index=True)


def transform_band(
    density: MixtureDensity, uncertainty: Uncertainty | None, level: float = 0.95
) -> pd.DataFrame:
    """h over the range of the data, on the scale of the coefficients, with pointwise limits."""
    if not has_transform(density):
        raise TorchmixError("The model has no transform. Add one with transform=.")
    groups = [(first, group) for first, group in _numbered(density) if group.transform is not None]
    table = pd.concat(
        [_band(density, group, uncertainty).assign(first_component=k) for k, group in groups],
        ignore_index=True,
    )
    reach = normal_quantile(level) * table["std_error"]
    return table.assign(lower=table["transformed"] - reach, upper=table["transformed"] + reach)


def _band(density: MixtureDensity, group: Group, uncertainty: Uncertainty | None) -> pd.DataFrame:
    transform = group.transform
    assert transform is not None
    scaling = density.frozen.scaling
    even = np.linspace(transform.frozen.low, transform.frozen.high, _POINTS)
    values = np.union1d(even, transform.frozen.reference[::4])
    features = transform.features(density.like.new_tensor(values))

    def heights() -> Tensor:
        return transform.at(features)[0] * scaling.scale + scaling.center

    errors = np.full(len(values), np.nan)
    if uncertainty is not None:
        errors = uncertainty.errors(Indexing(density).jacobian(transform, 1, heights)[0])
    transformed = heights()[0, 0].detach().cpu().numpy()
    return pd.DataFrame({"value": values, "transformed": transformed, "std_error": errors})
