"""Figures, and the report in a real browser."""

import os
import shutil

import anndata
import numpy as np
import pandas as pd
import pytest
from selenium import webdriver

import torchmix as tm

from .zoo import fitted

SCRIPT = (
    "</script><script>document.title='run'</script><img src=x onerror=\"document.title='run'\">"
)


@pytest.fixture(scope="module")
def browser():
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if binary is None or driver is None:
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
        "disable-dev-shm-usage",
    ]
    for flag in flags + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def test_the_report_of_100000_units_is_small_searchable_and_safe(browser, tmp_path):
    genes = tm.simulate.time_course(100_000)
    data = tm.Profiles.from_matrix(genes.values, time=genes.times, ids=[SCRIPT, *genes.ids[1:]])
    selection = tm.select(
        {SCRIPT: tm.Mixture(tm.Gaussian(1, tm.means.ThinPlate()))},
        data,
        components=[2, 3],
        trainer=tm.EMTrainer(seed=0, starts=2, tol=1e-6),
    )
    path = selection.best.report(tmp_path / "report.html", selection)
    assert path.stat().st_size < 10_000_000

    browser.get(path.as_uri())
    assert browser.title == "torchmix report"
    assert (
        browser.execute_script("return [...document.images].map(image => image.naturalWidth > 300)")
        == [True] * 5
    )
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    rows = "return [...document.querySelectorAll('#rows tr')]"
    rows += ".map(row => [...row.cells].map(cell => cell.textContent))"
    assert len(browser.execute_script(rows)) == 100
    assert browser.execute_script(rows)[0][0] == SCRIPT
    browser.find_element("id", "search").send_keys("GENE099999")
    assert [row[:2] for row in browser.execute_script(rows)] == [
        ["gene099999", str(selection.best.labels["gene099999"])]
    ]
    text = browser.find_element("tag name", "body").text
    for expected in ("edge of the range", "seed was 0", f"torchmix {tm.__version__}", "std error"):
        assert expected in text


@pytest.mark.parametrize(
    "name",
    [
        "additive shared membership",
        "uniform noise",
        "negative binomial levels",
        "binomial",
        "custom group",
        "ragged nested",
        "student",
    ],
)
def test_every_family_has_a_report(name, tmp_path):
    assert fitted(name).report(tmp_path / "report.html").read_text().count("data:image/png") == 4


@pytest.mark.parametrize(
    ("kind", "ending", "start"),
    [
        ("profiles", "png", b"\x89PNG"),
        ("heatmap", "pdf", b"%PDF"),
        ("certainty", "svg", b"<?xml"),
        ("history", "png", b"\x89PNG"),
    ],
)
def test_figures_are_saved(kind, ending, start, tmp_path):
    fitted("thin plate").plot(kind, tmp_path / f"figure.{ending}")
    assert (tmp_path / f"figure.{ending}").read_bytes().startswith(start)


def test_the_plotted_curves_are_the_fitted_ones():
    fit = fitted("thin plate")
    for k, axes in enumerate(fit.plot().axes):
        x, y = axes.lines[0].get_data()
        assert np.asarray(y) == pytest.approx(fit.curves(x)[k].to_numpy())


def test_headers_are_never_mathematics_or_formulas(tmp_path):
    name = r"$\broken{$ <b>__import__('os')"
    frame = pd.DataFrame(
        {
            "id": np.arange(60) // 6,
            name: np.arange(60) % 6,
            "$y": np.sin(np.arange(60)),
            "$arm$": ["$a$", "$\\b$"] * 30,
        }
    )
    data = tm.Profiles.from_long(frame, unit="id", time=name, value="$y")
    fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1, tm.means.Polynomial(1, by="$arm$"))), data)
    assert "<b>" not in fit.report(tmp_path / "report.html").read_text() + fit._repr_html_()


def test_labels_are_written_back_by_id():
    fit = fitted("spherical")
    adata = anndata.AnnData(np.zeros((2, 3)), var=pd.DataFrame(index=["4", "other", "0"]))
    fit.annotate(adata)
    assert adata.var["cluster"].tolist() == [fit.labels[4], -1, fit.labels[0]]
    assert adata.varm["cluster_probabilities"][2] == pytest.approx(
        fit.probabilities.loc[0].to_numpy()
    )


@pytest.mark.parametrize(
    ("group", "title"),
    [
        (tm.Binomial(1, trials=20), "proportion"),
        (tm.Poisson(1), "value"),
        (tm.Poisson(1, size_factors="median-ratio"), "normalised count"),
    ],
)
def test_noise_may_come_first(group, title):
    data = fitted("binomial").data
    trainer = tm.EMTrainer(seed=0, starts=2)
    first = trainer.fit(tm.Mixture(tm.UniformNoise(), group), data).plot()
    last = trainer.fit(tm.Mixture(group, tm.UniformNoise()), data).plot()
    assert first.get_supylabel() == title
    assert first.axes[0].get_ylim() == pytest.approx(last.axes[0].get_ylim())
    assert title != "proportion" or first.axes[0].get_ylim()[1] < 1.1
