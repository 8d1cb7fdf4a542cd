"""A model keeps only those columns of a sample sheet that it reads."""

import numpy as np
import pandas as pd
import pytest

import torchmix as tm
from torchmix import means
from torchmix._core import serial
from torchmix.cli import main
from torchmix.mixture._freezing import saved_tree

SHEET = pd.DataFrame(
    {
        "sample": list("abcdef"),
        "type": list("xxxyyy"),
        "donor": [f"private{i}" for i in range(6)],
        "birth": 19_570_101 + np.arange(6),
    }
)
VALUES = np.random.default_rng(0).normal(np.outer(np.arange(30) % 2, [0, 0, 0, 3, 3, 3]), 1)


def fit(sheet=SHEET):
    data = tm.Profiles.from_matrix(VALUES, samples=sheet)
    model = tm.Mixture(tm.Gaussian(2, means.Linear("type")))
    return tm.EMTrainer(seed=0, starts=2).fit(model, data)


def is_private(content):
    return b"private" in content or b"19570101" in content


def state_of(model):
    return model.state_dict()["_extra_state"].numpy().tobytes()


@pytest.mark.parametrize("sheet", [SHEET, SHEET.assign(time=[0, 1, 2] * 2, replicate=[*"111222"])])
def test_unread_columns_are_not_saved(sheet, tmp_path):
    result = fit(sheet)
    path = result.save(tmp_path / "fit", include_data=False)
    assert not is_private(path.read_bytes())
    assert not is_private(state_of(result.model))
    loaded = tm.load(path)
    assert loaded.curves().equals(result.curves())
    assert loaded.model.log_prob(result.data.values).sum().item() == pytest.approx(
        result.log_likelihood
    )
    assert "donor" in tm.load(result.save(tmp_path / "whole")).data.samples


def test_a_whole_sheet_in_a_file_or_a_state_is_not_passed_on(tmp_path):
    result = fit()
    result._density.frozen.samples.columns["donor"] = SHEET["donor"].tolist()
    path = result.save(tmp_path / "fit", include_data=False)
    assert is_private(path.read_bytes())
    assert not is_private(tm.load(path).save(tmp_path / "again").read_bytes())

    state = result.model.state_dict()
    state["_extra_state"] = serial.to_bytes(saved_tree(result._density))
    model = result.model.fresh()
    model.load_state_dict(state)
    assert not is_private(state_of(model))


@pytest.mark.parametrize("mean", [means.Linear("type"), means.Free()], ids=repr)
def test_the_command_line_predicts_without_the_sheet(mean, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(VALUES, [f"g{i}" for i in range(30)], SHEET["sample"])
    frame.to_csv(tmp_path / "genes.csv")
    data = tm.read(tmp_path / "genes.csv", samples=SHEET)
    result = tm.EMTrainer(seed=0, starts=2).fit(tm.Mixture(tm.Gaussian(2, mean)), data)
    result.save(tmp_path / "fit", include_data=False)
    with pytest.raises(SystemExit) as ending:
        main(["predict", "fit", "genes.csv", "--out", "o.csv"])
    assert not ending.value.code
    assert pd.read_csv(tmp_path / "o.csv")["cluster"].tolist() == result.labels.tolist()
