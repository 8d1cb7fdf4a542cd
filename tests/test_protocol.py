"""Every kind of component goes through the same checks."""

import numpy as np
import pytest
import torch

import torchmix as tm
from torchmix.design import _dataset
from torchmix.mixture._encoding import blocks_for, dataset_for

from . import oracle
from .zoo import CASES, MODULES, dataset, fit_case, fitted

pytestmark = pytest.mark.parametrize("name", CASES)


def test_density_equals_the_dense_formula(name):
    fit = fitted(name)
    expected = oracle.log_densities(fit)
    # A quadrature promises 0.01 in all.
    integrated = any(getattr(group, "quadrature", None) for group in fit.model.groups)
    each, total = (5e-3, 0.01) if integrated else (1e-6, 1e-5)
    assert fit.model.log_prob(fit.data).detach().numpy() == pytest.approx(expected, abs=each)
    assert fit.log_likelihood == pytest.approx(expected.sum(), abs=total)
    assert fit.model.posterior(fit.data).detach().numpy() == pytest.approx(
        fit.probabilities.to_numpy(), abs=1e-9
    )


def test_em_climbs_to_a_point_with_zero_score(name):
    fit = fitted(name)
    assert fit.converged
    assert fit.n_components == CASES[name][1]().n_components
    if not len(fit.smoothing.columns) or "fixed" in name:
        assert fit.history["objective"].diff().min() > -1e-9 or len(fit.history) == 1
    model = fit.model
    objective = model.log_prob(fit.data).sum() - model.penalty()
    scores = torch.autograd.grad(objective, list(model.parameters()), materialize_grads=True)
    assert torch.cat([score.flatten() for score in scores]).abs().max() < 2e-3


def test_louis_information_is_minus_the_hessian(name):
    fit = fitted(name)
    parameters = list(fit.model.parameters())

    def flat_gradient(value, **options):
        pieces = torch.autograd.grad(
            value, parameters, materialize_grads=True, retain_graph=True, **options
        )
        return torch.cat([piece.flatten() for piece in pieces])

    score = flat_gradient(fit.model.log_prob(fit.data).sum(), create_graph=True)
    hessian = torch.stack([flat_gradient(entry) for entry in score]).numpy()
    information = fit.information()
    assert np.abs(information.observed.to_numpy() + hessian).max() < 1e-8 * max(
        1, np.abs(hessian).max() / 100
    )

    # The complete information is the curvature of EM's Q, with the memberships held fixed.
    density = fit.model._density
    joints = [density.log_joint(b) for b in blocks_for(density, dataset_for(density, fit._table))]
    expected = sum((joint.detach().softmax(1) * joint).sum() for joint in joints)
    slope = flat_gradient(expected, create_graph=True)
    curvature = torch.stack([flat_gradient(entry) for entry in slope]).numpy()
    tolerance = 1e-8 * max(1, np.abs(curvature).max() / 100)
    assert np.abs(information.complete.to_numpy() + curvature).max() < tolerance
    assert np.abs(information.missing.to_numpy() - (hessian - curvature)).max() < tolerance
    assert np.linalg.eigvalsh(information.missing).min() > -1e-6


def test_chunks_give_the_same_fit_as_the_whole(name, monkeypatch):
    whole = fit_case(name, tol=0, max_iter=3)
    plan = _dataset.Dataset._plan
    monkeypatch.setattr(
        _dataset.Dataset, "_plan", lambda self, width, lanes: plan(self, lambda length: 2**20, 1)
    )
    assert fit_case(name, tol=0, max_iter=3).log_likelihood == pytest.approx(
        whole.log_likelihood, rel=1e-8
    )


def test_a_saved_fit_predicts_identically(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit")
    loaded = tm.load(tmp_path / "fit", modules=MODULES[name]() if name in MODULES else None)
    assert loaded.predict(fit.data).probabilities.equals(fit.predict(fit.data).probabilities)
    assert loaded.labels.equals(fit.labels)
    assert loaded.parameters().equals(fit.parameters())
    assert loaded.summary() == fit.summary()


def test_samples_follow_the_model(name):
    """The score of the density has mean zero under the model's own samples."""
    fit = fitted(name)
    model, data = fit.model, fit.data[np.tile(np.arange(len(fit.data)), 10)]
    parameters, scores = list(model.parameters()), []
    for seed in range(12):
        total = model.log_prob(model.sample(data, seed=seed)).sum()
        scores.append(
            torch.cat(
                [
                    g.flatten()
                    for g in torch.autograd.grad(total, parameters, materialize_grads=True)
                ]
            )
        )
    scores = torch.stack(scores).numpy()
    if name in ("negative binomial levels", "negative binomial abundance"):
        # Its level is a plug-in and no maximum, so that identity does not hold. The totals do.
        totals = [model.sample(data, seed=seed).values.nansum() for seed in range(12)]
        assert float(np.mean(totals) / data.values.nansum()) == pytest.approx(1, abs=0.03)
    else:
        assert (np.abs(scores.mean(0)) <= 5.5 * scores.std(0, ddof=1) / 12**0.5 + 1e-6).all()
    assert torch.equal(model.sample(fit.data, seed=1).values.isnan(), fit.data.values.isnan())


def test_blind_starts_create_no_tensor_on_the_default_device(name):
    kind, build = CASES[name]
    data, model = dataset(kind)[0], build()
    with torch.device("meta"):
        fit = tm.EMTrainer(seed=0, starts=4, moves=1, tol=1e-6, max_iter=30).fit(model, data)
        table, filled = fit.parameters(), fit.impute()
        fit.model.sample(data)
        fit.bands()
    assert np.isfinite(table["estimate"]).all()
    assert not filled.values.isnan().any()
    # Blind starts may find a higher peak than the true labels do. In one penalised case they end
    # 0.44 lower in the likelihood, which is not what a penalised fit maximises.
    shortfall = 0.5 if name == "p-spline holes" else 0.01
    assert fit.log_likelihood > fitted(name).log_likelihood - shortfall
    assert fit.plot().axes[0].lines
