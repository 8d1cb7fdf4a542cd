import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

import torchmix as tm


@pytest.fixture(params=["wide", "long"])
def data(request):
    values = np.array([[1, 2, 6], [4, np.nan, 0], [5, 5, 5], [np.nan] * 3, [np.nan, 3, np.nan]])
    wide = tm.Profiles.from_matrix(values, time=[0, 2, 5], ids=list("abcde"))
    return (
        wide
        if request.param == "wide"
        else tm.Profiles.from_long(wide.to_frame()[::-1], unit="unit", time="time", value="value")
    )


def test_standardize(data):
    result = data.standardize()
    expected = [
        np.array([-2, -1, 3]) / 7**0.5,
        [0.5**0.5, np.nan, -(0.5**0.5)],
        [0] * 3,
        [np.nan] * 3,
        [np.nan] * 3,
    ]
    np.testing.assert_allclose(result.values.reshape(5, 3), expected)
    assert "1 constant unit" in result.notes[0]
    assert "single value" in result.notes[1]


def test_log_and_most_variable(data):
    assert data.log(10, 4).values.flatten()[2] == pytest.approx(1)
    assert data.most_variable(1).ids.tolist() == ["b"]
    with pytest.raises(tm.TorchmixError, match=r"log of 0.*'b'"):
        data.log(pseudocount=0)


def test_indexing_and_the_long_form(data):
    assert data.to_frame().columns.tolist() == ["unit", "time", "value"]
    for key in ([1, 0], ["b", "a"], torch.tensor([1, -5]), slice(1, None, -1)):
        assert data[key].to_frame()["value"].tolist()[2:] == [0, 1, 2, 6]
    assert data[np.arange(5) == 2].ids.tolist() == data["c"].ids.tolist() == ["c"]
    with pytest.raises(KeyError, match="'z'"):
        data["z"]


def test_a_data_loader_serves_every_unit_once(data):
    batches = list(DataLoader(data, batch_size=2, shuffle=True))
    assert [len(batch) for batch in batches] == [2, 2, 1]
    assert sorted(name for batch in batches for name in batch.ids) == list("abcde")


def test_text_columns_of_a_frame_become_annotations():
    data = tm.Profiles.from_matrix(
        pd.DataFrame({"phase": ["G1", "S"], "0h": [1, 2], "3h": [3, 4]}, ["x", "y"])
    )
    assert (data.units["phase"].to_dict(), data.times.tolist()) == ({"x": "G1", "y": "S"}, [0, 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": np.zeros((0, 3))}, "empty"),
        ({"values": np.zeros(3)}, "matrix"),
        ({"values": [[1, np.inf]]}, "infinite"),
        ({"values": np.zeros((2, 3)), "time": [1, 2]}, "2 times for 3"),
        ({"values": np.zeros((2, 3)), "ids": ["a"]}, "1 ids for 2"),
        ({"values": np.zeros((2, 3)), "time": [1, 2, np.nan]}, "has no time"),
    ],
)
def test_bad_matrices(options, message):
    with pytest.raises(tm.TorchmixError, match=message):
        tm.Profiles.from_matrix(**options)
