"""Files as users bring them."""

import bz2
import gzip
import zipfile

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import torchmix as tm
from torchmix._core import limits


def random_table(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(4, 30), rng.integers(3, 9)
    values = rng.normal(0, 10 ** rng.uniform(-1, 2), (rows, columns)).round(4)
    values[rng.random(values.shape) < 0.15] = np.nan
    ids = ["NA", "007", "gène µ", "a,b;c", *(f"g{i}" for i in range(rows - 4))]
    times = np.sort(rng.choice(200, columns, replace=False))
    return pd.DataFrame(values, pd.Index(ids, name="gene"), times)


def lines(frame, separator="\t", before=(), missing="", quote=""):
    cells = frame.map(lambda v: missing if np.isnan(v) else repr(v))
    return [
        separator.join([f"{quote}{name}{quote}", *before, *row])
        for name, row in zip(frame.index, cells.to_numpy(), strict=True)
    ]


def text(*rows):
    return ("\n".join(rows) + "\n").encode()


def tabs(*cells):
    return "\t".join(map(str, cells))


def geo(frame):
    accessions = [f'"GSM{1000 + j}"' for j in range(frame.shape[1])]
    return text(
        '!Series_title\t"A study, with commas"',
        "",
        tabs("!Sample_title", *(f'"heat shock {t} min"' for t in frame.columns)),
        tabs("!Sample_characteristics_ch1", *['"strain: S288c"'] * frame.shape[1]),
        "!series_matrix_table_begin",
        tabs('"ID_REF"', *accessions),
        *lines(frame, missing="null", quote='"'),
        "!series_matrix_table_end",
    )


def excel(frame, path):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        frame.to_excel(writer, startrow=2)
        writer.sheets["Sheet1"]["A1"] = "Supplementary table 1"


def h5ad(frame, path, dense=True):
    matrix = frame.T.to_numpy()
    obs = pd.DataFrame(
        {"time": frame.columns}, [f"cell{chr(97 + j)}" for j in range(frame.shape[1])]
    )
    var = pd.DataFrame({"length": np.arange(len(frame))}, frame.index)
    anndata.AnnData(matrix if dense else sparse.csr_matrix(matrix), obs, var).write_h5ad(path)


def named(frame, pattern):
    return [pattern.format(t) for t in frame.columns]


WRITERS = {
    "csv": lambda f: f.to_csv().encode(),
    "bom crlf": lambda f: f.to_csv(lineterminator="\r\n", na_rep="#N/A").encode("utf-8-sig"),
    "old mac": lambda f: f.to_csv(lineterminator="\r", na_rep=".").encode(),
    "utf-16 tabs": lambda f: f.to_csv(sep="\t", na_rep="NaN").encode("utf-16"),
    "cp1252 semicolons": lambda f: f.to_csv(sep=";", decimal=",").encode("cp1252"),
    "gzip": lambda f: gzip.compress(f.to_csv(sep="\t").encode()),
    "bzip2": lambda f: bz2.compress(f.to_csv().encode()),
    "title and comments": lambda f: (
        b"# made by hand\nExperiment 1,,\n\n" + f.to_csv().encode() + b",,,\n# the end\n\n"
    ),
    "trailing separators": lambda f: f.to_csv(lineterminator=",\n").encode(),
    "left margin": lambda f: text(*("," + line for line in f.to_csv().splitlines())),
    "shuffled columns": lambda f: f.iloc[:, ::-1].to_csv().encode(),
    "annotated": lambda f: (
        f.rename(columns="T{}".format)
        .assign(entrez=range(len(f)), score=0.5, note="x")
        .to_csv()
        .encode()
    ),
    "write.table": lambda f: text(
        " ".join(named(f, '"X{}"')), *lines(f, " ", missing="NA", quote='"')
    ),
    "write.csv": lambda f: text(
        ",".join(['""', *named(f, '"X{}"')]), *lines(f, ",", missing="NA", quote='"')
    ),
    "pcl": lambda f: text(
        tabs("UID", "NAME", "GWEIGHT", *named(f, "alpha{}")),
        tabs("EWEIGHT", "", "", *[1] * f.shape[1]),
        *lines(f, before=["a name", "1"]),
    ),
    "cdt": lambda f: text(
        tabs("GID", "YORF", "NAME", "GWEIGHT", *named(f, "{} min")),
        tabs("AID", "", "", "", *named(f, "ARRY{}X")),
        tabs("EWEIGHT", "", "", "", *[1] * f.shape[1]),
        *(f"GENE{i}X\t{line}" for i, line in enumerate(lines(f, before=["a name", "1"]))),
    ),
    "gct 1.2": lambda f: text(
        "#1.2",
        tabs(*f.shape),
        tabs("NAME", "Description", *named(f, "{}h")),
        *lines(f, before=["na"]),
    ),
    "gct 1.3": lambda f: text(
        "#1.3",
        tabs(*f.shape, 2, 1),
        tabs("id", "symbol", "rank", *named(f, "s{}x")),
        tabs("time", "na", "na", *f.columns),
        *lines(f, before=["abc", "3"]),
    ),
    "geo": geo,
    "featureCounts": lambda f: text(
        '# Program:featureCounts v2; Command:"featureCounts" "-a"',
        tabs(
            "Geneid",
            "Chr",
            "Start",
            "End",
            "Strand",
            "Length",
            *named(f, "/data/run2/ZT{}.sorted.bam"),
        ),
        *lines(f, before=["1;1", "10;40", "30;90", "+;+", "70"]),
    ),
    "mfuzz": lambda f: text(
        tabs("GENE.ID", "GENE.NAME", *named(f, "S{}")),
        tabs("TIME", "", *f.columns),
        *lines(f, before=["abc"]),
    ),
}
FILE_WRITERS = {
    "excel": excel,
    "parquet": lambda f, path: f.rename(columns=str).to_parquet(path),
    "anndata": h5ad,
    "anndata sparse": lambda f, path: h5ad(f, path, dense=False),
}


def assert_holds(data, frame):
    found = data.to_frame()
    found = found.pivot(index=found.columns[0], columns="time", values="value")
    assert sorted(data.ids) == sorted(frame.index)
    assert data.times.tolist() == frame.columns.tolist()
    np.testing.assert_allclose(found.loc[frame.index], frame, rtol=1e-12)


@pytest.mark.parametrize("layout", [*WRITERS, *FILE_WRITERS])
def test_any_table_reads_back_the_same(layout, tmp_path):
    for seed in range(6):
        frame, path = (
            random_table(seed),
            tmp_path / f"table{seed}.{'xlsx' if layout == 'excel' else 'dat'}",
        )
        if layout in WRITERS:
            path.write_bytes(WRITERS[layout](frame))
        else:
            FILE_WRITERS[layout](frame, path)
        assert_holds(tm.read(path), frame)


@pytest.mark.parametrize("seed", range(6))
def test_long_and_transposed_tables_read_back_the_same(seed, tmp_path):
    frame, path = random_table(seed), tmp_path / "table"
    long = (
        frame.rename_axis(columns="time")
        .stack(future_stack=True)
        .rename("value")
        .reset_index()
        .sample(frac=1, random_state=seed)
    )
    for write in (
        lambda: long.to_csv(path, index=False),
        lambda: long.to_csv(path, sep=";", decimal=","),
        lambda: long.to_parquet(path),
    ):
        write()
        assert_holds(tm.read(path, unit="gene", time="time", value="value"), frame)
    frame.T.to_csv(path, index_label="time")
    assert_holds(tm.read(path, transpose=True), frame)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return tm.read(tmp_path / "table.csv", **options)

    return read


def with_headers(headers):
    return (
        tabs("id", *headers)
        + "\n"
        + tabs("a", *range(len(headers)))
        + "\n"
        + tabs("b", *[1.5] * len(headers))
    )


@pytest.mark.parametrize(
    ("headers", "times"),
    [
        (["0", "7", "10.5"], [0, 7, 10.5]),
        (["X0h", "X0.5h", "X2h"], [0, 0.5, 2]),
        (["T0", "T4", "T12"], [0, 4, 12]),
        (["alpha_0", "alpha_7", "alpha_14"], [0, 7, 14]),
        (["-30 min", "0", "30 min"], [-30, 0, 30]),
        (["Heat Shock 05 minutes hs-1", "Heat Shock 10 minutes hs-1"], [5, 10]),
        (
            [
                "constant 0.32 mM H2O2 (10 min) redo",
                "constant 0.32 mM H2O2 (20 min) redo",
                "constant 0.32 mM H2O2 (40 min) rescan",
            ],
            [10, 20, 40],
        ),
        (["30 min", "1 h", "1 d"], [30, 60, 1440]),
        (["cdc28.0", "cdc28.10", "cdc28.100"], [0, 10, 100]),
        (["cdc15_10", "cdc15_30", "cdc15_50"], [10, 30, 50]),
        (["E10.5", "E11.5", "E13.5"], [10.5, 11.5, 13.5]),
        (["0.1", "0.2", "0.3"], [0.1, 0.2, 0.3]),
        (["2024-01-01", "2024-01-08", "2024-02-01"], [0, 7, 31]),
    ],
)
def test_times_in_headers(read, headers, times):
    assert read(with_headers(headers)).times.tolist() == times


@pytest.mark.parametrize(
    "pattern",
    ["Day{t}_Rep{r}", "ZT{t}_REP{r}", "{t}h_{r}", "T{t}_R{r}", "rep{r} {t} min", "WT_{t}h_{r}"],
)
def test_replicates_in_headers(read, pattern):
    samples = read(
        with_headers([pattern.format(t=t, r=r) for t in (1, 4, 8) for r in (1, 2)])
    ).samples
    assert samples.to_dict("list") == {"time": [1, 1, 4, 4, 8, 8], "replicate": ["1", "2"] * 3}


def test_conditions_in_headers(read):
    headers = [f"{c}_{t}H_{r}" for c in ("Control", "Salt") for t in (3, 6) for r in (1, 2)]
    samples = read(with_headers(headers)).samples.loc[headers]
    assert [
        f"{c}_{t:g}H_{r}" for t, r, c in samples[["time", "replicate", "condition"]].to_numpy()
    ] == headers


@pytest.mark.parametrize(
    "headers",
    [
        ["CT6.1", "CT6.2", "CT12.1"],
        ["GSM101", "GSM102", "GSM103"],
        ["liver", "lung", "skin"],
        ["Sample1", "Sample2", "Sample3"],
        ["baseline", "2h", "4h"],
        ["WT_1", "WT_2", "WT_3"],
        ["SHCR135", "SHCK164", "SHCK135"],
    ],
)
def test_ambiguous_headers_ask_and_can_be_settled(read, headers):
    with pytest.raises(tm.TorchmixError, match=r"ambiguous.*time=.*samples="):
        read(with_headers(headers))
    assert read(with_headers(headers), time=[0, 2, 9]).times.tolist() == [0, 2, 9]
    assert read(with_headers(headers), time=False).times is None
    sheet = pd.DataFrame({"name": headers[::-1], "Time": ["2 h", "1 h", "30 min"]})
    assert read(with_headers(headers), samples=sheet).times.tolist() == [30, 60, 120]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("id,0,1\n", "empty"),
        ("id,0,1\na,1,inf\nb,1,2\n", "infinite value in row 'a', column '1'"),
        ("id,0,1,2\na,1,2,3\nb,1,oops,2\nc,1,2,3\n", "Row 'b', column '1' holds 'oops'"),
        ("id,T0,T1,T2\na,1,x,3\nb,1,y,2\n", "Row 'a', column 'T1' holds 'x'"),
        ("id,0,1\na,1,2\na,1,3\n", "repeated: 'a'"),
        ("id,0,1\na,1,2\n,1,3\n", "has no id"),
        ("id,0,1\na,1,2\nb,1,2\nc,1,2,3\nd,1,2\n", "Row 'c' has 4 cells"),
        ("id\t0\t1\na\t1,234\t2\nb\t1\t2\n", "ambiguous.*decimal"),
        ("#1.2\n3\t2\nNAME\tDescription\t0\t1\na\tx\t1\t2\n", "declares 3 rows"),
        ("a,0.31,-1.27,0.58,-0.11\nb,1.2,0.3,0.1,0.4\n", "looks like values"),
        (b"\x89PNG\0\0\1\2", "binary"),
        (gzip.compress(b"id,0,1\na,1,2\n" * 50, mtime=0)[:-12], "cut short"),
    ],
)
def test_bad_files_name_the_cause(read, content, message):
    with pytest.raises(tm.TorchmixError, match=message):
        read(content)


