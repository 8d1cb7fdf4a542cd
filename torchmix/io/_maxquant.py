"""MaxQuant's tables, with several quantities for each sample and zeros for the undetected."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from .._core.errors import TorchmixError, listing, plural
from ._source import Source

# In order of preference.
_QUANTITIES = (
    "LFQ intensity",
    "Reporter intensity corrected",
    "Reporter intensity",
    "Intensity",
    "iBAQ",
)
_IDS = ("Protein IDs", "Majority protein IDs")
_FLAGS = ("Reverse", "Potential contaminant", "Contaminant", "Only identified by site")


def _pattern(words: str) -> str:
    """R writes a point for each space, and tidied names are in lower case."""
    return "(?i)^" + words.replace(" ", "[ ._]")


def _samples(quantity: str) -> str:
    return _pattern(f"{quantity} (?!peptides$|count |[LMH]$).")


def _named(headers: list[str], names: tuple[str, ...]) -> list[str]:
    return [h for name in names for h in headers if re.fullmatch(_pattern(name), h)]


def as_maxquant(source: Source) -> Source:
    """A MaxQuant table without its decoys and contaminants. Any other table is left as it is."""
    headers = [str(name) for name in source.frame.columns]
    found = [q for q in _QUANTITIES if any(re.search(_samples(q), h) for h in headers)]
    ids = _named(headers, _IDS)
    flags = _named(headers, _FLAGS)
    if not found or not (ids or flags or found[0] == _QUANTITIES[0]):
        return source
    id_column = headers.index(ids[0]) if ids else source.id_column
    frame = source.frame
    unwanted = frame.iloc[:, id_column].astype(str).str.match("REV__|CON__")
    unwanted |= frame[flags].isin(["+"]).any(axis=1)
    if unwanted.all():
        raise TorchmixError("Every row of the MaxQuant table is a reverse hit or a contaminant.")
    if unwanted.any():
        source.notes.append(
            f"Left out {plural(int(unwanted.sum()), 'row')} that MaxQuant marks as reverse, "
            "contaminant or only identified by site."
        )
    return replace(
        source,
        frame=frame[~unwanted].reset_index(drop=True),
        layout=f"MaxQuant table, {source.layout}",
        id_column=id_column,
        row_numbers=None,
        quantities={quantity: _samples(quantity) for quantity in found},
    )


def preferred_quantity(source: Source) -> str:
    """The pattern of the columns to read if the user picks none."""
    first, *others = source.quantities
    if others:
        source.notes.append(f"Read the columns {first!r}, and not {listing(others)} (columns=).")
    return source.quantities[first]


def blank_undetected(source: Source, headers: list[str], matrix: np.ndarray) -> None:
    """Make the zeros among the intensities of `matrix` missing."""
    patterns = source.quantities.values()
    intensities = np.array([any(re.search(p, header) for p in patterns) for header in headers])
    if intensities.any() and (zeros := (matrix == 0) & intensities).any():
        matrix[zeros] = np.nan
        source.notes.append(
            f"MaxQuant writes 0 for not detected, so {plural(int(zeros.sum()), 'zero')} "
            f"({zeros.mean():.0%} of the values) were read as missing."
        )
