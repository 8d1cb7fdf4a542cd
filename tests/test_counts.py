import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import torchmix as tm
from torchmix.mixture._encoding import blocks_for, dataset_for

R = json.loads((Path(__file__).parent / "fixtures" / "counts.json").read_text())


def fit_like_r(family, count, mean):
    group = {
        "poisson": lambda: tm.Poisson(count, mean, size_factors=R["sizes"]),
        "negative_binomial": lambda: tm.NegativeBinomial(count, mean, size_factors=R["sizes"]),
        "binomial": lambda: tm.Binomial(count, mean, trials=12),
    }[family]()
    data = tm.Profiles.from_matrix(R["data"][family], time=R["times"])
    return tm.EMTrainer(seed=0, tol=1e-12).fit(
        tm.Mixture(group), data, R["labels"] if count > 1 else None
    )


@pytest.mark.parametrize("family", R["glm"])
def test_one_component_matches_glm(family):
    expected, fit = R["glm"][family], fit_like_r(family, 1, tm.means.Polynomial(2))
    table = fit.parameters()
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-6)
    assert fit.n_parameters == expected["n_parameters"]
    assert table["estimate"][:3].tolist() == pytest.approx(expected["coefficients"], rel=1e-4)
    assert table["std_error"][:3].tolist() == pytest.approx(expected["std_errors"], rel=1e-4)
    if "dispersion" in expected:
        assert table["estimate"].iloc[3] == pytest.approx(expected["dispersion"], rel=1e-4)


@pytest.mark.parametrize("family", R["mgcv"])
def test_one_smooth_matches_mgcv(family):
    expected, fit = (
        R["mgcv"][family],
        fit_like_r(family, 1, tm.means.ThinPlate(8, criterion="REML")),
    )
    assert fit.edf[0] == pytest.approx(expected["edf"], abs=0.05)
    assert fit.curves([*R["times"], 4])[0].tolist() == pytest.approx(expected["curve"], rel=2e-3)


@pytest.mark.parametrize("family", R["flexmix"])
def test_mixtures_match_flexmix(family):
    expected, fit = R["flexmix"][family], fit_like_r(family, 2, tm.means.Polynomial(2))
    assert (
        -1e-7 < fit.log_likelihood - expected["log_likelihood"] < 1e-5
    )  # flexmix stops just short
    assert fit.n_parameters == expected["n_parameters"]
    assert fit.weights == pytest.approx(expected["weights"], abs=1e-3)
    found = fit.parameters().query("name != 'weight'")["estimate"].to_numpy().reshape(2, 3)
    assert found == pytest.approx(np.array(expected["coefficients"]), abs=1e-3)


def test_levels_cluster_by_shape_and_are_counted():
    data = tm.simulate.counts(400, 3, abundance=30, seed=2)
    trainer, mean = tm.EMTrainer(seed=0, starts=8), tm.means.BSpline(5)
    plain = trainer.fit(tm.Mixture(tm.NegativeBinomial(3, mean, size_factors="size")), data)
    shaped = trainer.fit(
        tm.Mixture(tm.NegativeBinomial(3, mean, size_factors="median-ratio", level=True)), data
    )
    assert adjusted_rand_score(data.units["component"], shaped.labels) > 0.95
    assert adjusted_rand_score(data.units["component"], plain.labels) < 0.3
    assert plain.n_parameters == 3 * 6 + 2
    assert shaped.n_parameters == 3 * 5 + 2 + 400 + 23


def test_a_poisson_level_is_the_maximum_likelihood_one():
    values = np.random.default_rng(0).poisson(np.outer([2, 9, 30, 5], [1, 2, 4]))
    fit = tm.EMTrainer().fit(tm.Mixture(tm.Poisson(1, level=True)), tm.Profiles.from_matrix(values))
    assert fit.log_likelihood == pytest.approx(
        stats.poisson(stats.contingency.expected_freq(values)).logpmf(values).sum()
    )


@pytest.mark.parametrize("method", ["total", "median-ratio"])
def test_size_factors_remove_library_sizes(method):
    sizes = np.array([1, 4, 0.5, 2])
    values = np.random.default_rng(0).poisson(200 * sizes, (300, 4))
    fit = tm.EMTrainer().fit(
        tm.Mixture(tm.Poisson(1, size_factors=method)), tm.Profiles.from_matrix(values)
    )
    assert fit.curves()[0].to_numpy() == pytest.approx(200 * stats.gmean(sizes), rel=0.02)