def test_what_is_changed_or_suspect_is_reported(read):
    repeated = "id,0,1\na,1,2\na,3,6\nb,0,0\n"
    assert read(repeated, duplicates="keep").ids.tolist() == ["a", "a#2", "b"]
    assert read(repeated, duplicates="mean").values[0].tolist() == [2, 4]
    with pytest.warns(tm.TorchmixWarning, match="Excel may have"):
        read("id,0,1\n1-Mar,1,2\nb,1,2\n")
    with pytest.warns(tm.TorchmixWarning, match="fewer cells.*'c'"):
        read("id,0,1,2\na,1,2,3\nb,1,2,3\nc,1")


def test_tumour_names_are_not_taken_for_times(shared):
    with pytest.raises(tm.TorchmixError, match="ambiguous"):
        tm.read(shared.data("breast_cancer.csv"))


def test_columns_and_ids_can_be_chosen(read):
    data = read(
        "row,name,alpha0,alpha7,cdc10,cdc30\n1,a,1,2,3,4\n2,b,5,6,7,8\n",
        unit="name",
        columns="^cdc",
    )
    assert (data.ids.tolist(), data.times.tolist(), data.values.tolist()) == (
        ["a", "b"],
        [10, 30],
        [[3, 4], [7, 8]],
    )


