"""Skewed, bounded, ordinal and zero-inflated outcomes: predictions, bad input, and the flags."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from sklearn.metrics import adjusted_rand_score

import torchmix as tm
from torchmix import means, transforms
from torchmix.cli import main

from .oracle import by_component
from .zoo import dataset, fitted

RE = tm.RandomEffects
LINE = means.Polynomial(1)


def fit(group, values, init=None, **options):
    data = values if isinstance(values, tm.Profiles) else tm.Profiles.from_matrix(values)
    return tm.EMTrainer(seed=0, **options).fit(tm.Mixture(group), data, init)


def estimates(result):
    return result.parameters().set_index("name")["estimate"]


def latent(count=300, width=5, sd=1.0, seed=0):
    rng = np.random.default_rng(seed)
    return 0.2 * np.arange(width) + rng.normal(0, sd, (count, 1)), rng


@pytest.mark.parametrize("transform", [transforms.BoxCox(), transforms.Spline([2, 5, 12])])
def test_one_skewed_population_is_one_class_with_a_transform(transform):
    eta, rng = latent(400, sd=0.6)
    data = tm.Profiles.from_matrix(np.exp(1 + eta + rng.normal(0, 0.4, eta.shape)))

    def chosen(transform):
        model = tm.Mixture(tm.Gaussian(1, LINE, random=RE("1"), transform=transform))
        trainer = tm.EMTrainer(seed=0)
        return tm.select(model, data, components=range(1, 5), trainer=trainer).best.n_components

    assert (chosen(transform), chosen(None)) == (1, 4)


@pytest.mark.parametrize("shift", [0, -3, 1000])
def test_the_power_is_scipys(shift):
    values = np.random.default_rng(0).gamma(2, 1, (500, 1)) * (1 + shift / 10) + shift
    found = fit(tm.Gaussian(1, transform=transforms.YeoJohnson()), values, tol=1e-13)
    # For positive values it is the Box-Cox of y + 1, which SciPy computes with more digits.
    expected = stats.yeojohnson(values[:, 0]) if shift < 0 else stats.boxcox(values[:, 0] + 1)
    assert estimates(found)["lambda"] == pytest.approx(expected[1], abs=1e-3)
    if shift >= 0:
        found = fit(tm.Gaussian(1, transform=transforms.BoxCox()), values, tol=1e-13)
        assert estimates(found)["lambda"] == pytest.approx(stats.boxcox(values[:, 0])[1], abs=1e-3)


def test_a_transformed_imputation_is_the_mean_in_the_users_units():
    eta, rng = latent(4000, 3, sd=0.5)
    values = np.exp(eta + rng.normal(0, 0.5, eta.shape))
    holes = np.where(np.arange(4000)[:, None] * 3 + np.arange(3) < 600, np.nan, values)
    holes[:200, 0] = values[:200, 0]
    result = fit(tm.Gaussian(1, LINE, random=RE("1"), transform=transforms.BoxCox()), holes)
    center = 0.4 + 0.5 * np.log(values[:200, 0])
    exact = stats.lognorm(np.sqrt(0.375), scale=np.exp(center))
    assert result.impute().values[:200, 2].numpy() == pytest.approx(exact.mean(), rel=0.08)
    assert result.impute_std().values[:200, 2].numpy() == pytest.approx(exact.std(), rel=0.12)


def test_effects_are_modes_and_imputations_posterior_means():
    eta, rng = latent(60)
    values = rng.poisson(np.exp(eta)).astype(float)
    values[0, 4] = np.nan
    result = fit(tm.Poisson(1, LINE, random=RE("1"), nodes=25), values)
    p = estimates(result)
    line = p["Intercept"] + p["time"] * np.arange(5)

    def log_joint(b):
        counts = stats.poisson.logpmf(values[0, :4], np.exp(np.add.outer(b, line[:4]))).sum(-1)
        return counts - b**2 / 2 / p["random_variance[Intercept]"]

    mode = optimize.minimize_scalar(lambda b: -log_joint(np.array(b)), tol=1e-12).x
    assert result.random_effects()["estimate"][0] == pytest.approx(mode, abs=1e-6)
    assert result.trajectories()["fitted"][:5].tolist() == pytest.approx(np.exp(line + mode))
    grid = np.linspace(-8, 8, 2001)
    means_ = np.exp(line[4] + grid)
    chances = special.softmax(log_joint(grid))
    assert result.impute().values[0, 4].item() == pytest.approx(chances @ means_)
    variance = chances @ (means_ + means_**2) - (chances @ means_) ** 2
    assert result.impute_std().values[0, 4].item() == pytest.approx(variance**0.5)


@pytest.mark.parametrize("design", ["1", "1 + time", "1 + time + I(time**2)"])
def test_auto_takes_enough_nodes_where_laplace_is_far_off(design):
    eta, rng = latent(120, sd=3)
    eta = eta + rng.normal(0, 0.5, (120, 1)) * (np.arange(5) - 2)
    values = rng.binomial(1, special.expit(eta))
    result = fit(tm.Binomial(1, LINE, random=RE(design, "diagonal")), values)
    p = estimates(result)
    deviations = np.sqrt(p.filter(like="random_variance").to_numpy())
    line = np.linspace(-6, 6, 61)
    grid = np.stack(np.meshgrid(*[line] * len(deviations)), -1).reshape(-1, len(deviations))
    logits = p["Intercept"] + p["time"] * np.arange(5)
    logits = logits + grid * deviations @ np.vander(np.arange(5), len(deviations), True).T
    given = special.log_expit(logits) @ values.T + special.log_expit(-logits) @ (1 - values).T
    prior = special.log_softmax(-(grid**2).sum(1) / 2)
    exact = special.logsumexp(given + prior[:, None], 0).sum()
    assert result.log_likelihood == pytest.approx(exact, abs=0.01)
    laplace = fit(tm.Binomial(1, LINE, random=RE(design, "diagonal"), nodes=1), values)
    assert abs(laplace.log_likelihood - exact) > 0.3


def test_a_variance_of_zero_is_a_flagged_boundary():
    values = np.tile([[2, 5, 3, 4], [5, 2, 4, 3]], (20, 1))
    result = fit(tm.Poisson(1, means.Constant(), random=RE("1")), values)
    assert result.converged
    assert result.log_likelihood == pytest.approx(stats.poisson(3.5).logpmf(values).sum(), abs=1e-5)
    assert "boundary" in result.warnings[0]


def test_counts_without_excess_zeros_put_the_inflation_on_its_boundary():
    values = np.random.default_rng(0).binomial(6, 0.4, (100, 4))
    result = fit(tm.Poisson(1, zero_inflation="1"), values)
    assert result.log_likelihood == pytest.approx(fit(tm.Poisson(1), values).log_likelihood)
    assert "zero:Intercept" in result.warnings[0]
    assert np.isfinite(result.parameters()["std_error"][:4]).all()


@pytest.mark.parametrize(
    "group",
    [
        tm.Poisson(2, LINE, random=RE("1")),
        tm.Poisson(2, LINE, zero_inflation="1"),
        tm.NegativeBinomial(2, LINE, random=RE("1"), zero_inflation="1"),
        tm.Censored(2, LINE, lower=0),
        tm.Ordinal(2, LINE),
    ],
    ids=repr,
)
def test_a_class_with_only_zeros_is_flagged_and_never_nan(group):
    eta, rng = latent(90, sd=0.2)
    values = rng.poisson(np.exp(1.5 + eta)).clip(0, 9) * (np.arange(90) < 60)[:, None]
    result = fit(group, values, init=np.arange(90) >= 60)
    assert adjusted_rand_score(result.labels, np.arange(90) < 60) == 1
    assert any("infinite" in note or "boundary" in note for note in result.warnings)
    assert np.isfinite(result.parameters()["estimate"]).all()
    assert result.curves()[1].abs().max() < 1e-3
    bands = result.bands().query("component == 1")[["mean", "std_error", "lower", "upper"]]
    assert (bands.abs() < 0.1).all(axis=None)


def test_a_dispersion_by_abundance_keeps_genes_from_clustering_by_level():
    rng = np.random.default_rng(0)
    levels = np.exp(rng.normal(3, 1.5, (1500, 1)))
    size = 1 / (0.02 + 3 / levels)
    data = tm.Profiles.from_matrix(rng.poisson(rng.gamma(size, levels / size, (1500, 12))))

    def chosen(dispersion):
        model = tm.Mixture(tm.NegativeBinomial(1, LINE, level=True, dispersion=dispersion))
        return tm.select(model, data, components=[1, 2], trainer=tm.EMTrainer(seed=0)).best

    assert chosen("component").n_components == 2
    best = chosen("abundance")
    assert best.n_components == 1
    assert estimates(best).filter(like="dispersion").tolist() == pytest.approx([0.02, 3], rel=0.25)


def test_category_probabilities_follow_from_the_reported_parameters():
    result = fitted("ordinal probit")
    table = result.category_probabilities([3.0])
    for k, (_, p) in enumerate(by_component(result)):
        eta = np.polyval([p["time^3"], p["time^2"], p["time"], p["Intercept"]], 3.0)
        cuts = np.array([-np.inf, *(v for name, v in p.items() if "|" in name), np.inf])
        chances = table.loc[table["component"] == k, "probability"].to_numpy()
        assert chances == pytest.approx(np.diff(stats.norm.cdf(cuts - eta)))
        assert result.curves([3.0])[k].item() == pytest.approx(chances @ np.arange(1, 6))
    assert by_component(result)[0][1]["Intercept"] == 0


def test_an_ordinal_mean_without_an_intercept_frees_the_first_threshold():
    data, _ = dataset("ragged categories")
    with_, without = (fit(tm.Ordinal(1, means.Linear(text)), data) for text in ("time", "0 + time"))
    assert without.n_parameters == with_.n_parameters
    assert estimates(without).to_dict() == pytest.approx(estimates(with_)[1:].to_dict(), abs=1e-4)


def test_an_empty_category_is_named_and_an_unseen_one_refused():
    values = np.random.default_rng(0).choice([0, 1, 3], (30, 3))
    result = fit(tm.Ordinal(1), values)
    assert "No value falls in category '2'" in result.warnings[0]
    with pytest.raises(
        tm.TorchmixError, match=r"row '0', column '1' holds the category '2'.*Merge"
    ):
        result.predict(tm.Profiles.from_matrix([[0, 2, 1]]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tm.Censored(1, lower=0, upper=3), r"column '1' holds 4, outside.*upper="),
        (lambda: tm.Censored(1), "needs a bound"),
        (lambda: tm.Censored(1, lower=3, upper=1), "upper must be a finite number above 3"),
        (lambda: tm.Censored(1, lower=0, covariance=tm.covariances.AR1()), "Spherical"),
        (lambda: tm.Gaussian(1, transform=transforms.BoxCox()), "holds 0. Use YeoJohnson"),
        (lambda: tm.Gaussian(1, transform=transforms.Spline([7])), "knot '7' is not inside"),
        (lambda: tm.Gaussian(1, transform=transforms.Spline([1, 2, 3])), "Ordinal"),
        (lambda: tm.Gaussian(1, transform="log"), "tm.transforms"),
        (lambda: tm.Ordinal(1, link="cloglog"), "probit"),
        (lambda: tm.Poisson(1, nodes=5), "Give random="),
        (lambda: tm.Poisson(1, random=RE("1"), nodes=0), "at least 1"),
        (lambda: tm.Poisson(1, random=RE("1"), level=True), "one or the other"),
        (lambda: tm.Poisson(1, random=RE("1", level="replicate")), "level of the unit"),
        (lambda: tm.Poisson(1, random=RE(means.Polynomial(3))), "up to 3 random effects"),
        (lambda: tm.Poisson(1, zero_inflation=True), "formula"),
        (lambda: tm.NegativeBinomial(1, dispersion="abundance"), "level=True"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(tm.TorchmixError, match=message):
        fit(build(), [[0, 4, 1, 2], [1, 3, 2, 2], [3, 1, 0, 1]])


@pytest.mark.parametrize(
    ("kind", "flags", "model", "table"),
    [
        ("skewed", "--transform spline --knots 30,60", "Spline(knots=[30.0, 60.0])", "transform"),
        ("bounded", "--family censored --lower 9 --upper 13 --tied", "upper=13.0", "curves"),
        (
            "categories",
            "--family ordinal --link logit --random 1 --nodes 3",
            "nodes=3",
            "categories",
        ),
        ("zeros", "--family poisson --zero-inflation 1", "(2), zero_inflation='1')", "curves"),
        ("genes", "--family negative-binomial --dispersion abundance", "'abundance'", "curves"),
    ],
)
def test_the_flags_build_the_model_and_write_its_tables(kind, flags, model, table, tmp_path):
    pd.DataFrame(dataset(kind)[0].values).add_prefix("day").to_csv(tmp_path / "in.csv")
    command = f"fit {tmp_path}/in.csv -o {tmp_path}/out -k 2 --starts 2 --degree 2 -q {flags}"
    with pytest.raises(SystemExit) as ending:
        main(command.split())
    assert not ending.value.code
    assert model in repr(tm.load(tmp_path / "out" / "model.torchmix").model)
    assert pd.read_csv(tmp_path / "out" / f"{table}.csv").notna().all().all()
    assert (tmp_path / "out" / f"{table}.png").exists() == (table != "curves")


def test_the_largest_of_a_few_values_is_no_ceiling():
    values = 10 + 3 * np.arange(5) + np.random.default_rng(0).normal(size=(8, 5))
    curve = fit(tm.Gaussian(1, LINE, transform=transforms.BoxCox()), values).curves([6])
    assert curve[0].item() == pytest.approx(28, abs=3)


def test_samples_of_a_box_cox_are_positive():
    values = np.abs(np.random.default_rng(0).normal(1, 1, (200, 5)))
    result = fit(tm.Gaussian(1, transform=transforms.BoxCox()), values)
    assert 0 < result.model.sample(result.data).values.min() < values.min()


@pytest.mark.parametrize("floor", [2.2, 3])
def test_heavy_censoring_converges(floor):
    eta, rng = latent(80)
    values = np.maximum(rng.normal(eta - 0.3), floor)
    assert fit(tm.Censored(1, LINE, lower=floor, random=RE("1")), values, max_iter=60).converged


def test_a_bound_in_single_precision_is_censored_and_an_unused_one_noted():
    values = np.random.default_rng(0).normal(size=(50, 3)).clip(-0.7, 0.1)
    group = tm.Censored(1, lower=-0.7, upper=0.1)
    rounded = fit(group, values.astype("float32").astype(float))
    assert rounded.log_likelihood == pytest.approx(fit(group, values).log_likelihood, abs=1e-3)
    assert "None is censored" in fit(tm.Censored(1, lower=-3), values).warnings[0]


def test_a_censored_probability_never_competes_with_a_density():
    censored = tm.Censored(1, lower=0)
    for other in (tm.UniformNoise(), tm.Gaussian(1), tm.Censored(1, upper=3)):
        with pytest.raises(tm.TorchmixError, match="same bounds"):
            tm.Mixture(censored, other)
    data = tm.Profiles.from_matrix(np.random.default_rng(0).normal(size=(50, 3)).clip(0))
    models = {"censored": tm.Mixture(censored), "normal": tm.Mixture(tm.Gaussian(1, LINE))}
    selection = tm.select(models, data, components=1)
    assert "means nothing" in selection.warnings[0]
    with pytest.raises(tm.TorchmixError, match="same bounds"):
        tm.likelihood_ratio_test(selection.fits["normal", 1], selection.fits["censored", 1])
    assert (
        "Use Censored" in fit(tm.Gaussian(1, transform=transforms.YeoJohnson()), data).warnings[0]
    )


def test_only_the_infinite_terms_of_zero_inflation_are_flagged():
    rng = np.random.default_rng(0)
    values = (1 + rng.poisson(5, (100, 3))) * (rng.random((100, 3)) > [0.5, 0, 0])
    table = fit(tm.Poisson(1, zero_inflation="C(time)"), values).parameters()
    assert table["std_error"][-3:].isna().tolist() == [False, True, True]
