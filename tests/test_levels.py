"""Every level of a factor has a curve."""

import numpy as np
import pandas as pd
import pytest

import torchmix as tm
from torchmix import means
from torchmix.results import _curves


def sites(count, mean, *, text=True, time="time"):
    """Site j lies at the height j."""
    frame = pd.DataFrame({"unit": np.arange(16 * count) // 4, "time": np.arange(16 * count) % 4})
    site = frame["unit"] % count
    frame["site"] = site.map("s{:03}".format) if text else site
    frame["sex"] = np.where(frame["unit"] // count % 2, "f", "m")
    frame["value"] = site + np.random.default_rng(0).normal(0, 0.05, len(frame))
    data = tm.Profiles.from_long(frame, unit="unit", time=time, value="value")
    return tm.EMTrainer(starts=1).fit(tm.Mixture(tm.Gaussian(1, mean)), data)


@pytest.mark.parametrize("text", [True, False], ids=["names", "numbers"])
@pytest.mark.parametrize(
    ("mean", "count"),
    [
        (means.Linear("time + C(site)"), 30),
        (means.Polynomial(1, by="site"), 30),
        (means.Free(by="site"), 12),
    ],
    ids=repr,
)
def test_every_level_has_its_own_curve(mean, count, text):
    result = sites(count, mean, text=text)
    assert result.curves([1])[0].to_numpy() == pytest.approx(np.arange(count), abs=0.1)
    assert result.bands([1, 2])["site"].nunique() == count


def test_every_combination_has_a_curve_without_a_time_axis():
    assert len(sites(30, means.Linear("sex + site"), time=None).curves()) == 60


def test_of_very_many_combinations_every_level_is_kept(monkeypatch):
    for module in ("mixture._description", "results._curve_rows"):
        monkeypatch.setattr(f"torchmix.{module}.MOST_COMBINATIONS", 10)
    result = sites(30, means.Linear("sex + site"))
    with pytest.warns(tm.TorchmixWarning, match="too many combinations"):
        levels = result.curves([1]).index.to_frame()
    assert levels.nunique().to_dict() == {"sex": 2, "site": 30, "time": 1}
    assert len(levels) < 60


def test_bands_in_pieces_equal_the_whole(monkeypatch):
    result = sites(30, means.Polynomial(1, by="site"))
    whole = result.bands(np.arange(20))
    monkeypatch.setattr(_curves, "_ELEMENTS", 1)
    pd.testing.assert_frame_equal(result.bands(np.arange(20)), whole)


def test_a_saved_list_that_was_cut_short_is_completed_from_the_data(tmp_path):
    result = sites(30, means.Linear("site"))
    levels = result._density.frozen.levels
    levels["site"] = levels["site"][:24]
    assert len(tm.load(result.save(tmp_path / "fit")).curves([1])) == 30


@pytest.mark.parametrize(("count", "drawn"), [(10, 10), (30, 30), (100, 60)])
def test_each_plotted_line_follows_one_level(count, drawn):
    figure = sites(count, means.Linear("time + site")).plot()
    lines = figure.axes[0].lines
    assert len(lines) == drawn
    assert max(np.ptp(line.get_ydata()) for line in lines) < 0.1
    assert bool(figure.legends) == (count == 10)
    assert count == 10 or f"of {count} levels of site" in figure.get_suptitle()
