"""File formats. Each becomes a `Source`: cells, and what the format says about them."""

from __future__ import annotations

import importlib
import io
import re
import zipfile
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing
from .._core.files import PathLike
from ._cells import as_annotation, is_number
from ._decode import as_utf8, check_size, first_bytes, is_compressed, read_bytes
from ._delimited import SEPARATORS, Delimited

_STANFORD_ROWS = ("AID", "EWEIGHT", "EORDER")
_STANFORD_COLUMNS = ("GID", "UID", "YORF", "CLID", "NAME", "GWEIGHT", "GORDER")
_FEATURE_COUNTS = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]
_FORMATS = {
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"PAR1": "parquet",
    b"\x89HDF": "anndata",
}


class NoSuchSheet(TorchmixError):
    """The workbook lacks the sheet that was asked for."""


@dataclass(frozen=True)
class Options:
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    text_columns: Collection[str] = ()  # ids, which must stay as they are written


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


def format_of(path: Path) -> str:
    """One of "text", "excel", "parquet" and "anndata"."""
    if not path.exists():
        raise FileNotFoundError(f"The file {path} does not exist.")
    if path.is_dir():
        raise TorchmixError(f"{path} is a folder. Give the path of a file.")
    return _FORMATS.get(first_bytes(path)[:4], "text")


def open_source(location: PathLike, options: Options) -> Source:
    path = Path(location)
    kind = format_of(path)
    if options.sheet is not None and kind != "excel":
        raise TorchmixError(f"sheet= applies to Excel workbooks, and {path.name} is none.")
    binary = {"excel": _excel, "parquet": _parquet, "anndata": _anndata}.get(kind)
    if binary is None:
        data, encoding = as_utf8(read_bytes(path), options.encoding, path.name)
        source = _text(data, options)
        source.layout += f", {encoding}"
        if encoding == "cp1252" and options.encoding is None:
            source.notes.append("The file is not UTF-8 and was read as Windows-1252 (encoding=).")
        return source
    if options.encoding or options.separator or options.decimal:
        raise TorchmixError(f"encoding, separator and decimal apply to text, not to {path.name}.")
    try:
        return binary(path, options)
    except TorchmixError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise TorchmixError(f"Cannot read {path.name}; is it damaged? {error}") from None


def read_sheet(path: PathLike) -> pd.DataFrame:
    """A sample sheet, whose first column names the samples."""
    source = open_source(path, Options())
    frame = source.frame.copy()
    for name in frame.columns[1:]:
        frame[name] = as_annotation(frame[name], source.decimal)
    return frame


def _text(data: bytes, options: Options) -> Source:
    if data[:1] in b'!"^' and b"!series_matrix_table_begin" in data:
        return _geo(data, options)
    if re.match(rb'"?#1\.[23]"?[\s,;]*\n', data):
        return _gct(data, options)
    text = Delimited(data, options.separator, options.decimal)
    header = text.header
    layout = f"{SEPARATORS[text.separator]}-separated text"
    id_column = int(header[0] == "GID")
    annotations = None
    about = None
    stanford = "GWEIGHT" in header or id_column == 1
    margin = text.margin()
    id_column += margin
    while _describes_columns(text.peek()):
        row = text.take_row()
        if row[0].upper() == "TIME":
            timed = {name: cell for name, cell in zip(header[1:], row[1:], strict=True) if cell}
            about = pd.DataFrame({"time": timed})
            layout = "Mfuzz table"
            annotations = [name for name in header if name not in timed]
        else:
            stanford = True
    if stanford:
        layout = "Stanford CDT" if id_column else "Stanford PCL"
        annotations = [name for name in header if name.upper() in _STANFORD_COLUMNS]
    elif header[:6] == _FEATURE_COUNTS:
        layout = "featureCounts table"
    kept = {j for j, name in enumerate(header) if name in options.text_columns}
    frame = text.frame(kept or {id_column})
    if margin:
        frame = frame.iloc[:, margin:]
        id_column -= margin
    return Source(frame, layout, id_column, annotations, about, text.decimal, text.notes)


def _describes_columns(row: list[str]) -> bool:
    """AID is also a gene, whose row holds numbers and not the names of arrays."""
    name = row[0].upper()
    return name in (*_STANFORD_ROWS, "TIME") and not (name == "AID" and any(map(is_number, row)))


