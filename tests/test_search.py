"""The search's short cuts lead to the optimum that the true labels do."""

import numpy as np
import pytest
import torch

import torchmix as tm
from torchmix._core import cores
from torchmix.em._evaluation import all_log_joints
from torchmix.fitting import _estimation
from torchmix.fitting._bar import Bar
from torchmix.fitting._estimation import Estimation
from torchmix.solvers._base import Phase

from . import zoo
from .test_closed_forms import problem_of


def gap(model, data, labels, seed=0):
    trainer = tm.EMTrainer(seed=seed)
    return trainer.fit(model, data, labels).log_likelihood - trainer.fit(model, data).log_likelihood


@pytest.mark.parametrize("layer", ["Spherical", "Diagonal", "Full"])
@pytest.mark.parametrize("far", [1, 1e5])
def test_a_search_in_single_precision_separates_tight_clusters_far_from_others(layer, far):
    rng = np.random.default_rng(0)
    labels = rng.integers(4, size=4200)
    centers = 1.5 * rng.standard_normal((4, 10)) + far * np.array([[0], [0], [1], [1]])
    data = tm.Profiles.from_matrix(rng.normal(centers[labels]))
    model = tm.Mixture(tm.Gaussian(4, covariance=getattr(tm.covariances, layer)()))
    search = Estimation(tm.EMTrainer(), model, data._table, Bar(False)).new_search([4])
    assert search.problem.dtype == torch.float32
    assert gap(model, data, labels) < 0.01


def test_newcomers_find_a_small_cluster_that_the_flat_component_had_absorbed():
    data = tm.simulate.integrated_ar(0.1, 500, 2, seed=105)
    flat = tm.StudentT(1, tm.means.Constant(), random=tm.RandomEffects("1"))
    model = tm.Mixture(tm.Gaussian(15, tm.means.ThinPlate(df=16)), flat)
    assert gap(model, data, data.units["component"], 105) < 0.1


@pytest.mark.parametrize("name", ["box-cox", "spline ragged slopes", "student transformed"])
@torch.no_grad()
def test_a_held_transform_leaves_the_density_as_it_is(name):
    problem = problem_of(zoo.fitted(name))
    np.testing.assert_allclose(
        all_log_joints(problem, Phase(holding=True)), all_log_joints(problem)
    )


@pytest.mark.parametrize("shape", [(6, 9, 1500), (6, 1500, 9), (6, 1100, 90), (700, 1100, 9)])
@pytest.mark.parametrize("transposed", [False, True])
def test_tiled_products_equal_plain_ones(shape, transposed, monkeypatch):
    monkeypatch.setattr(cores, "_AVX512", True)
    rows, inner, columns = shape
    rng = np.random.default_rng(0)
    left = rng.standard_normal((rows, inner))
    right = np.asarray(rng.standard_normal((inner, columns)), order="F" if transposed else "C")
    np.testing.assert_allclose(cores._product(left, right), left @ right, atol=1e-11)


def test_a_component_that_fits_the_sample_by_chance_gives_way_to_a_real_one(monkeypatch):
    monkeypatch.setattr(_estimation, "_PILOT_UNITS", (300, 300))
    monkeypatch.setattr(_estimation, "_UNITS_PER_PARAMETER", 0)
    monkeypatch.setattr(_estimation, "_WIDE_ELEMENTS", 0)
    generator = np.random.default_rng(0)
    labels = generator.integers(3, size=6000)
    centers = np.pad(np.diag([0.0, 3.0, 8.0]), ((0, 0), (0, 5)))
    data = tm.Profiles.from_matrix(centers[labels] + generator.standard_normal((6000, 8)))
    assert gap(tm.Mixture(tm.Gaussian(3, covariance=tm.covariances.Full())), data, labels) < 0.1
