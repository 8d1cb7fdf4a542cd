"""Data drawn from a model as the real ones came about."""

from __future__ import annotations

import numpy as np

from .._model import wrap
from ..data._outcomes import each_outcome, outcome_table
from ..data._preprocess import restandardized
from ..data._profiles import Profiles
from ..data._table import Table
from ..design._resolution import rounded_like
from ..mixture._density import MixtureDensity
from ..mixture._margins import Margin, measures


def drawn_like(density: MixtureDensity, table: Table, generator: np.random.Generator) -> Table:
    """Rounded and standardised, if the data were."""
    drawn = wrap(density).sample(Profiles(table), int(generator.integers(2**62)))._table

    def prepared(own: Table) -> Table:
        name = own.names.value
        model = Margin(density, name) if density.outcomes else density
        counts = any(group.discrete for group in model.groups)
        return restandardized(own if counts else rounded_like(own, outcome_table(table, name)))

    return each_outcome(drawn, prepared, measures(density) if density.outcomes else None)
