"""Agreement with R's mgcv, flexmix, nlme, lcmm, CORM and mclust on real data."""

from itertools import zip_longest

import numpy as np
import pandas as pd
import pytest
import torch

import torchmix as tm
from torchmix import covariances as cov
from torchmix import means

from . import oracle

RE = tm.RandomEffects


def fit_one(data, init=None, **group):
    count = 1 if init is None else len(set(init))
    return tm.EMTrainer(seed=0).fit(tm.Mixture(tm.Gaussian(count, **group)), data, init)


@pytest.fixture(scope="module")
def spellman(shared):
    return tm.read(shared.data("spellman_613.csv")).standardize()


def test_penalised_fit_from_the_phases_matches_the_paper(spellman):
    fit = fit_one(spellman, spellman.units["phase"], mean=means.ThinPlate(df=18))
    assert fit.converged
    assert fit.bic == pytest.approx(26263, abs=3)
    assert np.sort(fit.edf) == pytest.approx([14.2, 16.3, 17.4, 17.5, 17.5], abs=0.15)


def test_unpenalised_fit_from_the_phases_matches_flexmix(spellman, shared):
    expected = shared.reference("flexmix")["fits"]["bspline_17"]
    fit = fit_one(spellman, spellman.units["phase"], mean=means.BSpline(df=18))
    assert fit.bic == pytest.approx(26315, abs=1)
    assert fit.n_parameters == expected["n_parameters"]
    assert 0 <= fit.log_likelihood - expected["log_likelihood"] < 0.5
    agreement = pd.crosstab(fit.labels.to_numpy(), np.array(expected["labels"])).max(axis=1).sum()
    assert agreement >= 0.98 * len(spellman)


def test_single_smooths_match_mgcv(spellman, shared):
    reference = shared.reference("mgcv")
    for expected in reference["fits"]:
        genes = spellman[(spellman.units["phase"] == expected["phase"]).to_numpy()]
        mean = means.ThinPlate(expected["basis_dimension"], criterion=expected["criterion"])
        fit = fit_one(genes, mean=mean)
        restricted = expected["criterion"] == "REML"
        assert fit.edf[0] == pytest.approx(expected["edf"], abs=0.03 if restricted else 0.2)
        curve = fit.curves(reference["curve_times"])[0].to_numpy()
        assert curve == pytest.approx(expected["curve"], abs=1e-3 if restricted else 1e-2)


def paquid(shared):
    frame = pd.read_csv(shared.data("paquid.csv"))
    return tm.Profiles.from_long(
        frame.assign(t=(frame["age"] - 65) / 10), unit="ID", time="t", value="IST"
    )


def nlme_data(shared, name):
    if name == "paquid.csv":
        return paquid(shared)
    if name == "ovary.csv":
        return tm.read(shared.data(name), unit="mare", time="visit", value="follicles")
    if name == "body_weight.csv":
        return tm.read(shared.data(name), unit="rat", time="day", value="weight")
    return tm.read(
        shared.data(name), unit="gene", time="time", value="expression", replicate="replicate"
    )[:30]


WAVE = means.Linear("sin(2 * pi * time) + cos(2 * pi * time)")
GROWTH = means.Linear("day * diet")
NLME = {
    "ar1": {"mean": WAVE, "covariance": cov.AR1()},
    "exchangeable": {"mean": WAVE, "covariance": cov.Exchangeable()},
    "intercept_ar1": {"mean": WAVE, "covariance": cov.AR1(), "random": RE("1")},
    "intercept_arma11": {"mean": WAVE, "covariance": cov.ARMA(1, 1), "random": RE("1")},
    "slope": {"mean": GROWTH, "random": RE("1 + day")},
    "slope_diagonal": {"mean": GROWTH, "random": RE("1 + day", "diagonal")},
    "slope_car1": {"mean": GROWTH, "random": RE("1 + day"), "covariance": cov.CAR1()},
    "slope_gaussian": {
        "mean": GROWTH,
        "random": RE("1 + day"),
        "covariance": cov.SquaredExponential(),
    },
    "slope_variance_by_diet": {
        "mean": GROWTH,
        "random": RE("1 + day"),
        "covariance": cov.Spherical(by="diet"),
    },
    "ragged_intercept_car1": {
        "mean": means.Polynomial(2),
        "random": RE("1"),
        "covariance": cov.CAR1(),
    },
    "ragged_slope": {"mean": means.Polynomial(2), "random": RE("1 + t")},
    "nested_replicates": {
        "mean": means.Polynomial(1),
        "random": [RE("1"), RE("1", level="replicate")],
    },
}


