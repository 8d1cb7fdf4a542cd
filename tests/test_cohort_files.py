"""Wide cohorts, missing codes, files without a header, ordered text, and what refusals suggest."""

import numpy as np
import pandas as pd
import pytest

import torchmix as tm
from torchmix.io import _pieces

from .files import frame_of, saved, write

pytestmark = pytest.mark.usefixtures("in_new_folder")

BMI = frame_of(["bmi1", "bmi2", "bmi3"])
AGES = frame_of(["age1", "age2", "age3"], seed=1) + np.array([0, 20, 40])
WEEKS = frame_of(["week0", "week1", "week2"])
LONG = WEEKS.set_axis([0, 1, 2], axis=1).rename_axis(columns="week").stack().rename("score")
LEVELS = ["none", "mild", "severe"]
CODES = np.random.default_rng(0).integers(0, 3, (12, 3))
GRADES = pd.DataFrame(np.array(LEVELS)[CODES], WEEKS.index, WEEKS.columns)
LINE = tm.Mixture(tm.Gaussian(1, tm.means.Polynomial(1)))


def test_own_times_are_paired_by_wave():
    smoke = pd.DataFrame({"smoke1": "no", "smoke3": "yes", "sex": "f"}, BMI.index)
    path = saved(BMI.join(AGES.iloc[:, ::-1]).join(smoke))
    data = tm.read(path, columns="^bmi", time_columns="^age")
    frame = data.to_frame()
    assert frame["bmi"].tolist() == BMI.to_numpy().ravel().tolist()
    assert frame["age"].tolist() == AGES.to_numpy().ravel().tolist()
    assert frame["smoke"].fillna("missing").tolist()[:3] == ["no", "missing", "yes"]
    assert data.units["sex"].tolist() == ["f"] * 12
    assert not data.notes


