"""Arrays and tables of a saved fit, as JSON that refers to tensors."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..io._cells import as_array


class Store:
    """Moves numeric arrays between a JSON description and the tensors beside it."""

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        self.tensors = tensors

    def put(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "fib":
            return value
        name = f"array.{len(self.tensors)}"
        self.tensors[name] = torch.from_numpy(np.array(value, order="C"))
        return {"tensor": name}

    def get(self, value: Any) -> Any:
        return self.tensors[value["tensor"]].numpy() if isinstance(value, dict) else value

    def put_index(self, index: pd.Index) -> dict[str, Any]:
        if isinstance(index, pd.RangeIndex):
            return {"name": index.name, "range": [index.start, index.stop, index.step]}
        return {"name": index.name, "values": self._put_column(index.to_series())}

    def get_index(self, saved: dict[str, Any]) -> pd.Index:
        if "range" in saved:
            return pd.RangeIndex(*saved["range"], name=saved["name"])
        return pd.Index(self._get_column(saved["values"]), name=saved["name"])

    def _put_column(self, column: pd.Series) -> Any:
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fib"
        return self.put(column.to_numpy() if plain else as_array(column))

    def _get_column(self, saved: Any) -> np.ndarray:
        return np.array(saved, dtype=object) if isinstance(saved, list) else self.get(saved)

    def put_frame(self, frame: pd.DataFrame) -> dict[str, Any]:
        columns = {str(name): self._put_column(column) for name, column in frame.items()}
        return {"index": self.put_index(frame.index), "columns": list(columns.items())}

    def get_frame(self, saved: dict[str, Any]) -> pd.DataFrame:
        return pd.DataFrame(
            {name: self._get_column(c) for name, c in saved["columns"]},
            self.get_index(saved["index"]),
        )

    def put_fields(self, instance: Any) -> dict[str, Any]:
        return {f.name: self.put(getattr(instance, f.name)) for f in fields(instance)}

    def get_fields(self, saved: dict[str, Any]) -> dict[str, Any]:
        return {name: self.get(value) for name, value in saved.items()}
