"""MaxQuant and GEO files, unlogged intensities, and a control that treatments share."""

import numpy as np
import pandas as pd
import pytest

import torchmix as tm

from .files import frame_of, saved, write

pytestmark = pytest.mark.usefixtures("in_new_folder")

LFQ = np.array([[5e6, 0, 7e6], [1e6, 2e6, 0], [3e6, 3e6, 3e6], [4e6, 4e6, 4e6]])


def protein_groups(samples):
    frame = pd.DataFrame({"Protein IDs": ["P0", "P1", "REV__P2", "P3"], "Score": 9.5})
    frame["Peptide counts (all)"] = ["4;3", "5", "6", "7"]
    for quantity, values in [
        ("Peptides", LFQ // 1e6),
        ("Intensity", 2 * LFQ),
        ("LFQ intensity", LFQ),
    ]:
        frame[[f"{quantity} {sample}" for sample in samples]] = values
    frame["Potential contaminant"] = ["", "", "", "+"]
    return saved(frame, "proteinGroups.txt", sep="\t", index=False)


@pytest.mark.parametrize("samples", [["0h", "2h", "6h"], ["wt-1", "wt-2", "ko-1"]])
def test_maxquant(samples):
    data = tm.read(protein_groups(samples))
    assert data.ids.tolist() == ["P0", "P1"]
    np.testing.assert_array_equal(data.values, np.where(LFQ == 0, np.nan, LFQ)[:2])
    assert data.log().values.isnan().sum() == 2
    assert (data.times is None) == ("wt-1" in samples)
    notes = " ".join(data.notes)
    assert "Left out 2 rows" in notes
    assert "2 zeros" in notes


def test_maxquant_with_another_quantity_or_a_sheet():
    path = protein_groups(["a", "b", "c"])
    assert tm.read(path, columns="^Intensity ").values.nansum() == 2 * LFQ[:2].sum()
    assert not tm.read(path, columns="^Peptides ").values.isnan().any()
    sheet = pd.DataFrame({"sample": ["a", "b", "c"], "time": [0, 1, 5]})
    assert tm.read(path, samples=sheet).times.tolist() == [0, 1, 5]


def soft(subsets, samples, end="!dataset_table_end\n"):
    lines = ["^DATABASE = Geo", "^DATASET = GDS0"]
    for kind, description, members in subsets:
        lines += ["^SUBSET = GDS0_1", f"!subset_description = {description}"]
        lines += ["!subset_sample_id = " + ",".join(f"GSM{j}" for j in members)]
        lines += [f"!subset_type = {kind}"]
    frame = frame_of([f"GSM{j}" for j in range(samples)], rows=30, first="ID_REF")
    frame.insert(0, "IDENTIFIER", "gene")
    table = frame.assign(GI=range(30)).to_csv(sep="\t")
    return write("\n".join([*lines, "!dataset_table_begin", table + end]), "GDS0.soft")


def test_a_soft_data_set():
    times = [("time", f"{5 * j} min", [j]) for j in range(3)]
    data = tm.read(soft(times, 3))
    assert data.values.shape == (30, 3)
    assert data.times.tolist() == [0, 5, 10]
    with pytest.raises(tm.TorchmixError, match="cut short"):
        tm.read(soft(times, 3, end=""))


def test_other_subsets_are_conditions():
    times = [("time", "30 min", [0, 2]), ("time", "1 h", [1, 3])]
    data = tm.read(soft([*times, ("agent", "salt", [0, 1]), ("agent", "heat", [2, 3])], 4))
    assert data.samples["time"].tolist() == [30, 30, 60, 60]
    assert data.samples["condition"].tolist() == ["salt", "heat", "salt", "heat"]


@pytest.mark.parametrize("reference", ["", "!Sample_characteristics_ch1" + "\ttime: 0h" * 4 + "\n"])
def test_times_in_the_second_channel(reference):
    times = "".join(f'\t"time: {hours}h"' for hours in (0, 2, 4, 8))
    table = frame_of([f"GSM{j}" for j in range(4)], first="ID_REF").to_csv(sep="\t")
    text = f"{reference}!Sample_characteristics_ch2{times}\n!series_matrix_table_begin\n{table}"
    assert tm.read(write(text + "!series_matrix_table_end\n")).times.tolist() == [0, 2, 4, 8]


def test_times_in_folders_and_behind_a_prefix():
    paths = [f"star2/wt_{hours}h/Aligned.sortedByCoord.out.bam" for hours in (0, 2, 8)]
    assert tm.read(saved(frame_of(paths))).times.tolist() == [0, 2, 8]
    sheet = pd.DataFrame({"sample": ["wt_0h", "wt_2h", "wt_8h"], "time": [1, 3, 9]})
    assert tm.read("table.csv", samples=sheet).times.tolist() == [1, 3, 9]
    data = tm.read(saved(frame_of([f"TRTd0{day}_{copy}" for day in (0, 3, 9) for copy in (1, 2)])))
    assert data.times.tolist() == [0, 3, 9]
    assert set(data.samples["replicate"]) == {"1", "2"}


def test_unlogged_intensities_get_a_warning(terminal):
    levels = np.exp(np.random.default_rng(0).normal(4, 2, (60, 1)))
    path = saved(frame_of(["0h", "2h", "4h"], rows=60, first="gene") * levels)
    assert "--log --standardize" in terminal("fit", path, "-k", 1, "--out", "raw")
    model = tm.Mixture(tm.Gaussian(1))
    for data in (tm.read(path).log(), tm.read(saved(frame_of(["0h", "2h"], 60, level=100)))):
        assert "intensities" not in " ".join(tm.EMTrainer(seed=0).fit(model, data).warnings)


SHARED = ["Ctrl_0h", "Cold_3h", "Cold_6h", "Heat_3h", "Heat_6h"]


@pytest.mark.parametrize(
    "headers",
    [
        SHARED,
        ["Ctrl_0h", "Cold_3h", "Heat_3h"],
        [f"{header}_{copy}" for header in SHARED for copy in (1, 2)],
        [f"{header}_{copy}" for header in [*SHARED[:4], "Heat_0h"] for copy in (1, 2)],
    ],
)
def test_a_shared_control_fits_by_default(headers, terminal):
    path = saved(frame_of(headers, rows=40, first="gene"))
    assert "Conditions Ctrl" in terminal("fit", path, "-k", 2, "--out", "out")
    terminal("predict", "out", path, "--out", "new")
    fitted = pd.read_csv("out/assignments.csv")
    pd.testing.assert_frame_equal(pd.read_csv("new/assignments.csv"), fitted, atol=1e-6)


def test_treatments_beside_a_control_are_one_measure_whatever_their_levels():
    frame = frame_of(SHARED, rows=40, first="gene")
    frame[["Heat_3h", "Heat_6h"]] += 50
    assert tm.read(saved(frame)).values.shape == (40, 5)


@pytest.mark.parametrize(
    ("headers", "design"),
    [
        (SHARED, [[1, 0, 0], [1, 3, 0], [1, 6, 0], [1, 0, 3], [1, 0, 6]]),
        (
            ["Air_3h_1", "Air_3h_2", "Cold_1h_1", "Cold_3h_1", "Cold_6h_1", "Cold_6h_2"],
            [[1, 0, 0], [1, 0, 0], [1, 1, 1], [1, 1, 3], [1, 1, 6], [1, 1, 6]],
        ),
    ],
    ids=["shared", "seen once"],
)
def test_lines_beside_a_control_are_those_of_least_squares(headers, design):
    frame = frame_of(headers, first="gene")
    model = tm.Mixture(tm.Gaussian(1, tm.means.Polynomial(1, by="condition")))
    fit = tm.EMTrainer(seed=0).fit(model, tm.read(saved(frame)))
    for coefficient in np.linalg.lstsq(np.array(design, float), frame.mean().to_numpy())[0]:
        assert pytest.approx(coefficient) in fit.parameters()["estimate"].tolist()