@pytest.mark.parametrize("name", NLME)
def test_mixed_models_match_nlme(shared, name):
    expected = shared.reference("nlme")["fits"][name]
    fit = fit_one(nlme_data(shared, expected["data"]), **NLME[name])
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-3)
    assert fit.n_parameters == expected["n_parameters"]

    found = fit.parameters()["estimate"].tolist()
    wanted = list(expected["coefficients"].values())
    wanted += [
        (expected["sigma"] * ratio) ** 2
        for ratio in [1, *expected.get("variance_function", {}).values()]
    ]
    wanted += expected.get("correlation", {}).values()
    for matrix in map(np.array, expected.get("random_covariance", {}).values()):
        wanted += [*np.diag(matrix), *(v for v in matrix[np.tril_indices(len(matrix), -1)] if v)]
    assert found == pytest.approx(wanted, rel=2e-3)


def lcmm_case(shared, name):
    if name == "shared_and_concomitant":
        data = tm.read(shared.data("hlme_example.csv"), unit="ID", time="Time", value="Y")
        group = tm.Gaussian(
            2,
            means.Polynomial(1),
            cov.Spherical(tied=True),
            RE("1 + Time", tied=True),
            "X1 + Time:X1",
        )
        return tm.Mixture(group, membership="X2 + X3"), data
    group = tm.Gaussian(
        int(name[-1]), means.Polynomial(2), cov.Spherical(tied=True), RE("1 + t", tied=True)
    )
    return tm.Mixture(group), paquid(shared)


def exact_errors_of_two_classes(frame, expected):
    """From a dense likelihood in lcmm's own parameters, which shares no code with torchmix."""
    by_length = {}
    for _, visits in frame.dropna(subset="IST").groupby("ID"):
        by_length.setdefault(len(visits), []).append(visits[["t", "IST"]].to_numpy())

    def log_likelihood(p):
        total = 0
        for length, visits in by_length.items():
            t, y = torch.tensor(np.array(visits)).unbind(-1)
            z = torch.stack([torch.ones_like(t), t], -1)
            v = z @ p[[7, 8, 8, 9]].view(2, 2) @ z.mT + p[10] ** 2 * torch.eye(length)
            classes = [
                torch.distributions.MultivariateNormal(
                    p[1 + k] + p[3 + k] * t + p[5 + k] * t**2, v
                ).log_prob(y)
                + torch.nn.functional.logsigmoid(p[0] * (1 - 2 * k))
                for k in (0, 1)
            ]
            total = total + torch.stack(classes).logsumexp(0).sum()
        return total

    estimates = torch.tensor(expected["estimates"], dtype=torch.float64)
    assert float(log_likelihood(estimates)) == pytest.approx(expected["log_likelihood"], abs=1e-4)
    return (
        (-torch.autograd.functional.hessian(log_likelihood, estimates))
        .inverse()
        .diag()
        .sqrt()
        .tolist()
    )


def our_names(names, count):
    """(component, name) for each of lcmm's parameters, among which the membership's come first."""
    terms = {"intercept": "Intercept", "I(t^2)": "t^2"}
    time = "t" if "t class1" in names else "Time"
    common = {
        "varcov 1": "random_variance[Intercept]",
        "varcov 2": f"random_covariance[Intercept,{time}]",
        "varcov 3": f"random_variance[{time}]",
        "stderr": "variance",
    }
    first_of_mean = names.index(f"intercept class{count}") - (count - 1)
    for position, name in enumerate(names):
        term, _, number = name.partition(" class")
        prefix = "membership:" if position < first_of_mean else ""
        if number:
            yield int(number) - 1, prefix + terms.get(term, term)
        else:
            yield "shared", common.get(term, term)


def as_in_lcmm(fit):
    """Estimates and errors by (component, name), with log-odds for weights and a residual sd."""
    table = fit.parameters()
    found = {(r.component, r.name): (r.estimate, r.std_error) for r in table.itertuples()}
    found["shared", "variance"] = (np.sqrt(found["shared", "variance"][0]), np.nan)
    weights = table.index[table["name"] == "weight"]
    covariance = fit.covariance().to_numpy()[np.ix_(weights, weights)]
    for k in range(len(weights) - 1):
        contrast = np.eye(len(weights))[k] - np.eye(len(weights))[-1]
        gradient = contrast / fit.weights
        error = np.sqrt(gradient @ covariance @ gradient)
        found[k, "membership:Intercept"] = (contrast @ np.log(fit.weights), error)
    return found