def test_own_times_with_a_baseline_and_missed_visits():
    frame = BMI.join(AGES).rename(columns=lambda name: name.replace("1", "_base"))
    frame.loc[101, ["bmi2", "age2", "age3"]] = np.nan
    frame.loc[102] = np.nan
    data = tm.read(saved(frame), columns="^bmi", time_columns="^age")
    assert len(data) == 12
    assert data.values[:2].tolist() == BMI.loc[101, ["bmi1", "bmi3"]].tolist()
    assert data.notes == ("1 value had no 'age'.",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_columns": "age[12]", "columns": "bmi"}, "needs one time column"),
        ({"time_columns": "^age", "time": [1, 2, 3]}, "cannot be used with"),
        ({"time_columns": "^age", "unit": "id", "value": "bmi1"}, "apply to wide files"),
        ({"time_columns": "("}, "no regular expression"),
        ({"missing": [None]}, "numbers and texts"),
        ({"names": "id,a"}, "must be a list"),
        ({"names": ["id", "a"]}, "2 names, and the rows have 7 cells"),
        ({"names": list("abcdefg")}, "it is a header"),
        ({"levels": ["a", "a"]}, "distinct levels"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(tm.TorchmixError, match=message):
        tm.read(saved(BMI.join(AGES)), **options)


def test_another_measure_is_a_covariate_that_varies_with_time():
    dose = frame_of(["dose_wk0", "dose_wk1", "dose_wk4"], seed=2)
    pain = frame_of(["pain_wk0", "pain_wk1", "pain_wk4"]) + 3 * dose.to_numpy()
    data = tm.read(saved(pain.join(dose).iloc[:, ::-1]), columns="^pain")
    assert data.values.shape == (12, 3)
    fit = tm.EMTrainer(seed=0).fit(tm.Mixture(tm.Gaussian(1, tm.means.Linear("dose"))), data)
    slope = np.polyfit(dose.to_numpy().ravel(), pain.to_numpy().ravel(), 1)[0]
    assert fit.parameters()["estimate"].tolist().count(pytest.approx(slope)) == 1
    fit.report("report.html")


def dated():
    days = pd.to_datetime(AGES.stack().round(), unit="D").dt.strftime("%Y-%m-%d").unstack()
    return BMI.join(days.set_axis(["date1", "date2", "date3"], axis=1))


REFUSED = {
    "own times": (BMI.join(AGES), "--time-columns", "--columns ^bmi --time-columns ^age"),
    "own times from a baseline": (
        BMI.join(AGES).rename(columns=lambda name: name.replace("1", "_pre")),
        "--time-columns",
        "--columns ^bmi --time-columns ^age",
    ),
    "measures from a baseline": (
        frame_of(["dep_pre", "dep3", "dep6", "anx_pre", "anx3", "anx6"]),
        "several measures",
        "--columns ^dep --times 0,3,6",
    ),
    "own dates": (dated(), "--time-columns", "--columns ^bmi --time-columns ^date"),
    "measures": (
        frame_of(["read1", "read2", "read4", "math1", "math2", "math4", "income"]),
        "several measures ('read', 'math'). Choose which with --columns",
        "--columns ^read",
    ),
    "measures with units": (
        frame_of(["bmi_wk0", "bmi_wk4"]).join(frame_of(["sbp_wk0", "sbp_wk4"], level=120)),
        "several measures",
        "--columns ^bmi_wk",
    ),
    "waves": (
        BMI.assign(age=np.arange(12) % 4, sex=[0, 1] * 6),
        "ambiguous",
        "--columns ^bmi --times 1,2,3",
    ),
    "baseline": (frame_of(["QOLpre", "QOL3m", "QOL6m"]), "'QOLpre'", "--times 0,3,6"),
    "arm first": (
        WEEKS.reset_index(names="subject").set_index(pd.Index([1, 2] * 6, name="arm")),
        "groups",
        "--unit subject",
    ),
    "long": (LONG, "row for each value", "--unit id --time week --value score"),
    "long, other names": (
        LONG.round().rename("weight").rename_axis(["Chick", "Time"]).reset_index().iloc[:, ::-1],
        "row for each value",
        "--unit Chick --time Time --value weight",
    ),
    "accessions": (frame_of(["GSM101", "GSM102", "GSM107"]), "ambiguous", "--no-time"),
    "text code": (WEEKS.astype(object).mask(WEEKS > 22, "*"), "--missing", "--missing *"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_ends_with_a_command_that_works(case, terminal):
    frame, message, flags = REFUSED[case]
    cause, added, printed = terminal.follow("inspect", saved(frame, "my data.csv"))
    assert message in cause
    assert "'mean'" not in cause
    assert added == flags
    assert "Units 12 " in printed


def test_a_refusal_in_python_ends_with_a_call():
    with pytest.raises(tm.TorchmixError) as refusal:
        tm.read(saved(LONG), value="score")
    call = "tm.read('table.csv', value='score', unit='id', time='week')"
    assert str(refusal.value).endswith(call)


def test_a_sample_sheet_beside_the_file_is_suggested(terminal):
    write("sample,time\nGSM1,0\nGSM2,4\nGSM3,8\n", "design.csv")
    path = saved(frame_of(["GSM1", "GSM2", "GSM3"]))
    assert terminal.follow("inspect", path)[1] == "--samples design.csv"


def test_conditions_are_no_measures():
    for first, names in [("gene", ["cold", "heat"]), ("id", ["WT", "KO"])]:
        headers = [f"{name}_{time}" for name in names for time in (0, 2, 4)]
        assert set(tm.read(saved(frame_of(headers, first=first))).samples["condition"]) == {*names}


def test_conditions_of_people_that_may_be_measures_get_a_note():
    data = tm.read(saved(frame_of(["dep_wk0", "dep_wk4", "anx_wk0", "anx_wk4"])))
    assert "'dep', 'anx' were read as conditions" in data.notes[0]


def test_months_and_compound_times():
    data = tm.read(saved(frame_of(["QOL3m", "QOL6m", "QOL12m"])))
    assert data.times.tolist() == [3, 6, 12]
    assert data._table.source["time_unit"] is None
    rows = [f"1,year {year} term {term},{year + term}" for year in (1, 2) for term in (1, 2)]
    with pytest.raises(tm.TorchmixError, match="ambiguous"):
        tm.read(write("\n".join(["id,term,mark", *rows])), unit="id", time="term", value="mark")


@pytest.mark.parametrize("separator", [" ", "\t", ","])
@pytest.mark.parametrize("frame", [WEEKS, WEEKS.cumsum(axis=1), WEEKS.rename("P{}".format), LONG])
def test_a_file_without_a_header(frame, separator, terminal):
    path = saved(frame, "table.dat", sep=separator, header=False)
    cause, _, printed = terminal.follow("inspect", path)
    assert "--names" in cause
    assert "Units 12 " in printed


def test_names_and_the_gaps_of_mplus():
    path = write("  1  4.5    *  -999\n  2    .  5.5   6.5\n 99  1.5   99   3.5\n")
    data = tm.read(path, names=["id", "t0", "t1", "t5"], missing=[99, -999])
    assert data.ids.tolist() == [1, 2, 99]
    nan = np.nan
    np.testing.assert_array_equal(data.values, [[4.5, nan, nan], [nan, 5.5, 6.5], [1.5, nan, 3.5]])


def test_a_header_of_times_alone_is_a_header():
    counts = pd.DataFrame(np.random.default_rng(0).poisson(5, (30, 4)), columns=[0, 2, 4, 8])
    assert tm.read(saved(counts, index=False)).times.tolist() == [0, 2, 4, 8]


@pytest.mark.parametrize("code", [99, -999, -9, 9999, 999.9])
def test_an_undeclared_code_gets_a_warning(code, terminal):
    path = saved(WEEKS.mask(WEEKS > 22, code))
    assert f"--missing {code}." in terminal("inspect", path)
    data = tm.read(path, missing=code)
    np.testing.assert_array_equal(data.values, WEEKS.mask(WEEKS > 22))
    assert "may be a code" not in " ".join(data.notes)


def test_a_code_is_told_from_a_value():
    scores = frame_of(WEEKS.columns, rows=100, level=95).round().clip(upper=99)
    assert not tm.read(saved(scores)).notes
    pressures = frame_of(WEEKS.columns, rows=100, level=20) * 5.01
    assert "missing=[99]" in tm.read(saved(pressures.mask(scores > 95, 99))).notes[0]
    visits = LONG.reset_index().assign(income=[-999, *range(35)])
    data = tm.read(saved(visits, index=False), unit="id", time="week", value="score")
    assert "'income', -999" in data.notes[0]


def test_a_code_that_is_nowhere_is_reported():
    assert tm.read(saved(WEEKS), missing=[99]).notes == ("No cell holds the missing code 99.",)


def test_long_files_with_decimal_commas_and_a_total():
    rows = [f"S{i};a;2022-0{month}-10;{i}6,5{month}" for i in range(4) for month in (1, 2, 3)]
    path = write("\n".join(["id;arm;date;score", *rows]))
    assert tm.read(path, unit="id", time="date", value="score").values[0] == 6.51
    path = write(LONG.to_csv() + "Total,,241.5\n")
    assert (
        "'Total', may be a summary" in tm.read(path, unit="id", time="week", value="score").notes[0]
    )


def test_a_table_read_in_pieces(monkeypatch):
    frame = WEEKS.assign(week0=[*range(11), 0.5], note=[*range(11), "late"]).astype(object)
    path = saved(frame.assign(week0=[*map(str, range(11)), "0.5"]))
    whole = tm.read(path)
    monkeypatch.setattr(_pieces, "_CELLS", 25)
    monkeypatch.setattr(_pieces, "_LEAST_ROWS", 1)
    pd.testing.assert_frame_equal(tm.read(path).to_frame(), whole.to_frame())
    pd.testing.assert_frame_equal(tm.read(path).units, whole.units)


def ordinal_ways():
    ordered = pd.CategoricalDtype(LEVELS, ordered=True)
    long = GRADES.rename_axis(columns="week").stack().rename("grade").reset_index()
    roles = {"unit": "id", "time": "week", "value": "grade"}
    yield lambda **levels: tm.read(saved(GRADES.assign(age=range(12))), columns="week", **levels)
    yield lambda **levels: tm.read(saved(GRADES), **levels)
    yield lambda **levels: tm.read(saved(long, index=False), **roles, **levels)
    yield lambda **levels: tm.Profiles.from_matrix(GRADES, **levels)
    yield lambda **levels: tm.Profiles.from_matrix(GRADES.to_numpy(), **levels)
    yield lambda **levels: tm.Profiles.from_long(long, **roles, **levels)
    yield lambda: tm.Profiles.from_long(long.astype({"grade": ordered}), **roles)
    yield lambda: tm.Profiles.from_matrix(GRADES.astype(ordered).assign(age=range(12)))


@pytest.mark.parametrize(("way", "build"), list(enumerate(ordinal_ways())))
def test_ordered_text_becomes_codes(way, build):
    data = build(levels=LEVELS) if way < 6 else build()
    assert data.values.flatten().tolist() == CODES.ravel().tolist()
    assert data._table.source["levels"] == LEVELS
    if way < 6:
        with pytest.raises(tm.TorchmixError, match="levels="):
            build()
        with pytest.raises(tm.TorchmixError, match="'severe', which is none of the levels"):
            build(levels=LEVELS[:2])


def test_ordered_numbers_keep_their_values():
    frame = pd.DataFrame({"id": 1, "dose": pd.Categorical([10, 50], ordered=True)})
    assert tm.Profiles.from_long(frame, unit="id", value="dose").values.tolist() == [10, 50]


def test_new_data_get_the_codes_of_the_model():
    fit = tm.EMTrainer(seed=0).fit(LINE, tm.Profiles.from_matrix(GRADES, levels=LEVELS))
    reverse = tm.Profiles.from_matrix(GRADES, levels=LEVELS[::-1])
    assert fit.predict(reverse).log_likelihood == pytest.approx(fit.log_likelihood)
    with pytest.raises(tm.TorchmixError, match="The model has the levels"):
        fit.predict(tm.Profiles.from_matrix(GRADES, levels=[*LEVELS, "fatal"]))


@pytest.mark.parametrize(
    ("frame", "header", "flags"),
    [
        (
            BMI.mask(BMI > 22, -9).join(AGES),
            True,
            "--columns ^bmi --time-columns ^age --missing -9",
        ),
        (WEEKS.mask(WEEKS > 22, 99), False, "--names id,t0,t1,t2 --missing 99"),
        (GRADES, True, "--levels none,mild,severe"),
        (BMI.join(AGES), True, "--columns ^bmi --times 1,2,3 --shared age"),
    ],
)
def test_predict_needs_no_flags_again(frame, header, flags, terminal):
    path = saved(frame, header=header)
    terminal("fit", path, *flags.split(), "-k", 2, "--degree", 1, "--out", "out")
    terminal("predict", "out", saved(frame[:8], "new.csv", header=header), "--out", "new")
    fitted = pd.read_csv("out/assignments.csv")[:8]
    pd.testing.assert_frame_equal(pd.read_csv("new/assignments.csv"), fitted, atol=1e-6)


def test_ids_in_the_last_column(terminal):
    path = saved(WEEKS.reset_index().iloc[:, ::-1], index=False)
    assert "If 'id' holds the ids" in tm.read(path).notes[0]
    graded = WEEKS.assign(site=[*"abcdefghij", "a", "b"]).reset_index().set_index("site")
    assert terminal.follow("inspect", saved(graded))[1] == "--unit id"


def test_decimal_commas_in_the_first_column_of_a_pasted_table():
    text = LONG.reset_index().iloc[:, ::-1].to_csv(sep=";", decimal=",", index=False)
    data = tm.read(write(f"```csv\n{text}```\n"), unit="id", time="week", value="score")
    assert data.values.tolist() == LONG.tolist()
