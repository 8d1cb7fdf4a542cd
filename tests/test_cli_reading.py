"""`predict` reads as `fit` did, and no encoding of the terminal stops a command."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchmix as tm
from torchmix.cli._flags import Flags
from torchmix.cli._input import read_file

VALUES = np.random.default_rng(0).uniform(1, 9, (12, 3)).round(3)
FRAME = pd.DataFrame(VALUES, [f"ген{i}" for i in range(12)], ["0h", "2h", "4h"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model_of(path, **options):
    """What a model remembers of its file, once saved and loaded."""
    model = tm.Mixture(tm.Gaussian(1, tm.means.Polynomial(1)))
    tm.EMTrainer(seed=0, starts=1).fit(model, tm.read(path, **options)).save("model")
    return tm.load("model")._density.frozen


def reread(frozen, path, **flags):
    return read_file(Flags({"file": path, **flags}), frozen)


def assert_is_frame(data):
    assert data.ids.tolist() == FRAME.index.tolist()
    np.testing.assert_allclose(data.values, VALUES)


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name)
    return path


def test_the_sheet_is_remembered_where_it_applies(tmp_path):
    book = workbook(tmp_path / "a.xlsx", other=-FRAME, data=FRAME)
    frozen = model_of(book, sheet="data")
    assert_is_frame(reread(frozen, book))
    np.testing.assert_allclose(reread(frozen, book, sheet="other").values, -VALUES)
    FRAME.to_csv("new.csv")
    assert_is_frame(reread(frozen, tmp_path / "new.csv"))
    data = reread(frozen, workbook(tmp_path / "b.xlsx", only=FRAME))
    assert_is_frame(data)
    assert "--sheet 'data'" in data.notes[-1]
    broken = workbook(tmp_path / "c.xlsx", other=FRAME, data=FRAME.replace(VALUES[0, 0], "oops"))
    with pytest.raises(tm.TorchmixError, match="oops"):
        reread(frozen, broken)


def test_text_options_are_remembered_where_they_apply(tmp_path):
    FRAME.to_csv("a.txt", sep="|", decimal=",", encoding="cp1251")
    frozen = model_of("a.txt", separator="bar", decimal=",", encoding="cp1251")
    FRAME.to_csv("plain.csv")
    FRAME.to_parquet("b.parquet")
    workbook("c.xlsx", data=FRAME)
    for name in ("a.txt", "plain.csv", "b.parquet", "c.xlsx"):
        assert_is_frame(reread(frozen, tmp_path / name))


def test_duplicates_are_remembered(tmp_path):
    pd.concat([FRAME - 1, FRAME + 1]).to_csv("a.csv")
    frozen = model_of("a.csv", duplicates="mean")
    assert_is_frame(reread(frozen, tmp_path / "a.csv"))
    tm.Profiles.from_matrix(FRAME).to_frame().to_csv("long.csv", index=False)
    assert len(reread(frozen, tmp_path / "long.csv", unit="unit", time="time", value="value")) == 12


def test_a_model_that_recorded_fewer_options(tmp_path):
    FRAME.to_csv("a.csv")
    reading = {"unit": None, "value": None, "columns": None, "transpose": False, "described": False}
    assert_is_frame(reread(replace(model_of("a.csv"), reading=reading), tmp_path / "a.csv"))


def test_the_models_sample_sheet_keeps_its_unit_and_origin(tmp_path):
    FRAME.set_axis(list("abc"), axis=1).to_csv("a.csv")
    sheet = pd.DataFrame({"sample": list("abc"), "day": ["2024-01-01", "2024-01-03", "2024-01-08"]})
    sheet.to_csv("sheet.csv", index=False)
    frozen = model_of("a.csv", samples="sheet.csv", time="day")
    for flags in ({}, {"samples": tmp_path / "sheet.csv"}):
        data = reread(frozen, tmp_path / "a.csv", **flags)
        assert data.times.tolist() == [0, 2, 7]
        assert data._table.origin.startswith("2024-01-01")
        assert data._table.source["time_unit"] == "d"


def test_an_ascii_terminal_gets_results():
    FRAME.to_csv("a.csv")
    command = [sys.executable, "-m", "torchmix", "fit", "a.csv", "-k", "1", "--out", "out"]
    plain = {"PYTHONIOENCODING": "ascii", "LC_ALL": "C", "PYTHONUTF8": "0"}
    done = subprocess.run(command, env={**os.environ, **plain}, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert b"???0" in done.stdout
    assert pd.read_csv("out/assignments.csv")["unit"].tolist() == FRAME.index.tolist()