def _gct(data: bytes, options: Options) -> Source:
    version, counts, body = [*data.split(b"\n", 2), b""][:3]
    sizes = [int(size) for size in re.findall(rb"\d+", counts)]
    if len(sizes) < 2:
        raise TorchmixError("The second line of a GCT file must count its rows and columns.")
    rows, columns, about_rows, about_columns = sizes[:4] if len(sizes) > 3 else (*sizes[:2], 1, 0)
    text = Delimited(body, options.separator, options.decimal)
    first = 1 + about_rows
    described = [text.take_row() for _ in range(about_columns)]
    about = pd.DataFrame({row[0]: row[first:] for row in described}, text.header[first:])
    frame = text.frame({0})
    if frame.shape != (rows, first + columns):
        raise TorchmixError(
            f"The GCT file declares {rows} rows and {columns} samples, and holds {len(frame)} and "
            f"{frame.shape[1] - first}. It may be cut short; otherwise correct its second line."
        )
    layout = "GCT " + re.sub(r"[^\d.]", "", version.decode())
    return Source(frame, layout, 0, text.header[1:first], about, text.decimal, text.notes)


def _geo(data: bytes, options: Options) -> Source:
    preamble, _, rest = data.partition(b"!series_matrix_table_begin")
    body, closed, _ = rest.partition(b"\n")[2].partition(b"!series_matrix_table_end")
    if not closed:
        raise TorchmixError("The GEO file has no !series_matrix_table_end: it is cut short.")
    text = Delimited(body.removesuffix(b'"'), options.separator, options.decimal)
    about: dict[str, dict[str, str]] = {}
    for line in preamble.decode().splitlines():
        key, *cells = text.split(line)
        for name, cell in zip(text.header[1:], cells, strict=False):
            if key == "!Sample_title":
                about.setdefault("title", {})[name] = cell
            elif key == "!Sample_characteristics_ch1" and cell:
                what, _, value = cell.rpartition(": ")
                about.setdefault(what.strip() or "characteristics", {})[name] = value.strip()
    sheet = pd.DataFrame(about, text.header[1:])
    return Source(text.frame({0}), "GEO series matrix", 0, [], sheet, text.decimal, text.notes)


def _library(name: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise TorchmixError(f"Reading {purpose} needs the package {name}. Install it.") from None


def _content(path: Path) -> Path | io.BytesIO:
    return io.BytesIO(read_bytes(path)) if is_compressed(path) else path


def _excel(path: Path, options: Options) -> Source:
    content = _content(path)
    if zipped := zipfile.is_zipfile(content):
        with zipfile.ZipFile(content) as archive:
            check_size(path, sum(member.file_size for member in archive.infolist()))
            if "xl/workbook.xml" not in archive.namelist():
                raise TorchmixError(f"{path.name} is a zip archive and no workbook. Unpack it.")
    _library("openpyxl" if zipped else "xlrd", "Excel files")
    with pd.ExcelFile(content) as book:
        names = [str(name) for name in book.sheet_names]
        name = names[0] if options.sheet is None else options.sheet
        if name not in names:
            raise NoSuchSheet(f"There is no sheet {name!r}. The sheets are: {listing(names)}.")
        cells = pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
    cells = cells.loc[:, (cells != "").any()]
    source = _text(cells.to_csv(sep="\t", header=False, index=False).encode(), options)
    source.layout = f"Excel sheet {name!r}"
    if options.sheet is None and len(names) > 1:
        source.notes.append(f"Read the first sheet, {name!r}, of {listing(names)} (sheet=).")
    return source


def _parquet(path: Path, options: Options) -> Source:
    content = _content(path)
    metadata = _library("pyarrow.parquet", "Parquet files").read_metadata(content)
    check_size(path, 8 * metadata.num_rows * metadata.num_columns)
    frame = pd.read_parquet(content)
    index = frame.index
    if index.name is None and index.dtype.kind == "i":
        # Joined frames count from 0 more than once.
        counted = index.equals(pd.RangeIndex(len(index))) or (index == 0).sum() > 1
        return Source(frame.rename(columns=str), "Parquet", row_numbers=None if counted else index)
    shared = [name for name in index.names if name in frame]
    copies = [n for n in shared if index.get_level_values(n).equals(pd.Index(frame[n]))]
    frame = frame.drop(columns=copies).reset_index(allow_duplicates=True)
    return Source(frame.rename(columns=str), "Parquet", indexed=True)


def _anndata(path: Path, options: Options) -> Source:
    if is_compressed(path):
        raise TorchmixError(f"{path.name} is a compressed AnnData file. Decompress it.")
    anndata = _library("anndata", "AnnData files")
    backed = anndata.read_h5ad(path, backed="r")
    size = 8 * backed.n_obs * backed.n_vars
    backed.file.close()
    check_size(path, size)
    data = anndata.read_h5ad(path)
    if data.X is None:
        raise TorchmixError(f"{path.name} has no matrix X. Copy the layer to cluster into X.")
    matrix = data.X.toarray() if hasattr(data.X, "toarray") else np.asarray(data.X)
    values = pd.DataFrame(matrix.T, columns=data.obs_names.astype(str))
    genes = data.var.reset_index(names="<id>", allow_duplicates=True)
    frame = pd.concat([genes, values], axis=1)
    return Source(frame, "AnnData", 0, [str(name) for name in data.var.columns], data.obs)
