"""The numeric columns that a user's module reads."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..data._table import TIME
from ._summary import DataSummary


class Inputs:
    """`on` is one column, several, or None for the time."""

    def __init__(self, on: str | Sequence[str] | None) -> None:
        self.on = on if on is None or isinstance(on, str) else list(on)
        self.columns = self.on if isinstance(self.on, list) else [self.on or TIME]

    def check(self, summary: DataSummary) -> None:
        for name in self.columns:
            summary.numbers(name)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        return frame[self.columns].to_numpy(float)