@pytest.mark.parametrize("family", [tm.Poisson, tm.NegativeBinomial])
@pytest.mark.parametrize("level", [False, True])
def test_all_zero_genes_do_not_stop_a_fit(family, level):
    values = tm.simulate.counts(150, 2, n_times=6, replicates=1).values.clone()
    values[:30] = 0
    model = tm.Mixture(family(3, tm.means.ThinPlate(), level=level), tm.UniformNoise())
    fit = tm.EMTrainer(seed=0, starts=4).fit(model, tm.Profiles.from_matrix(values))
    assert fit.converged
    assert np.isfinite(fit.probabilities).all(axis=None)
    assert np.isfinite(fit.bic)


@pytest.mark.parametrize(
    ("value", "word"), [(-1, "negative"), (2.5, "fractional"), (13, "more than its trials")]
)
def test_bad_counts_name_the_cell(value, word):
    frame = pd.DataFrame(np.ones((3, 3)), ["a", "b", "c"], ["T0", "T1", "T2"])
    frame.loc["b", "T2"] = value
    with pytest.raises(tm.TorchmixError, match=f"row 'b', column 'T2'.*{word}"):
        tm.EMTrainer().fit(tm.Mixture(tm.Binomial(1, trials=12)), tm.Profiles.from_matrix(frame))


def test_counts_in_the_millions_converge():
    model = tm.Mixture(tm.NegativeBinomial(2, tm.means.ThinPlate()))
    assert (
        tm.EMTrainer(seed=0, starts=4)
        .fit(model, tm.simulate.counts(200, 2, abundance=1e6))
        .converged
    )


def test_trials_from_a_column_and_binomial_levels():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": np.repeat(np.arange(80), 6),
            "t": np.tile(np.arange(6), 80),
            "n": rng.integers(20, 60, 480),
        }
    )
    eta = rng.normal(0, 1, 80)[frame["id"]] + np.where(frame["id"] < 40, 0.4, -0.4) * (
        frame["t"] - 2.5
    )
    data = tm.Profiles.from_long(
        frame.assign(y=rng.binomial(frame["n"], 1 / (1 + np.exp(-eta)))),
        unit="id",
        time="t",
        value="y",
    )
    fit = tm.EMTrainer(seed=0, starts=4).fit(
        tm.Mixture(tm.Binomial(2, tm.means.Polynomial(1), trials="n", level=True)), data
    )
    assert adjusted_rand_score(np.arange(80) < 40, fit.labels) == 1
    assert sorted(fit.parameters().query("name == 't'")["estimate"]) == pytest.approx(
        [-0.4, 0.4], abs=0.05
    )


def test_what_is_out_of_scope_is_refused():
    with pytest.raises(tm.TorchmixError, match="not supported for counts"):
        tm.Poisson(2, covariance=tm.covariances.AR1())
    with pytest.raises(tm.TorchmixError, match="cannot be mixed"):
        tm.Mixture(tm.Poisson(2), tm.Gaussian(1))


@pytest.mark.parametrize(
    "family", [tm.Poisson, tm.NegativeBinomial, partial(tm.Binomial, trials=40)]
)
def test_the_densities_of_the_values_sum_to_that_of_the_unit(family):
    values = np.random.default_rng(0).poisson(6, (30, 4)).astype(float)
    values[0, 1] = np.nan
    fit = tm.EMTrainer().fit(tm.Mixture(family(1, level=True)), tm.Profiles.from_matrix(values))
    (group,) = fit._density.groups
    (block,) = blocks_for(fit._density, dataset_for(fit._density, fit._table))
    total = (group.log_density(block, group.eta(block)) * block.mask).sum()
    assert total.item() == pytest.approx(fit.log_likelihood)


def test_a_density_that_the_solver_would_ignore_is_refused():
    with pytest.raises(TypeError, match="from Counts"):
        type("Truncated", (tm.Poisson,), {"log_density": lambda self, block, eta: eta})
