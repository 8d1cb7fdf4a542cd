"""GMT files: a line for each gene set, with its name, a description and its genes, between tabs."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from .._core.errors import TorchmixError
from ._cells import label
from ._decode import as_utf8, read_bytes

# A whole cell in quotes, as R and spreadsheets write them.
_QUOTED = re.compile(r'(?<![^\t])"((?:[^"]|"")*)"(?![^\t])')


class GeneSets(NamedTuple):
    names: list[str]
    descriptions: list[str]
    members: list[list[str]]


def gene_sets_from(given: Any) -> GeneSets:
    """From a path, or a dict from each name to its genes."""
    if isinstance(given, GeneSets):
        return given
    if isinstance(given, (str, os.PathLike)):
        return _read(Path(given))
    lists = isinstance(given, Mapping) and all(map(_is_list, given.values()))
    if not (lists and given):
        raise TorchmixError("Gene sets are a GMT file, or a dict from each name to a list of ids.")
    members = [[label(gene) for gene in genes] for genes in given.values()]
    return GeneSets([str(name) for name in given], [""] * len(given), members)


def _is_list(genes: Any) -> bool:
    return isinstance(genes, Iterable) and not isinstance(genes, str)


def _unquoted(cell: re.Match[str]) -> str:
    return cell[1].replace('""', '"').replace("\t", " ")


def _read(path: Path) -> GeneSets:
    text = as_utf8(read_bytes(path), None, path.name)[0].decode()
    sets = GeneSets([], [], [])
    lines: dict[str, int] = {}
    for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        if not line.strip():
            continue
        cells = _QUOTED.sub(_unquoted, line) if '"' in line else line
        name, description, rest = (*cells.split("\t", 2), "", "")[:3]
        name = name.strip()
        genes = rest.split("\t")
        if not (rest.isascii() and " " not in rest and "" not in genes):
            genes = [gene for gene in map(str.strip, genes) if gene]
        if not (name and genes) or (len(genes) == 1 and len(re.split("[ ,;]+", genes[0])) > 2):
            raise TorchmixError(
                f"Line {number} of {path.name} is no gene set: {line[:40]!r}. Each needs a name, a "
                "description (which may be empty) and at least one gene, separated by tabs."
            )
        if lines.setdefault(name, number) != number:
            raise TorchmixError(
                f"Lines {lines[name]} and {number} of {path.name} both name the set {name[:60]!r}. "
                "Rename or remove one."
            )
        sets.names.append(name)
        sets.descriptions.append(description.strip())
        sets.members.append(genes)
    if not sets.names:
        raise TorchmixError(f"{path.name} holds no gene set.")
    return sets
