"""A label is read whole or refused, and the times keep their unit and origin."""

import numpy as np
import pandas as pd
import pytest

import torchmix as tm


def matrix(headers):
    values = np.random.default_rng(0).normal(size=(20, len(headers)))
    return pd.DataFrame(values, [f"g{i}" for i in range(20)], headers)


@pytest.fixture
def read(tmp_path):
    def read(frame, **options):
        frame.to_csv(tmp_path / "table.csv")
        return tm.read(tmp_path / "table.csv", **options)

    return read


def long(labels):
    frame = pd.DataFrame({"id": 1, "when": labels, "y": range(len(labels))})
    return tm.Profiles.from_long(frame, unit="id", time="when", value="y")


def unit(data):
    return data._table.source["time_unit"]


@pytest.mark.parametrize(
    ("labels", "times", "name"),
    [
        ("Day-7 Day0 Day3 Day7", [-7, 0, 3, 7], "d"),
        ("D-1 D1", [-1, 1], "d"),
        ("Day\u22127 Day\u22123", [-7, -3], "d"),
        ("WT_Week-2 WT_Week0 WT_Week+2", [-2, 0, 2], "weeks"),
        ("ZT-4 ZT0 ZT4", [-4, 0, 4], None),
        ("0h 0p5h 1h 1p25h", [0, 0.5, 1, 1.25], "h"),
        ("T0 T0p5 T2", [0, 0.5, 2], None),
        ("0h .5h 1h", [0, 0.5, 1], "h"),
        ("0h 1h30min 2h", [0, 90, 120], "min"),
        ("1h 1h30 2h15m", [60, 90, 135], "min"),
        ("1d 1d12h 2d", [24, 36, 48], "h"),
        ("1y 1y6m 2y", [12, 18, 24], "months"),
        ("QOL3m QOL12m", [3, 12], None),
        ("30m 1h", [30, 60], "min"),
        ("Rep1_Day3 Rep1_Day7", [3, 7], "d"),
    ],
)
def test_labels_are_read_whole(read, labels, times, name):
    labels = labels.split()
    sheet = pd.DataFrame({"sample": list("abcd")[: len(labels)], "time": labels})
    for data in (read(matrix(labels)), read(matrix(sheet["sample"]), samples=sheet), long(labels)):
        assert data.times.tolist() == times
        assert unit(data) == name
        assert not data.notes


@pytest.mark.parametrize(
    ("labels", "times"),
    [("Day-1 Day-2 Day-3", [1, 2, 3]), ("day-0 day-3 day-7", [0, 3, 7]), ("T-0 T-5", [0, 5])],
)
def test_a_hyphen_in_every_label_gets_a_note(read, labels, times):
    for data in (read(matrix(labels.split())), long(labels.split())):
        assert data.times.tolist() == times
        assert "read as a separator" in data.notes[0]


@pytest.mark.parametrize(
    "labels",
    [
        ["year 1 term 1", "year 1 term 2", "year 2 term 1", "year 2 term 2"],
        ["year 1 term 2", "year 2 term 1"],
        ["Y1T1", "Y1T2", "Y2T1", "Y2T2"],
        ["Week1_Day1", "Week1_Day4", "Week2_Day1", "Week2_Day4"],
        ["zygote", "2cell", "4cell", "8cell", "morula"],
        ["E10.5", "E12.5", "E14.5", "juvenile"],
        ["0-2h", "2-4h", "4-6h"],
        ["0h", "0_5h", "1h", "2h"],
        ["0h", "1/2h", "1h", "3h"],
        ["Day.7", "Day0", "Day3"],
        ["Day-0", "Day-3", "Day7"],
        ["Day1.1", "Day1.2", "Day2.1", "Day2.2"],
    ],
    ids=" ".join,
)
def test_a_partial_reading_is_refused(read, labels):
    sheet = pd.DataFrame({"sample": list("abcde")[: len(labels)], "time": labels})
    for attempt in (
        lambda: read(matrix(labels)),
        lambda: read(matrix(sheet["sample"]), samples=sheet),
        lambda: long(labels),
    ):
        with pytest.raises(tm.TorchmixError, match="ambiguous"):
            attempt()
    data = tm.Profiles.from_matrix(matrix(labels))
    assert data.times is None
    assert data.samples.index.tolist() == labels


