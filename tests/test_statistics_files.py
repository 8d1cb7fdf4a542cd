"""The files of SPSS, Stata, SAS and R."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import torchmix as tm
from torchmix._core import limits
from torchmix.report._excerpt import curve_axis, value_title

from .files import frame_of

pytestmark = pytest.mark.usefixtures("in_new_folder")

R_FILES = Path(__file__).parent / "fixtures" / "r"
WIDE = frame_of(["week0", "week1", "week2"], rows=40).reset_index().astype(float)
WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "dta 118": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "xpt": pyreadstat.write_xport,
    "rds": lambda frame, path: rdata.write_rds(path, frame),
    "text rds": lambda frame, path: rdata.write_rds(path, frame, file_format="ascii"),
    "rda": lambda frame, path: rdata.write_rda(path, {"visits": frame}, compression="xz"),
}
each_format = pytest.mark.parametrize("kind", WRITERS)


@each_format
def test_the_format_is_found_from_the_contents(kind):
    WRITERS[kind](WIDE, "visits")
    data = tm.read("visits")
    assert data.ids.tolist() == list(range(101, 141))
    assert data.times.tolist() == [0, 1, 2]
    assert not data.notes
    np.testing.assert_allclose(data.values, WIDE.iloc[:, 1:])


def test_a_compressed_file():
    WRITERS["sav"](WIDE, "visits")
    Path("visits.gz").write_bytes(gzip.compress(Path("visits").read_bytes()))
    np.testing.assert_allclose(tm.read("visits.gz").values, WIDE.iloc[:, 1:])


@each_format
@pytest.mark.parametrize("share", [0.1, 0.5, 0.93])
def test_a_file_cut_short_gets_one_line(kind, share, terminal):
    WRITERS[kind](WIDE, "visits")
    data = Path("visits").read_bytes()
    Path("visits").write_bytes(data[: int(share * len(data))])
    assert "cut short" in terminal("inspect", "visits", code=1)


@each_format
def test_the_limits_hold(kind, monkeypatch):
    WRITERS[kind](WIDE, "visits")
    monkeypatch.setattr(limits, "COLUMNS", 3)
    with pytest.raises(tm.TorchmixError, match="4 columns, above the limit"):
        tm.read("visits")
    monkeypatch.setattr(limits, "DECOMPRESSED_BYTES", 500)
    with pytest.raises(tm.TorchmixError, match="too large"):
        tm.read("visits")


def test_a_sequence_is_refused_before_it_expands():
    with pytest.raises(tm.TorchmixError, match="too large"):
        tm.read(R_FILES / "sequence.rds")


def test_an_unknown_binary_file_is_called_that():
    Path("image").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x81\x8d" + bytes(range(256)))
    with pytest.raises(tm.TorchmixError, match="binary file") as refusal:
        tm.read("image")
    assert "encoding" not in str(refusal.value)


@pytest.mark.parametrize("option", [{"separator": ","}, {"names": list("abcd")}, {"sheet": "a"}])
def test_options_of_other_formats_are_refused(option):
    WRITERS["sav"](WIDE, "visits")
    with pytest.raises(tm.TorchmixError, match="appl"):
        tm.read("visits", **option)


def labelled_visits(label="Pain score", arm="placebo"):
    frame = pd.DataFrame({"id": np.repeat(np.arange(20), 3), "week": [0, 1, 2] * 20})
    frame = frame.assign(arm=frame["id"] % 2, pain=np.random.default_rng(0).integers(1, 4, 60))
    frame = frame.assign(mood=np.arange(60) % 10).astype(float)
    frame.loc[[0, 1], "pain"] = [9, 97]
    pyreadstat.write_sav(
        frame,
        "visits.sav",
        column_labels={"pain": label, "week": "Weeks on trial"},
        missing_ranges={"pain": [9, {"lo": 90, "hi": 99}]},
        variable_value_labels={
            "pain": {1: "none", 2: "mild", 3: "severe", 9: "refused"},
            "arm": {0: arm, 1: "drug"},
            "week": {0: "start", 1: "middle", 2: "end"},
            "mood": {0: "worst", 9: "best"},
        },
    )
    return frame


ROLES = {"unit": "id", "time": "week", "value": "pain"}


def test_declared_codes_and_labels():
    frame = labelled_visits()
    data = tm.read("visits.sav", **ROLES)
    np.testing.assert_array_equal(data.values, [np.nan, np.nan, *frame["pain"][2:]])
    assert data.units["arm"].tolist()[:2] == ["placebo", "drug"]
    assert data.times.tolist() == [0, 1, 2]
    assert data.to_frame()["mood"].dtype == float
    assert data._table.source["labels"] == {"pain": "Pain score", "week": "Weeks on trial"}
    coded = tm.read("visits.sav", **ROLES, levels=["none", "mild", "severe"])
    np.testing.assert_array_equal(coded.values, data.values - 1)


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_a_code_that_is_only_labelled_as_no_answer_gets_a_note(layout):
    scores = np.random.default_rng(0).integers(1, 8, (20, 3)).astype(float)
    scores[0, 1] = 8
    frame = pd.DataFrame(scores, columns=["week0", "week1", "week2"]).reset_index(names="id")
    roles = ROLES if layout == "long" else {}
    if roles:
        frame = pd.wide_to_long(frame, "week", "id", "j").reset_index()
        frame.columns = ["id", "week", "pain"]
    labels = {1: "none", 7: "worst", 8: "Don't know", -2: "Refused"}
    labelled = dict.fromkeys(["pain"] if roles else frame.columns[1:], labels)
    pyreadstat.write_sav(frame, "pain.sav", variable_value_labels=labelled)
    notes = " ".join(tm.read("pain.sav", **roles).notes)
    assert "Don't know" in notes
    assert "missing=[8]" in notes
    assert "Don't know" not in " ".join(tm.read("pain.sav", **roles, missing=[8]).notes)


def test_variable_labels_title_the_plots():
    labelled_visits()
    model = tm.Mixture(tm.Gaussian(1, tm.means.Polynomial(1)))
    tm.EMTrainer(seed=0).fit(model, tm.read("visits.sav", **ROLES)).save("fit")
    assert value_title(tm.load("fit")) == "Pain score"
    assert curve_axis(tm.load("fit"), bands=False).title == "Weeks on trial"


def test_the_waves_of_a_measure_share_its_label():
    labels = {f"week{j}": f"Blood lead at week {j}" for j in range(3)}
    pyreadstat.write_dta(WIDE, "lead.dta", column_labels=labels)
    assert tm.read("lead.dta")._table.source["labels"]["value"] == "Blood lead"


def test_labels_stay_text(terminal):
    labelled_visits(label="<script>$\\frac$", arm="=1+<script>")
    flags = ["--unit", "id", "--time", "week", "--value", "pain", "--by", "arm"]
    terminal("fit", "visits.sav", *flags, "-k", 1, "--out", "out")
    assert "+<script>" not in Path("out/report.html").read_text()
    assert set(pd.read_csv("out/curves.csv")["arm"]) == {"'=1+<script>", "drug"}


def test_a_case_without_an_id_is_named_by_its_row():
    WRITERS["rds"](WIDE.assign(id=WIDE["id"].mask(WIDE.index.isin([1, 2]))), "visits")
    data = tm.read("visits")
    assert data.ids[:4].tolist() == ["101", "row 2", "row 3", "104"]
    assert "2 rows had no id" in data.notes[0]


def test_a_workspace_that_r_wrote():
    data = tm.read(R_FILES / "cohort.rda", unit="id", time="date", value="score")
    assert data.ids.tolist() == ["007", "Zoë"]
    assert data.times.tolist() == [0, 1, 7, 8, 30, 31]
    np.testing.assert_array_equal(data.values, [1, 2, np.nan, 4, 5, 6])
    assert data.units["sex"].tolist() == ["male", "female"]
    assert data._table.source["labels"] == {"score": "Pain score"}
    assert "'visits', 'genes'" in data.notes[0]
    assert not Path("ran").exists()
    graded = tm.read(R_FILES / "cohort.rda", unit="id", time="visit", value="grade")
    np.testing.assert_array_equal(graded.values, [0, 1, np.nan, 2, 1, 0])
    genes = tm.read(R_FILES / "cohort.rda", sheet="genes")
    assert genes["JUN"].values.tolist() == [[2, 4, 6]]


def test_a_sas_data_set():
    """Made-up values, written with the ReadStat library. One is the special missing value .A."""
    data = tm.read(R_FILES.parent / "visits.sas7bdat.gz")
    expected = 10.0 * np.arange(5)[:, None] + [1, 2, 3]
    expected[1, 1] = np.nan
    np.testing.assert_array_equal(data.values, expected)
    assert data._table.source["labels"]["value"] == "Pain score"