@pytest.mark.parametrize("name", ["shared_and_concomitant", "paquid_2", "paquid_3"])
def test_latent_class_mixed_models_match_lcmm(shared, name):
    expected = shared.reference("lcmm")["fits"][name]
    model, data = lcmm_case(shared, name)
    labels = pd.Series(expected["start_labels"]["label"], expected["start_labels"]["id"])
    fit = tm.EMTrainer().fit(model, data, labels)
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-2)
    assert fit.n_parameters == expected["n_parameters"]
    assert tm.EMTrainer(seed=0).fit(model, data).log_likelihood >= expected["log_likelihood"] - 1e-2

    errors = expected["standard_errors_of_fixed_effects"]
    if name == "paquid_2":
        # On this flat likelihood lcmm's errors are up to 17% below those of the exact Hessian at
        # its own estimates, so that Hessian is the reference.
        errors = exact_errors_of_two_classes(data.to_frame(), expected)[: len(errors)]
    found = as_in_lcmm(fit)
    names = our_names(expected["names"], fit.n_components)
    for key, estimate, error in zip_longest(names, expected["estimates"], errors):
        if error is None:  # the reference has no errors for the variances
            assert found[key][0] == pytest.approx(estimate, rel=2e-3), key
        else:
            assert found[key][0] == pytest.approx(estimate, abs=0.02 * error), key
            assert found[key][1] == pytest.approx(error, rel=0.02), key


@pytest.mark.parametrize("name", ["clm_9", "clm_14", "clmm_6"])
def test_regression_clusters_are_as_good_as_corm(shared, name):
    expected = shared.reference("corm")["fits"][name]
    data = tm.read(
        shared.data(expected["data"]),
        samples=shared.data(expected["data"].replace(".csv", "_samples.csv")),
    )
    count, splines = len(expected["weights"]), "0 + " + " + ".join(f"b{j}" for j in range(1, 10))
    group = tm.Gaussian(count, means.Linear("type"))
    if name == "clmm_6":
        group = tm.Gaussian(count, means.Linear(splines), random=RE(splines, "identity"))
    for init in (expected["start_labels"], None):
        fit = tm.EMTrainer(seed=0).fit(tm.Mixture(group), data, init)
        assert fit.log_likelihood >= expected["log_likelihood"] - 1e-6


# Common axes have no closed-form M-step. The two programs iterate for them differently, so from one
# start they end at different points, where torchmix is higher by 2.2 and 20.6.
ABOVE_MCLUST = {"EVE": 2.5, "VVE": 21}


@pytest.fixture(scope="module")
def first_eight(shared):
    data = tm.read(shared.data("spellman_613.csv"), columns=r"alpha(0|7|14|21|28|35|42|49)$")
    return data, data.units["phase"].map(shared.reference("mclust")["phase_order"].index)


@pytest.mark.parametrize(
    "name",
    [
        "EII",
        "VII",
        "EEI",
        "VEI",
        "EVI",
        "VVI",
        "EEE",
        "VEE",
        "EVE",
        "VVE",
        "EEV",
        "VEV",
        "EVV",
        "VVV",
    ],
)
def test_eigenvalue_models_match_mclust(shared, first_eight, name):
    expected = shared.reference("mclust")["fits"][name]
    fit = fit_one(*first_eight, covariance=cov.Eigen(name))
    assert fit.n_parameters == expected["n_parameters"]
    gain = fit.log_likelihood - expected["log_likelihood"]
    if name not in ABOVE_MCLUST:
        assert gain == pytest.approx(0, abs=1e-3)
        assert fit.weights == pytest.approx(expected["weights"], abs=1e-3)
        return
    assert 0 <= gain < ABOVE_MCLUST[name]
    # The gain is no artefact: the likelihood is that of matrices which keep to the constraints.
    assert oracle.log_densities(fit).sum() == pytest.approx(fit.log_likelihood, abs=1e-6)
    rows = pd.DataFrame({"time": fit.data.times})
    first, *others = (
        oracle.covariance(group, p, rows, fit.data.times) for group, p in oracle.by_component(fit)
    )
    for other in others:
        assert first @ other == pytest.approx(other @ first, abs=1e-10)
        assert name == "VVE" or np.linalg.det(other) / np.linalg.det(first) == pytest.approx(1)


def test_uniform_noise_matches_mclust(shared, first_eight):
    expected = shared.reference("mclust")["uniform_noise"]
    model = tm.Mixture(tm.Gaussian(5, covariance=cov.Full(tied=True)), tm.UniformNoise())
    fit = tm.EMTrainer().fit(model, *first_eight)
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=0.01)
    assert fit.weights == pytest.approx(expected["weights"], abs=1e-3)


def test_replicates_cluster_with_a_curve_for_each_strain(shared):
    data = tm.read(
        shared.data("yeast_replicates.csv"),
        unit="gene",
        time="time",
        value="expression",
        replicate="replicate",
    )
    group = tm.Gaussian(4, means.ThinPlate(df=10, by="strain"), random=RE("1", level="replicate"))
    fit = tm.EMTrainer(seed=0, starts=4).fit(tm.Mixture(group), data)
    assert fit.converged
    assert (
        fit.curves([0, 60]).index.get_level_values("strain").tolist()
        == ["mutant"] * 2 + ["wild_type"] * 2
    )
    assert len(fit.random_effects()) == 256 * 4