def test_ids_need_not_come_first(read):
    assert read("0h,1h,name\n1,2,a\n3,4,b\n").values.tolist() == [[1, 2], [3, 4]]
    assert read("0h,1h,name\n1,2,a\n3,4,b\n").ids.tolist() == ["a", "b"]
    assert read("0h,1h\n1,2\n3,4\n").ids.tolist() == [1, 2]


def test_dates_as_times(read):
    options = {"unit": "id", "time": "day", "value": "y"}
    assert read("id,day,y\n1,1 Mar 2020,1\n1,28 Feb 2020,2\n", **options).times.tolist() == [0, 2]
    with pytest.raises(tm.TorchmixError, match="does not hold times"):
        read("id,day,y\n1,1 Mar,1\n1,28 Feb,2\n", **options)
    assert read("id,day,y\n1,2020-03-01,1\n1,2020-02-28,2\n", **options).times.tolist() == [0, 2]
    assert read("id,day,y\n1,01/03/2020,1\n1,28/02/2020,2\n", **options).times.tolist() == [0, 2]
    with pytest.raises(tm.TorchmixError, match="ambiguous"):
        read("id,day,y\n1,01/03/2020,1\n1,02/03/2020,2\n", **options)


def test_limits_refuse_early(read, tmp_path, monkeypatch):
    with pytest.raises(tm.TorchmixError, match="limit of 100,000"):
        read(("id" + ",1" * 100_001 + "\n") * 2)
    monkeypatch.setattr(limits, "SMALL_BYTES", 2**16)
    with pytest.raises(tm.TorchmixError, match="size limit"):
        read(gzip.compress(b"0" * 2**24))
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b"0" * 2**24)
    with pytest.raises(tm.TorchmixError, match="size limit"):
        tm.read(tmp_path / "bomb.xlsx")
