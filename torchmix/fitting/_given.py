"""Starts that the user gives: labels, probabilities or an earlier fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.collective import Collective
from .._core.errors import TorchmixError, listing
from ..design._blocks import Block
from ..design._layout import Layout
from ..em._e_step import BlockResponsibilities
from ..mixture._density import MixtureDensity
from ..training._seeding import with_noise


def aligned(init: Any, ids: pd.Index) -> np.ndarray:
    """`init` with a row for each id. Series and DataFrames are matched by id, as text."""
    if isinstance(init, Tensor):
        init = init.detach().cpu().numpy()
    if isinstance(init, dict):
        init = pd.Series(init)
    if isinstance(init, (pd.Series, pd.DataFrame)) and not init.index.equals(ids):
        keys = init.index.astype(str)
        wanted = ids.astype(str)
        positional = isinstance(init.index, pd.RangeIndex) and len(init) == len(ids)
        if not keys.is_unique:
            raise TorchmixError(f"init repeats the ids {listing(keys[keys.duplicated()])}.")
        if not wanted.isin(keys).any() and not positional:
            raise TorchmixError(
                f"init must be keyed by the data's ids, such as {listing(wanted, 3)}."
            )
        if wanted.isin(keys).all() or not positional:
            init = init.set_axis(keys).reindex(wanted)
    array = np.asarray(init)
    if array.ndim not in (1, 2) or len(array) != len(ids):
        raise TorchmixError(
            f"init has shape {array.shape}, and the data {len(ids)} units. Give a label or a row "
            "of probabilities for each unit, or an earlier Fit."
        )
    return array


def given_start(
    init: np.ndarray, density: MixtureDensity, layout: Layout, collective: Collective
) -> BlockResponsibilities:
    usable = layout.counts > 0
    if init.ndim == 1:
        # The label -1 is how an earlier fit marks a unit that it could not use.
        labelled = ~pd.isna(init) & (usable | (init != -1))
        if (unlabelled := usable & ~labelled).any():
            raise TorchmixError(
                f"init has no label for unit {listing(layout.table.units.index[unlabelled])}."
            )
        try:
            by_process = collective.gather(pd.unique(init[usable]))
            classes = sorted({value for own in by_process for value in own})
        except TypeError:
            raise TorchmixError("The labels in init must be all text or all numbers.") from None
        codes = pd.Index(classes).get_indexer(pd.Index(init))
        width = len(classes)
    else:
        matrix = _probabilities(init, usable)
        width = init.shape[1]
    total = density.n_components
    regular = total - density.mixing.n_noise
    if width not in (total, regular):
        raise TorchmixError(
            f"init has {width} classes, and the model {regular} components"
            f"{' besides noise' if regular < total else ''}. Make them agree."
        )

    def responsibilities(block: Block) -> Tensor:
        if init.ndim == 1:
            rows = np.arange(width) == codes[block.units, None]
        else:
            rows = matrix[block.units]
        given = torch.tensor(rows, dtype=density.like.dtype, device=density.like.device)
        given = given.T.contiguous()[None]
        return given if width == total else with_noise(given, density)

    return responsibilities


def _probabilities(init: np.ndarray, usable: np.ndarray) -> np.ndarray:
    try:
        matrix = np.where(usable[:, None], init.astype(float), 1.0)
    except (TypeError, ValueError):
        raise TorchmixError("The probabilities in init must be numbers.") from None
    totals = matrix.sum(1, keepdims=True)
    if not (np.isfinite(matrix).all() and (matrix >= 0).all() and (totals > 0).all()):
        raise TorchmixError(
            "The probabilities in init must be finite, not negative, and not all zero in a row."
        )
    return matrix / totals
