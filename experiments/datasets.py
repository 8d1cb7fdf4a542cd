"""The real data sets, which lie in the folder `data` of $TORCHMIX_DATA. See docs/studies.md."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import pandas as pd

import torchmix as tm


def locate(name: str) -> Path:
    root = Path(os.environ.get("TORCHMIX_DATA", Path(__file__).parents[2] / "shared"))
    path = root / "data" / name
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing. docs/studies.md says where it comes from.")
    return path


def read(
    file: str,
    samples: str | None = None,
    standardize: bool = False,
    complete: bool = False,
    **options: Any,
) -> tm.Profiles:
    """`complete` keeps the units with no missing value. Other options are those of `tm.read`."""
    data = tm.read(locate(file), samples=None if samples is None else locate(samples), **options)
    data = data[~data.values.isnan().any(1)] if complete else data
    return data.standardize() if standardize else data


def paquid() -> tm.Profiles:
    """The verbal fluency score against decades since age 65."""
    frame = pd.read_csv(locate("paquid.csv"))
    return tm.Profiles.from_long(
        frame.assign(t=(frame["age"] - 65) / 10), unit="ID", time="t", value="IST"
    )
