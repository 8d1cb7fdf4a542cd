"""Transforms of the values. Those that a prediction must repeat are recorded as steps."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError, number, plural, whole_number
from ._outcomes import outcome_names, outcome_table
from ._table import POINT, Table, index_like


def _unit_sums(table: Table, values: Tensor) -> Tensor:
    """The sum over each unit's observed values, repeated for each of its values."""
    if table.wide:
        return values.nansum(1, keepdim=True)
    unit = index_like(table.unit_of_row(), values)
    return values.new_zeros(len(table)).index_add(0, unit, values.nan_to_num())[unit]


def _per_unit(table: Table, values: Tensor) -> Tensor:
    if table.offsets is None:
        return values[:, 0]
    return values[index_like(table.offsets[:-1], values)]


def _moments(table: Table) -> tuple[Tensor, Tensor, Tensor]:
    values = table.values.double()
    count = _unit_sums(table, (~values.isnan()).double())
    mean = _unit_sums(table, values) / count
    return count, mean, (_unit_sums(table, (values - mean) ** 2) / (count - 1)).sqrt()


def standardize(table: Table) -> Table:
    count, mean, deviation = _moments(table)
    constant = (count > 1) & (deviation <= 1e-14 * mean.abs())
    values = (table.values - mean) / deviation.where(~constant, torch.inf)
    steps = (*table.steps, {"step": "standardize"})
    result = replace(table, values=values.to(table.values.dtype), steps=steps, mapped=False)
    if flat := int(_per_unit(table, constant).sum()):
        result = result.noted(f"Standardising set {plural(flat, 'constant unit')} to zero.")
    if single := int(_per_unit(table, count == 1).sum()):
        result = result.noted(
            f"{plural(single, 'unit')} with a single value cannot be standardised; the value was "
            "set to missing."
        )
    return result


def restandardized(table: Table) -> Table:
    """Bring values that were drawn or resampled under the constraint that the data had.

    Standardised units have mean 0 and variance 1 exactly, and draws from a model of them do not.
    """
    names = [step["step"] for step in table.steps]
    if "standardize" not in names:
        return table
    logs = table.steps[len(names) - names[::-1].index("standardize") :]
    values = table.values
    for step in reversed(logs):
        values = step["base"] ** values - step["pseudocount"]
    values = standardize(replace(table, values=values)).values
    for step in logs:
        values = (values + step["pseudocount"]).log() / math.log(step["base"])
    return replace(table, values=values)


def log_transform(table: Table, base: float, pseudocount: float) -> Table:
    base = number("base", base, 1)
    pseudocount = number("pseudocount", pseudocount, closed=True)
    for where, chunk in table.chunks():
        if (bad := chunk + pseudocount <= 0).any():
            place, value = table.first(where, bad)
            raise TorchmixError(
                f"Cannot take the log of {value:g} + {pseudocount:g} in {place}. Raise the "
                "pseudocount, or leave the log out if the values are logs already."
            )
    values = (table.values + pseudocount).log() / math.log(base)
    step = {"step": "log", "base": base, "pseudocount": pseudocount}
    return replace(table, values=values, steps=(*table.steps, step), mapped=False)


def omit(table: Table, points: list[Any]) -> Table:
    """With the values at these times (and conditions), or of these samples, missing."""
    flags = torch.tensor(pd.Index(table.column(POINT)).isin(points), device=table.values.device)
    values = table.values.masked_fill(flags, torch.nan)
    steps = (*table.steps, {"step": "omit", "points": points})
    return replace(table, values=values, steps=steps, mapped=False)


def _deviations(table: Table) -> np.ndarray:
    return _per_unit(table, _moments(table)[2]).nan_to_num(-1.0).detach().cpu().numpy()


def most_variable(table: Table, count: int) -> Table:
    """Several outcomes count by the sum of a unit's ranks."""
    count = whole_number("The number of units to keep", count)
    if count >= len(table):
        return table
    deviations = {name: _deviations(outcome_table(table, name)) for name in outcome_names(table)}
    ranks = pd.DataFrame(deviations).rank().sum(axis=1).to_numpy()
    kept = np.sort(np.argsort(-ranks, kind="stable")[:count])
    table = replace(table, source={**table.source, "filtered": True})
    return table.take(kept).noted(f"Kept the {count:,} most variable of {len(table):,} units.")


def repeat_steps(table: Table, steps: list[dict[str, Any]]) -> Table:
    """Bring the values of new data to the state in which a model saw its own."""
    if list(table.steps) != steps[: len(table.steps)]:
        done, wanted = ([s["step"] for s in each] or "nothing" for each in (table.steps, steps))
        raise TorchmixError(
            f"The model's data were preprocessed by {wanted}, and these by {done}. Pass the raw "
            "data, or preprocess=False to use them as they are."
        )
    for step in steps[len(table.steps) :]:
        if step["step"] == "log":
            table = log_transform(table, step["base"], step["pseudocount"])
        elif step["step"] == "omit":
            table = omit(table, step["points"])
        else:
            table = standardize(table)
    return table
