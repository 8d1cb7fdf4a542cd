"""The ordered categories of an outcome."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from .._core.errors import TorchmixError, listing, warn
from .._core.facts import Facts
from ..data._table import Table
from ..io._cells import label
from ._summary import DataSummary

MOST_CATEGORIES = 64


class Categories(Facts):
    values: np.ndarray  # in rising order
    shares: np.ndarray  # of the data
    labels: list[str]


def find_categories(summary: DataSummary) -> Categories:
    """Those that occur. It warns of the empty ones between them, and of declared ones."""
    counts = pd.Series(dtype=float)
    for _, chunk in summary.layout.chunks():
        counts = counts.add(pd.Series(chunk.ravel()).value_counts(), fill_value=0)
        if len(counts) > MOST_CATEGORIES:
            break
    counts = pd.concat(summary.collective.gather(counts)).groupby(level=0).sum()
    values = counts.index.to_numpy(float)
    if len(values) > MOST_CATEGORIES:
        raise TorchmixError(
            f"The outcome has more than {MOST_CATEGORIES} distinct values, too many for ordered "
            "categories. Use Censored, or Gaussian with a transform."
            + " Standardising destroys categories."
            * bool(summary.table.steps)
        )
    if len(values) == 1:
        raise TorchmixError(f"All values are equal to {values[0]:g}: there is nothing to cluster.")
    levels = _levels(summary.table)
    if empty := _empty(values, levels):
        warn(
            f"No value falls in category {listing(empty)}, which therefore has no threshold and a "
            "probability of zero. Merge it with a neighbour if new data may hold it."
        )
    return Categories(
        values=values,
        shares=(counts / counts.sum()).to_numpy(),
        labels=[_name(value, levels) for value in values],
    )


def refuse_unseen(categories: Categories, table: Table) -> None:
    for where, chunk in table.chunks():
        known = torch.isin(chunk, chunk.new_tensor(categories.values))
        if (bad := ~(known | chunk.isnan())).any():
            place, value = table.first(where, bad)
            raise TorchmixError(
                f"{place} holds the category {_name(value, _levels(table))!r}, and the model was "
                f"fitted with {listing(categories.labels, 12)}. Merge it with a neighbour, or fit "
                "data that hold it."
            )


def _levels(table: Table) -> list[str]:
    """The names of the values 0, 1, ..., if the outcome was text that has not been changed."""
    return [] if table.steps else list(table.source.get("levels") or [])


def _name(value: float, levels: list[str]) -> str:
    return str(levels[int(value)]) if value in range(len(levels)) else label(value)


def _empty(values: np.ndarray, levels: list[str]) -> list[str]:
    step = np.diff(values).min()
    if levels:
        expected = np.arange(len(levels), dtype=float)
    elif (values % step).any() or (values % 1).any() or np.ptp(values) > 1000 * step:
        return []
    else:
        expected = np.arange(values[0], values[-1], step)
    return [_name(value, levels) for value in np.setdiff1d(expected, values)]
