"""No row is lost to quotes, comments, compression or an index."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

import torchmix as tm

VALUES = np.arange(36.0).reshape(12, 3) + 0.5
IDS = [f"g{i}" for i in range(12)]
FRAME = pd.DataFrame(VALUES, IDS, ["0h", "2h", "4h"])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tm.read(path, **options)

    return read


def annotated(names, separator, place=1):
    rows = [["id", *FRAME.columns], *([name, *map(str, row)] for name, row in FRAME.iterrows())]
    for row, name in zip(rows, ["name", *(names.get(i, "n") for i in range(12))], strict=True):
        row.insert(place, name)
    return "".join(separator.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("place", [1, 4])
@pytest.mark.parametrize("separator", ",\t;| ")
@pytest.mark.parametrize(
    "names",
    [
        {2: '"ATPase', 7: '"ATPase'},
        {2: '"ATPase', 3: '5"'},
        {0: '"open', 11: 'shut"'},
        {4: '"', 5: '"'},
        {11: '"last'},
        dict.fromkeys(range(12), '"all'),
    ],
)
def test_stray_quotes_are_text(read, names, separator, place):
    data = read(annotated(names, separator, place))
    assert data.ids.tolist() == IDS
    assert data.values.tolist() == VALUES.tolist()
    assert data.units["name"].tolist() == [names.get(i, "n") for i in range(12)]
    assert any("stray quote" in note for note in data.notes)


@pytest.mark.parametrize("place", [1, 4])
@pytest.mark.parametrize(
    "name", ["a, b", "a\nb", "a, b, c, d\ne, f, g, h, i", 'a\n#b "c"', "a\n\nb"]
)
def test_quoted_cells_stay_whole_beside_a_stray_quote(read, name, place):
    cell = '"' + name.replace('"', '""') + '"'
    data = read(annotated({1: cell, 5: '"stray', 8: cell}, ",", place))
    assert data.values.tolist() == VALUES.tolist()
    assert data.units["name"].iloc[[1, 5, 8]].tolist() == [name, '"stray', name]


def test_stray_quotes_in_a_column_that_is_mostly_empty(read):
    names = {**dict.fromkeys(range(12), ""), 2: '"open', 3: 'shut"'}
    assert read(annotated(names, "\t")).ids.tolist() == IDS


def test_stray_quotes_in_one_line_merge_no_cells(read):
    data = read('id,a,b,0h,2h\ng1,x,y,1,2\ng2,"x,5",3,4\ng3,x,y,5,6\n')
    assert data.values.tolist() == [[1, 2], [3, 4], [5, 6]]


def test_stray_quotes_in_a_title_a_header_and_a_sample_sheet(read, tmp_path):
    assert read('"A title\nid,0h,2h\n"a",1,2\n"b",3,4\n').ids.tolist() == ["a", "b"]
    assert read('id,"name,0h,2h\na,5",1,2\nb,x,3,4\n').ids.tolist() == ["a", "b"]
    (tmp_path / "sheet").write_text('sample,note,time\nx,"a,Day0\ny,5",Day4\nz,c,Day8\n')
    assert read("id,x,y,z\na,1,2,3\n", samples=tmp_path / "sheet").times.tolist() == [0, 4, 8]


def test_a_stray_quote_with_a_separator_is_refused(read):
    with pytest.raises(tm.TorchmixError, match="Row 'g2' has 6 cells"):
        read(annotated({2: '"ATPase, subunit', 7: '"ATPase, subunit'}, ","))


@pytest.mark.parametrize(
    ("content", "ids"),
    [
        (",0h,2h\na,NA,NA\nb,1,2\n", ["a", "b"]),
        ("id,0h,2h\nAID,1,2\nb,1,2\n", ["AID", "b"]),
        ("id,0h,2h\na,1,2\n#7,NA,NA\n# a comment\nb,1,2\n", ["a", "#7", "b"]),
    ],
)
def test_rows_are_not_taken_for_headers_or_comments(read, content, ids):
    assert read(content).ids.tolist() == ids


def test_a_sample_sheet_of_words_with_row_names(read, tmp_path):
    (tmp_path / "sheet").write_text('"","time","arm"\n"x","Day0","a"\n"y","Day4","b"\n')
    assert read("id,x,y\na,1,2\n", samples=tmp_path / "sheet").times.tolist() == [0, 4]


@pytest.mark.parametrize("level", range(1, 10))
def test_every_level_of_bzip2(read, level):
    assert read(bz2.compress(FRAME.to_csv().encode(), level)).values.tolist() == VALUES.tolist()


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("ending", ["parquet", "xlsx"])
def test_compressed_binary_tables(read, tmp_path, compress, ending):
    path = tmp_path / f"plain.{ending}"
    (FRAME.to_parquet if ending == "parquet" else FRAME.to_excel)(path)
    data = read(compress(path.read_bytes()))
    assert data.ids.tolist() == IDS
    assert data.values.tolist() == VALUES.tolist()


@pytest.mark.parametrize(
    "index", [pd.Index(np.arange(12)[::-1] * 7), pd.RangeIndex(100, 112), pd.RangeIndex(0, 24, 2)]
)
def test_an_integer_index_holds_the_ids_unless_a_column_does(read, index):
    frame = FRAME.set_axis(index)
    assert read(frame.to_parquet()).ids.tolist() == index.tolist()
    assert read(frame.astype(int).to_parquet()).ids.tolist() == index.tolist()
    frame.insert(0, "kind", ["a", "b"] * 6)
    assert read(frame.to_parquet()).ids.tolist() == index.tolist()
    assert read(frame.assign(kind=IDS).to_parquet()).ids.tolist() == IDS


def test_an_index_that_is_also_a_column(read):
    frame = FRAME.reset_index(names="gene").set_index("gene", drop=False)
    assert read(frame.to_parquet()).ids.tolist() == IDS
