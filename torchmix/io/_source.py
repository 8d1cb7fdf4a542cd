"""What every file format becomes: cells, and what the format says about them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import pandas as pd

from .._core.errors import TorchmixError

_PERIOD = r"(wave|visit|time|t|w|hours?|days?|weeks?|months?|years?|age)"
_WAVE = re.compile(
    rf"(?i)[\s,(]*(\b(at|in)\s+)?(\b{_PERIOD}\s*\d+\b|\b\d+\s*{_PERIOD}\b|\bbaseline\b|\d+$)\)?"
)


class NoSuchSheet(TorchmixError):
    """The workbook or R workspace lacks the table that was asked for."""


@dataclass(frozen=True)
class Options:
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    text_columns: Collection[str] = ()  # ids, which must stay as they are written
    names: list[str] | None = None  # of the columns, if the file has no header row


@dataclass
class Source:
    frame: pd.DataFrame
    layout: str
    id_column: int = 0
    annotations: list[str] | None = None  # None if the format does not say which they are
    about_samples: pd.DataFrame | None = None  # indexed by column name
    decimal: str = "."
    notes: list[str] = field(default_factory=list)
    indexed: bool = False  # the format says that the first column holds the ids
    row_numbers: pd.Index | None = None  # an unnamed index: ids, or what filtering left behind
    labels: dict[str, str] = field(default_factory=dict)  # what each column measures
    value_labels: dict[str, dict[object, str]] = field(default_factory=dict)  # of its codes
    cases: bool = False  # a statistics program wrote it, so every row is a case
    quantities: dict[str, str] = field(default_factory=dict)  # MaxQuant's, with their patterns

    def share_label(self, name: str, columns: Iterable[str]) -> None:
        """Give `name` the label that the columns have in common, apart from their waves."""
        texts = [self.labels.get(column, "") for column in columns]
        if len(set(texts)) > 1:
            texts = [_WAVE.sub("", text).strip(" ,:;-") for text in texts]
        if len(set(texts)) == 1 and texts[0]:
            self.labels[name] = texts[0]


def indexed_source(frame: pd.DataFrame, layout: str) -> Source:
    """A data frame whose index may hold the ids."""
    index = frame.index
    if index.name is None and index.dtype.kind == "i":
        # Joined frames count from 0 more than once.
        counted = index.equals(pd.RangeIndex(len(index))) or (index == 0).sum() > 1
        return Source(frame.rename(columns=str), layout, row_numbers=None if counted else index)
    shared = [name for name in index.names if name in frame]
    copies = [n for n in shared if index.get_level_values(n).equals(pd.Index(frame[n]))]
    frame = frame.drop(columns=copies).reset_index(allow_duplicates=True)
    return Source(frame.rename(columns=str), layout, indexed=True)
