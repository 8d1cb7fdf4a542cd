"""Gene sets in clusters."""

import functools
import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchmix as tm

from .cohorts import fit

pytestmark = pytest.mark.usefixtures("in_new_folder")


@functools.cache
def clustered():
    """The last ten genes have no value, and so are no part of the background."""
    course = tm.simulate.time_course(600)
    values = course.values.clone()
    values[-10:] = np.nan
    data = tm.Profiles.from_matrix(values, ids=[f"G{i}" for i in range(600)])
    return fit(tm.Mixture(tm.Gaussian(6)), data, course.units["component"].to_numpy())


def gmt(sets, name="sets.gmt"):
    Path(name).write_text(
        "".join(f"{key}\tabout\t" + "\t".join(own) + "\n" for key, own in sets.items())
    )
    return name


def test_p_values_are_the_hypergeometric_tail_among_the_clustered_genes():
    labels = clustered().labels
    rng = np.random.default_rng(0)
    pool = np.array([*labels.index, *(f"other{i}" for i in range(100))])
    sets = {f"random{i}": rng.choice(pool, rng.integers(1, 900)) for i in range(60)}
    sets |= {"all": pool, "cluster": labels.index[labels == 2], "absent": ["x", "G599"]}
    found = tm.enrichment(clustered(), gmt(sets))
    table = found.table
    assert set(sets) - set(table["set"]) == {"absent"}
    background = labels[labels >= 0]
    inside = {name: background[background.index.isin(own)] for name, own in sets.items()}
    overlaps = [
        (inside[s] == k).sum() for s, k in zip(table["set"], table["component"], strict=True)
    ]
    sizes = [len(inside[name]) for name in table["set"]]
    clusters = background.value_counts()[table["component"]]
    expected = stats.hypergeom.sf(np.array(overlaps) - 1, 590, sizes, clusters)
    np.testing.assert_allclose(table["p_value"], expected, 1e-10)
    np.testing.assert_allclose(
        table["q_value"], stats.false_discovery_control(expected.clip(0, 1)), 1e-10
    )
    assert table["genes"][0].split() == labels.index[labels == 2].tolist()
    assert found.matched == 590
    assert "590 of the 590 clustered ids" in repr(found)


def test_each_spellman_phase_is_found_and_shuffled_sets_are_not(shared):
    data = tm.read(shared.data("spellman_613.csv")).standardize()
    result = fit(tm.Mixture(tm.Gaussian(8, tm.means.ThinPlate())), data, tol=1e-7)
    phases = data.units["phase"].to_numpy()

    def significant(phases):
        sets = {phase: data.ids[phases == phase] for phase in set(phases)}
        return set(tm.enrichment(result, gmt(sets)).table.query("q_value < 0.05")["set"])

    assert len(significant(phases)) == 5
    rng = np.random.default_rng(0)
    assert sum(bool(significant(rng.permutation(phases))) for _ in range(40)) <= 3


def test_few_matches_show_ids_from_each_side():
    lower = [f"g{i}" for i in range(500)]
    with pytest.warns(tm.TorchmixWarning, match=r"1 of the 590 .*'G1'.*'g0'.*lower case"):
        tm.enrichment(clustered(), {"a": [*lower, "G0"]})
    with pytest.raises(tm.TorchmixError, match=r"0 of the 590 .*'G0'.*'ENSG1'.*one kind of id"):
        tm.enrichment(clustered(), {"a": ["ENSG1"]})


def test_a_repeated_gene_counts_once():
    values = clustered().data.values[:40]
    ids = [*(f"G{i}" for i in range(20)), *(f"G{i}#2" for i in range(20))]
    result = fit(tm.Mixture(tm.Gaussian(1)), tm.Profiles.from_matrix(values, ids=ids))
    with pytest.warns(tm.TorchmixWarning, match="20 repeats did not"):
        assert tm.enrichment(result, {"a": ids[:20]}).table["cluster_size"].tolist() == [20]


def test_untidy_files_are_read_alike():
    expected = tm.enrichment(clustered(), gmt({"é": ["G1", "G2"], "b": ["G3"]})).table
    text = "é\tabout\tG1 \t G2\tG1\t\t\r\n\r\nb\tabout\tG3\xa0"
    for content in (text.encode("utf-8-sig"), text.encode("utf-16"), gzip.compress(text.encode())):
        Path("other.gmt").write_bytes(content)
        assert tm.enrichment(clustered(), "other.gmt").table.equals(expected)


def test_quotes_around_a_cell_are_not_part_of_it():
    expected = tm.enrichment(clustered(), gmt({'a "b" c': ["G1", "G2"], '5" "end': ["G3"]})).table
    Path("other.gmt").write_text('"a ""b""\tc"\t"about"\t"G1"\t"G2"\n5" "end\tabout\t"G3"\n')
    assert tm.enrichment(clustered(), "other.gmt").table.equals(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\t\tG1\nb,about,G1,G2\n", "Line 2 of sets.gmt is no gene set: 'b,about"),
        ("a\tabout\t\t\n", "Line 1 .* at least one gene"),
        ("a\tabout\tG1 G2 G3\n", "Line 1 .* separated by tabs"),
        ("\tabout\tG1\n", "Line 1 .* needs a name"),
        ("a\t\tG1\n\na\t\tG2\n", "Lines 1 and 3 .* 'a'"),
        ("\n", "no gene set|empty"),
    ],
)
def test_a_malformed_file_is_refused(text, message):
    Path("sets.gmt").write_text(text)
    with pytest.raises(tm.TorchmixError, match=message):
        tm.enrichment(clustered(), "sets.gmt")


def test_text_from_the_file_stays_text(terminal):
    result = clustered()
    pd.DataFrame(result.data.values.numpy(), result.data.ids).to_csv("genes.csv")
    names = ["<script>alert(1)</script>", "=HYPERLINK(1)", r"$\frac$ {{7*7}}"]
    gmt({name: result.labels.index[result.labels == k] for k, name in enumerate(names)})
    arguments = [
        "fit",
        "genes.csv",
        "-k",
        6,
        "--starts",
        4,
        "--mean",
        "free",
        "--gene-sets",
        "sets.gmt",
    ]
    assert "no column 'age'" in terminal(*arguments, "--describe", "age", "-o", "out", code=1)
    assert "clustered ids are among" in terminal(*arguments, "-o", "out")
    page = Path("out/report.html").read_text()
    assert "&lt;script&gt;alert(1)" in page and names[0] not in page and names[2] in page
    assert set(pd.read_csv("out/enrichment.csv")["set"]) == {names[0], f"'{names[1]}", names[2]}
    assert Path("out/enrichment.png").exists()
