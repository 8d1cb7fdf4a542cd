"""The map from the user's values to the inner ones, (value - center) / scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data._table import POINT
from ._layout import Layout


@dataclass(frozen=True)
class Scaling:
    """One centre and scale, or one for each point (time or sample) of the data.

    Points have their own only as far as the model is the same in any units of a column.
    """

    center: float = 0.0
    scale: float = 1.0
    points: list[Any] | None = None
    centers: np.ndarray | None = None
    scales: np.ndarray | None = None

    @property
    def by_point(self) -> bool:
        return self.points is not None

    def of_rows(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the scale for each row."""
        if self.points is None or self.centers is None or self.scales is None:
            return np.full(len(frame), self.center), np.full(len(frame), self.scale)
        point = pd.Index(self.points).get_indexer(pd.Index(frame[POINT]))
        # An unknown point has position -1, and so gets the overall centre and scale.
        centers = np.append(self.centers, self.center)
        scales = np.append(self.scales, self.scale)
        return centers[point], scales[point]

    def log_jacobian(self, layout: Layout, weights: np.ndarray | None = None) -> float:
        """The weighted sum of `Block.log_jacobian` over all units."""
        if not self.by_point:
            count = layout.n_values if weights is None else weights @ layout.counts
            return float(count * np.log(self.scale))
        return float(layout.weighted_counts(weights) @ np.log(self.of_rows(layout.frame)[1]))
