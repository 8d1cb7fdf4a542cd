"""JSON for nested values that hold arrays. Decoding builds plain data and nothing else."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import torch
from torch import Tensor


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "OUS":
            return [plain(item) for item in value.tolist()]
        return {"__array__": value.ravel().tolist(), "shape": value.shape, "kind": value.dtype.kind}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        if all(isinstance(key, str) for key in value):
            return {key: plain(item) for key, item in value.items()}
        return {"__items__": [[plain(key), plain(item)] for key, item in value.items()]}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    return value


def _restore(value: dict[str, Any]) -> Any:
    if "__array__" in value:
        dtype = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}[value["kind"]]
        return np.array(value["__array__"], dtype=dtype).reshape(value["shape"])
    if "__items__" in value:
        return dict(value["__items__"])
    return value


def dumps(value: Any) -> str:
    return json.dumps(plain(value))


def to_bytes(value: Any) -> Tensor:
    """JSON as a byte tensor, which `state_dict` and safetensors both carry."""
    return torch.from_numpy(np.frombuffer(dumps(value).encode(), dtype=np.uint8).copy())


def from_bytes(tensor: Tensor) -> Any:
    return json.loads(tensor.cpu().numpy().tobytes(), object_hook=_restore)
