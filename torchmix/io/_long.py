"""A long file, which has a row for each value."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ._cells import as_annotation, as_ids, as_numbers
from ._columns import check_roles
from ._sources import Source


def long_frame(
    source: Source, unit: Any, value: str, time: Any, replicate: str | None
) -> pd.DataFrame:
    """The named columns, with their cells read as ids, values or covariates."""
    frame = source.frame.loc[:, source.frame.columns != ""].copy()
    check_roles(list(frame.columns), unit=unit, value=value, time=time, replicate=replicate)
    for name in frame.columns:
        if name in (unit, replicate):
            codes, distinct = pd.factorize(frame[name], use_na_sentinel=False)
            ids = pd.Series(as_ids(pd.Series(distinct)))
            frame[name] = ids.where(ids != "").to_numpy()[codes]
        elif name != value:
            frame[name] = as_annotation(frame[name], source.decimal)
    frame[value] = value_column(frame, unit, value, source.decimal)
    return frame


def value_column(frame: pd.DataFrame, unit: str, value: str, decimal: str = ".") -> np.ndarray:
    """The values as numbers. An error names the row and its unit."""
    return as_numbers(frame[value], lambda i: f"{i + 1} ({unit} {frame[unit].iloc[i]})", decimal)
