"""Layers that read columns of the data."""

from __future__ import annotations

import pandas as pd

from .._core.layer import Layer
from ._blocks import Encoded
from ._layout import Layout


class Reader(Layer):
    """The model finds these among its layers, and serves each what it encoded, block by block."""

    def columns(self) -> list[str]:
        """The columns and roles of the data that the layer itself reads."""
        return []

    def check(self, layout: Layout) -> None:
        """Refuse data that the layer cannot describe, when fitting and when predicting."""

    def encode(self, frame: pd.DataFrame) -> Encoded:
        """Arrays with an entry for each row, which blocks hand back through `Block.input`."""
        return {}

    def encode_curve(self, frame: pd.DataFrame) -> Encoded:
        """As `encode`, for drawing a curve; it may fill in where `encode` would refuse."""
        return self.encode(frame)


def readers(layer: Layer) -> list[Reader]:
    return [each for each in layer.layers() if isinstance(each, Reader)]
