"""Telling a file's format from its contents, and the formats that need no file of their own."""

from __future__ import annotations

import importlib
import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing
from .._core.files import PathLike
from ._cells import as_annotation, is_number
from ._decode import as_utf8, check_size, first_bytes, is_compressed, read_bytes
from ._delimited import SEPARATORS, Delimited
from ._geo import series_matrix, soft_data_set
from ._headerless import refuse_missing_header
from ._levels import with_value_labels
from ._r_files import read_r_file
from ._source import NoSuchSheet, Options, Source, indexed_source
from ._statistics_files import read_statistics_file

_STANFORD_ROWS = ("AID", "EWEIGHT", "EORDER")
_STANFORD_COLUMNS = ("GID", "UID", "YORF", "CLID", "NAME", "GWEIGHT", "GORDER")
_FEATURE_COUNTS = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]


@dataclass(frozen=True)
class Format:
    name: str
    start: bytes  # a pattern for the first bytes
    read: Callable[[Path, Options], Source]
    options: tuple[str, ...] = ()  # those of FILE_OPTIONS that apply


# What each option applies to, for the message that refuses it.
FILE_OPTIONS = {
    "sheet": "sheet= applies to Excel workbooks and R files, and {} is none.",
    "encoding": "encoding, separator and decimal apply to text, not to {}.",
    "separator": "separator and decimal apply to text, not to {}.",
    "decimal": "separator and decimal apply to text, not to {}.",
    "names": "names= applies to text and Excel files, and {} names its own columns.",
}


def format_of(path: Path) -> Format:
    if not path.exists():
        raise FileNotFoundError(f"The file {path} does not exist.")
    if path.is_dir():
        raise TorchmixError(f"{path} is a folder. Give the path of a file.")
    start = first_bytes(path)
    return next(each for each in _FORMATS if re.match(each.start, start))


def open_source(location: PathLike, options: Options) -> Source:
    path = Path(location)
    kind = format_of(path)
    for name, refusal in FILE_OPTIONS.items():
        if getattr(options, name) and name not in kind.options:
            raise TorchmixError(refusal.format(path.name))
    if kind.read is _text_file:
        return _text_file(path, options)
    try:
        source = kind.read(path, options)
    except TorchmixError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        cause = " ".join(str(error).split())[:200]
        raise TorchmixError(
            f"Cannot read {path.name} as {kind.name}; is it damaged or cut short? {cause}".strip()
        ) from None
    if source.frame.empty:
        raise TorchmixError(f"The table in {path.name} is empty, or the file is cut short.")
    return source


def read_sheet(path: PathLike) -> pd.DataFrame:
    """A sample sheet, whose first column names the samples."""
    source = open_source(path, Options())
    frame = source.frame.copy()
    for name in frame.columns[1:]:
        column = with_value_labels(frame[name], source.value_labels.get(name))
        frame[name] = as_annotation(column, source.decimal)
    return frame


def _text_file(path: Path, options: Options) -> Source:
    data, encoding = as_utf8(read_bytes(path), options.encoding, path.name)
    if fenced := re.fullmatch(rb"(?s)\s*```\w*\n(.*\n)```\s*", data):  # pasted from Markdown
        data = fenced[1]
    source = _text(data, options)
    source.layout += f", {encoding}"
    if encoding == "cp1252" and options.encoding is None:
        source.notes.append("The file is not UTF-8 and was read as Windows-1252 (encoding=).")
    return source


def _described_table(data: bytes) -> Callable[[bytes, Options], Source] | None:
    """The reader of a text format that has more than a header above its table."""
    if re.match(rb'"?#1\.[23]"?[\s,;]*\n', data):
        return _gct
    if not re.match(rb'\s*[!"^#]', data):
        return None
    if b"!series_matrix_table_begin" in data:
        return series_matrix
    if b"!dataset_table_begin" in data:
        return soft_data_set
    if re.match(rb"\s*\^(DATABASE|DATASET|SERIES|PLATFORM|SAMPLE) =", data):
        raise TorchmixError(
            "This SOFT file has no !dataset_table_begin: it is cut short, or no GEO data set "
            "(GDS). For a series (GSE), read its series matrix file."
        )
    return None


def _text(data: bytes, options: Options) -> Source:
    if reader := _described_table(data):
        if options.names:
            raise TorchmixError(FILE_OPTIONS["names"].format("a GEO or GCT file"))
        return reader(data, options)
    text = Delimited(data, options.separator, options.decimal, options.names)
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
    if options.names is None and annotations is None:
        refuse_missing_header(frame, text.decimal)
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
    return indexed_source(pd.read_parquet(content), "Parquet")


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


def _statistics(name: str, start: bytes, reader: str) -> Format:
    read = partial(read_statistics_file, reader=reader, layout=name)
    return Format(name, start, read, ("encoding",))


_R_START = rb"RD[XAB][23]\r?\n[XAB]\r?\n|X\n\0{3}[\2\3]|B\n[\2\3]\0{3}|A\r?\n[23](\r?\n\d{6}){2}"
_FORMATS = (
    Format("Excel", rb"PK\x03\x04|\xd0\xcf\x11\xe0", _excel, ("sheet", "names")),
    Format("Parquet", rb"PAR1", _parquet),
    Format("AnnData", rb"\x89HDF", _anndata),
    Format("R data", _R_START, read_r_file, ("sheet", "encoding")),
    _statistics("SPSS", rb"\$FL[23]", "read_sav"),
    _statistics("Stata", rb"<stata_dta>|[\x68-\x73][\1\2]\x01", "read_dta"),
    _statistics("SAS", rb"\0{12}\xc2\xea\x81\x60", "read_sas7bdat"),
    _statistics("SAS transport", rb"HEADER RECORD\*{7}LIB", "read_xport"),
    Format("text", rb"", _text_file, ("encoding", "separator", "decimal", "names")),
)
