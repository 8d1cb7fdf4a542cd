"""The fast paths against their definitions: autograd, dense formulas and plain PyTorch."""

import numpy as np
import pytest
import torch

import torchmix as tm
from torchmix import covariances as cov
from torchmix import means
from torchmix._core import cores
from torchmix.em._e_step import e_step
from torchmix.em._problem import Problem
from torchmix.mixture._copies import clone
from torchmix.mixture._encoding import dataset_for
from torchmix.solvers._base import Phase
from torchmix.solvers._histograms import histograms
from torchmix.solvers._mixed import MixedSolver

from .zoo import CASES, fitted

EFFECTS = {
    "none": None,
    "slope": tm.RandomEffects("1 + time"),
    "tied slope": tm.RandomEffects("1 + time", tied=True),
    "diagonal": tm.RandomEffects(means.Polynomial(2), "diagonal"),
    "identity": tm.RandomEffects("1 + time", "identity", tied=True),
}
ERRORS = [cov.Spherical(), cov.Spherical(tied=True), cov.CAR1(), cov.CAR1(tied=True), cov.AR1()]


def problem_of(fit):
    density = clone(fit._density)
    return Problem(density, dataset_for(density, fit._table)).prepare()


@pytest.mark.parametrize(
    ("effects", "errors"),
    [(name, each) for name in EFFECTS for each in ERRORS if name != "none" or not each.spherical],
    ids=repr,
)
@torch.no_grad()
def test_scores_equal_autograd_and_the_information_its_dense_formula(effects, errors):
    data = tm.simulate.patients(30, 2, visits=(1, 7))
    model = tm.Mixture(tm.Gaussian(2, means.Polynomial(1), errors, EFFECTS[effects]))
    problem = problem_of(tm.EMTrainer(max_iter=0).fit(model, data, np.arange(30) % 2))
    (solver,), (block,) = problem.solvers, problem.blocks()
    assert isinstance(solver, MixedSolver)
    group, coordinates = solver.group, solver.newton.coordinates
    shares, scaled = torch.rand(2, 1, 2, 30, generator=torch.Generator().manual_seed(0)).double()

    terms = solver.terms(Phase())
    distances, carried = solver.distances(block, terms)
    for found, expected in zip(distances, group.distances(block), strict=True):
        np.testing.assert_allclose(found.expand(1, 2, 30), expected.expand(1, 2, 30), atol=1e-9)
    statistics = solver.statistics(block, shares, terms, carried, scaled)
    np.testing.assert_allclose(statistics["gram"], group.woodbury(block).gram(scaled), atol=1e-9)

    def objective():
        volume, squared = group.distances(block)
        return -(shares * volume + scaled * squared).sum(-1) / 2

    gradient = coordinates.derivatives(objective, second=False)[1]
    np.testing.assert_allclose(solver.derivatives(statistics, terms)[0], gradient, atol=1e-8)

    seen = block.mask[:, :, None] * block.mask[:, None, :]
    slopes = coordinates.jacobian(lambda: group.matrix(block) * seen)[0].movedim(-1, 3)
    matrix = group.matrix(block) * seen + torch.diag_embed(1 - block.mask)
    solved = matrix.inverse().unsqueeze(3) @ slopes
    fisher = torch.einsum("skn,sknaij,sknbji->skab", shares, solved, solved) / 2
    without_score = {**statistics, "score": 0 * statistics["score"]}
    np.testing.assert_allclose(solver.derivatives(without_score, terms)[1], fisher, atol=1e-8)


@pytest.mark.parametrize("name", ["student", "student ragged"])
@torch.no_grad()
def test_the_derivatives_by_df_equal_autograd(name):
    problem = problem_of(fitted(name))
    (solver,), (block,) = problem.solvers, problem.blocks()
    shares = torch.rand(1, 2, len(block), generator=torch.Generator().manual_seed(0)).double()
    terms = solver.terms(Phase())
    found = solver.statistics(block, shares, terms, solver.log_prob(block, terms)[1])["df"]
    _, gradient, hessian = solver.newton.coordinates.derivatives(
        lambda: (shares * solver.group.log_prob(block)).sum(-1), second=True
    )
    df = solver.group.log_df.exp()
    expected = torch.cat([gradient / df, (hessian[..., 0] - gradient) / df**2], -1)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_threads_and_numpy_give_the_sums_of_plain_pytorch(name, monkeypatch):
    problem = problem_of(fitted(name))
    expected = e_step(problem, Phase(refresh=True)).tensors()
    monkeypatch.setattr(cores, "_LEAST_ELEMENTS", 1)
    monkeypatch.setattr(cores, "_AVX512", True)
    monkeypatch.setattr(cores, "lanes", lambda: 3)
    monkeypatch.setattr("torchmix.design._dataset._LANE_ELEMENTS", 1)
    with cores.by_block(torch.device("cpu")):
        found = e_step(problem, Phase(refresh=True)).tensors()
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-9, atol=1e-8)


def test_a_fit_leaves_the_thread_count_as_it_was():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        tm.EMTrainer(seed=0).fit(tm.Mixture(tm.Gaussian(2)), tm.simulate.time_course(60))
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("size", [1e-3, 4.0, 1e6])
@pytest.mark.parametrize("function", [torch.lgamma, torch.digamma])
def test_sums_over_many_distinct_counts_are_exact_to_rounding(size, function):
    counts = torch.tensor(np.random.default_rng(0).lognormal(7, 3, (200, 10))).floor()
    found = histograms(*counts.unique(return_inverse=True))
    assert len(found.nodes) < len(counts.unique())
    sums = found.unit_sums(function(found.nodes + size)[None, None])
    np.testing.assert_allclose(sums[0, 0], function(counts + size).sum(1), rtol=1e-13, atol=1e-11)