def test_a_countdown_may_be_negative(read):
    with pytest.raises(tm.TorchmixError, match="minus or a separator"):
        read(matrix(["Day-7", "Day-3", "Day-1"]))


def test_only_spellings_and_replicates_share_a_time():
    assert long(["1 h", "60 min", "2H"]).times.tolist() == [60, 120]
    assert "one time" in long(["Day1_rep1", "Day1_rep2", "Day2_rep1"]).notes[0]
    with pytest.raises(tm.TorchmixError, match="would become one time"):
        long(["day 1 am", "day 1 pm", "day 2 am", "day 2 pm"])


@pytest.mark.parametrize("pattern", ["Rep{r}_Day{t}", "DSSd{t:02}_{r}", "d{t}_{r}", "R{r}_D{t}"])
def test_a_replicate_is_not_taken_for_the_time(read, pattern):
    data = read(matrix([pattern.format(t=t, r=r) for t in (0, 7) for r in (1, 2, 3)]))
    assert data.samples.to_dict("list") == {"time": [0] * 3 + [7] * 3, "replicate": list("123") * 2}


def test_digits_in_a_condition_are_no_part_of_the_time(read):
    data = read(matrix(["Col-0_0h", "Col-0_2h", "cry1-1_0h", "cry1-1_2h", "WT_0h", "WT_2h"]))
    assert data.times.tolist() == [0, 2]
    assert set(data.samples["condition"]) == {"Col-0", "cry1-1", "WT"}


def test_a_first_column_with_a_time_holds_no_ids(tmp_path):
    matrix(["Day-7", "Day0", "Day3"]).to_csv(tmp_path / "table.csv", index=False)
    assert tm.read(tmp_path / "table.csv").times.tolist() == [-7, 0, 3]


def test_numbers_beside_clear_times_are_annotations():
    data = tm.Profiles.from_matrix(matrix(["0h", "2h", "4h", "stiffness"]))
    assert data.times.tolist() == [0, 2, 4]
    assert "'stiffness' were read as annotations" in data.notes[0]


DATES = ["2024-02-05", "2024-01-29", "2024-02-19"]


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y/%m/%d", "X%Y.%m.%d", "%d %b %Y", "%d/%m/%Y"])
def test_date_headers_keep_their_origin(read, spelling):
    frame = matrix(pd.to_datetime(DATES).strftime(spelling)).assign(score=1.0)
    for data in (read(frame), tm.Profiles.from_matrix(frame)):
        assert data.times.tolist() == [0, 7, 21]
        assert data._table.origin == long(DATES)._table.origin
        assert unit(data) == "d"


@pytest.mark.parametrize(
    "options",
    [
        {"time": DATES},
        {"time": pd.to_datetime(DATES)},
        {"time": "day", "samples": pd.DataFrame({"sample": list("abc"), "day": DATES})},
    ],
)
def test_given_dates_keep_their_origin(read, options):
    frame = matrix(list("abc"))
    for data in (read(frame, **options), tm.Profiles.from_matrix(frame, **options)):
        assert data.samples["time"].to_dict() == {"a": 7, "b": 0, "c": 21}
        assert data._table.origin.startswith("2024-01-29")
        assert unit(data) == "d"


@pytest.mark.parametrize(("times", "name"), [([1, 2], "h"), ([60, 120], None)])
def test_the_headers_unit_is_not_lent_to_other_numbers(read, times, name):
    frame = pd.DataFrame([times, [0.5, 1.5]], ["TIME", "a"], ["1h", "2h"])
    assert unit(read(frame)) == name
