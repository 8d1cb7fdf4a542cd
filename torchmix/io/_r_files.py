"""R's .rds and .rda files. They are parsed, never evaluated, and only their tables are read."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing
from ._cells import as_ids
from ._decode import check_columns, check_size, read_bytes
from ._source import NoSuchSheet, Options, Source, indexed_source

_Node = Any  # an object as rdata's parser gives it
_NUMBERS = ("INT", "REAL", "LGL")
_TIME_UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}


def read_r_file(path: Path, options: Options) -> Source:
    data = read_bytes(path)
    parsed = _parse(path, data)
    reader = _Reader(options.encoding or parsed.extra.encoding)
    objects = reader.objects(parsed.object, path.name)
    tables = {name: node for name, node in objects.items() if reader.is_table(node)}
    if not tables:
        raise TorchmixError(
            f"{path.name} holds no data frame and no matrix of numbers. In R, save "
            "as.data.frame() of the measurements."
        )
    name = next(iter(tables)) if options.sheet is None else options.sheet
    if name not in tables:
        raise NoSuchSheet(f"There is no table {name!r}. The tables are: {listing(tables)}.")
    source = reader.table(tables[name])
    if options.sheet is None and len(tables) > 1:
        source.notes.append(f"Read the first table, {name!r}, of {listing(tables)} (sheet=).")
    return source


def _parse(path: Path, data: bytes) -> Any:
    """R stores 1:n in a few bytes, so such sequences count towards the size before they expand."""
    from rdata import parser

    size = len(data)

    def sequence(expand: Any) -> Any:
        def checked(state: _Node) -> Any:
            nonlocal size
            size += 8 * int(state.value[0])
            check_size(path, size)
            return expand(state)

        return checked

    compact = {
        name: sequence(expand) if name.startswith(b"compact_") else expand
        for name, expand in parser.DEFAULT_ALTREP_MAP.items()
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the file's extension
        try:
            return parser.parse_data(data, altrep_constructor_dict=compact)
        except TorchmixError:
            raise
        except Exception:  # rdata has no error of its own
            raise TorchmixError(
                f"{path.name} is damaged or cut short, or holds objects that only R can read. If R "
                "opens it, save the table alone with saveRDS()."
            ) from None


def _resolved(node: _Node) -> _Node:
    return node.referenced_object or node


def _kind(node: _Node) -> str:
    return str(node.info.type.name)


class _Reader:
    def __init__(self, encoding: str | None) -> None:
        self.encoding = encoding or "utf-8"

    def text(self, node: _Node) -> str | None:
        from rdata.conversion import convert_char

        if node.value is None or node.value.isascii():
            return None if node.value is None else str(node.value.decode())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            text = convert_char(node, default_encoding=self.encoding)
        if not isinstance(text, str):
            raise TorchmixError(f"The text {text!r:.40} is not {self.encoding}. Give encoding=.")
        return text

    def vector(self, node: _Node | None) -> np.ndarray:
        """Texts with None, or numbers with NaN, where R has NA."""
        if node is None or _kind(node) not in (*_NUMBERS, "STR"):
            return np.array([])
        if _kind(node) == "STR":
            return np.array([self.text(item) for item in node.value], dtype=object)
        if np.ma.is_masked(node.value):
            return np.ma.filled(node.value.astype(float), np.nan)
        values = np.asarray(node.value)
        # R's NA is a signalling NaN, on which arithmetic would warn.
        return np.where(np.isnan(values), np.nan, values) if values.dtype.kind == "f" else values

    def pairs(self, node: _Node | None) -> dict[str, _Node]:
        found = {}
        while node is not None and _kind(node) == "LIST":
            found[str(self.text(_resolved(node.tag).value))] = _resolved(node.value[0])
            node = node.value[1]
        return found

    def attribute(self, node: _Node, name: str) -> list[Any]:
        return list(self.vector(self.pairs(node.attributes).get(name)).tolist())

    def objects(self, node: _Node, name: str) -> dict[str, _Node]:
        """By name: the objects of a workspace, and the members of a list."""
        found: dict[str, _Node] = {}
        for own, member in (self.pairs(node) or {name: node}).items():
            if _kind(member) == "VEC" and not self.attribute(member, "class"):
                names = self.attribute(member, "names") or range(1, len(member.value) + 1)
                prefix = "" if member is node else f"{own}$"
                found.update(zip((f"{prefix}{n}" for n in names), member.value, strict=True))
            else:
                found[own] = member
        return found

    def is_table(self, node: _Node) -> bool:
        if _kind(node) == "VEC":
            return "data.frame" in self.attribute(node, "class")
        return _kind(node) in _NUMBERS and len(self.attribute(node, "dim")) == 2

    def table(self, node: _Node) -> Source:
        return self.data_frame(node) if _kind(node) == "VEC" else self.matrix(node)

    def matrix(self, node: _Node) -> Source:
        rows, columns = self.attribute(node, "dim")
        check_columns(columns)
        names = self.pairs(node.attributes).get("dimnames")
        ids, headers = map(self.vector, names.value) if names else (np.array([]), np.array([]))
        frame = pd.DataFrame(self.vector(node).reshape(columns, rows).T)
        frame.columns = pd.Index(headers if len(headers) else [f"V{j + 1}" for j in range(columns)])
        frame.index = pd.Index(ids if len(ids) else np.arange(rows) + 1, name="row")
        return indexed_source(frame, "R matrix")

    def data_frame(self, node: _Node) -> Source:
        names = [str(name) for name in self.attribute(node, "names")]
        check_columns(len(names))
        members = list(zip(names, node.value, strict=True))
        frame = pd.DataFrame({j: self.column(*member) for j, member in enumerate(members)})
        frame.columns = pd.Index(names)
        row_names = self.vector(self.pairs(node.attributes).get("row.names"))
        if row_names.dtype.kind != "f" and len(row_names):  # else NA and their number
            index = as_ids(pd.Series(row_names))
            counted = index.dtype.kind == "i" and index.equals(pd.RangeIndex(1, len(frame) + 1))
            frame.index = frame.index if counted else index
        labels = {name: self.attribute(own, "label") for name, own in members}
        codes = {name: self.value_labels(own) for name, own in members}
        return replace(
            indexed_source(frame, "R data frame"),
            labels={name: str(text[0]) for name, text in labels.items() if text and text[0]},
            value_labels={name: own for name, own in codes.items() if own},
            cases=True,
        )

    def value_labels(self, node: _Node) -> dict[object, str]:
        """As the package haven keeps them."""
        if (codes := self.pairs(node.attributes).get("labels")) is None:
            return {}
        return dict(zip(self.vector(codes).tolist(), self.attribute(codes, "names"), strict=False))

    def column(self, name: str, node: _Node) -> Any:
        classes = self.attribute(node, "class")
        nested = np.prod(self.attribute(node, "dim")[1:]) > 1
        if _kind(node) not in (*_NUMBERS, "STR") or nested:
            raise TorchmixError(
                f"Column {name!r} is a list or a matrix. In R, drop it or spread it over columns."
            )
        values = self.vector(node)
        if "factor" in classes:
            levels = pd.Index(self.attribute(node, "levels")).fillna("NA")
            codes = np.nan_to_num(values).astype(int) - 1
            return pd.Categorical.from_codes(codes, levels, ordered="ordered" in classes)
        if "integer64" in classes:  # the bits of integers, kept as doubles
            whole = np.ma.getdata(node.value).view(np.int64)
            absent = whole == np.iinfo(np.int64).min
            return pd.Series(whole, dtype=object).mask(absent) if absent.any() else whole
        if "Date" in classes or "POSIXct" in classes:
            return pd.to_datetime(values, unit="D" if "Date" in classes else "s")
        if "difftime" in classes:
            return values * pd.Timedelta(1, _TIME_UNITS[self.attribute(node, "units")[0]])
        column = pd.Series(values)
        declared = column.isin(self.attribute(node, "na_values"))
        if span := self.attribute(node, "na_range"):
            declared |= column.between(*span)
        return column.mask(declared) if declared.any() else column
