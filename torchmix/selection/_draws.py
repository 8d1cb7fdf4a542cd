"""Data drawn from a model as the real ones came about."""

from __future__ import annotations

import numpy as np

from .._model import wrap
from ..data._preprocess import restandardized
from ..data._profiles import Profiles
from ..data._table import Table
from ..design._resolution import rounded_like
from ..mixture._density import MixtureDensity


def drawn_like(density: MixtureDensity, table: Table, generator: np.random.Generator) -> Table:
    """Rounded and standardised, if the data were."""
    drawn = wrap(density).sample(Profiles(table), int(generator.integers(2**62)))._table
    counts = any(group.discrete for group in density.groups)
    return restandardized(drawn if counts else rounded_like(drawn, table))
