"""Public files as their authors saved them, against pandas and the readers' own results."""

import numpy as np
import pandas as pd
import pytest
import rdata

import torchmix as tm


def counts(path):
    return pd.read_csv(path, index_col=0)


def proteins(path):
    frame = pd.read_csv(path, sep="\t", low_memory=False)
    flagged = frame[["Reverse", "Potential contaminant", "Only identified by site"]] == "+"
    return frame[~flagged.any(axis=1)].filter(like="LFQ intensity").replace(0, np.nan)


FILES = {
    "nbis_counts.csv.gz": ({}, counts),
    "meta_expA.csv.gz": ({}, counts),
    "cereb_counts.csv.gz": ({"samples": "cereb_coldata.csv"}, counts),
    "proteinGroups.txt.gz": ({}, proteins),
    "CurranData.sav": ({"columns": "^anti", "time": [1, 2, 3, 4]}, pd.read_spss),
    "tlc.dta": ({"columns": "^y", "time": [0, 1, 4, 6]}, pd.read_stata),
}


@pytest.fixture(autouse=True)
def among_the_files(shared, monkeypatch):
    if not (shared.root / "real_files").is_dir():
        pytest.skip(f"needs the public files in {shared.root / 'real_files'}")
    monkeypatch.chdir(shared.root / "real_files")


@pytest.mark.parametrize("name", FILES)
def test_wide_files(name):
    options, reference = FILES[name]
    data = tm.read(name, **options)
    np.testing.assert_allclose(data.values, reference(name)[data.samples.index], rtol=1e-12)
    if options:
        with pytest.raises(tm.TorchmixError) as refusal:
            tm.read(name)
        arguments = ", ".join(f"{option}={value!r}" for option, value in options.items())
        assert str(refusal.value).endswith(f"tm.read({name!r}, {arguments})")


@pytest.mark.filterwarnings("ignore:Missing constructor")
def test_bmi(terminal):
    assert terminal.follow("inspect", "bmi.rda")[1] == "--columns ^bmi --time-columns ^T"
    data = tm.read("bmi.rda", columns="^bmi", time_columns="^T")
    frame = rdata.read_rda("bmi.rda")["bmi"]
    ids = [f"row {row}" if own is pd.NA else str(own) for row, own in frame["id"].items()]
    frame = frame.set_axis(ids).loc[data.ids]
    assert len(data) == 10_000
    np.testing.assert_array_equal(data.values, frame.filter(like="bmi").to_numpy().ravel())
    assert data.units["true_class"].tolist() == frame["true_class"].tolist()
