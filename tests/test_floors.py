"""Variance floors: columns in any units, rounded values, identical units, unbounded likelihoods."""

import numpy as np
import pytest
from scipy import stats

import torchmix as tm
from torchmix import covariances as cov
from torchmix import means
from torchmix.design._resolution import resolution

TIMES = np.array([0.0, 1, 3, 6, 10])
KIND = np.arange(240) % 3
SHAPES = np.array([TIMES / 4, -TIMES / 4, 2 * np.sin(TIMES / 3)])


def noise(seed=0, shape=(240, 5)):
    return np.random.default_rng(seed).normal(size=shape)


def fit(values, *groups, init=None, **options):
    data = values
    if not isinstance(values, tm.Profiles):
        data = tm.Profiles.from_matrix(values, time=TIMES[: values.shape[1]])
    return tm.EMTrainer(**{"seed": 0, "starts": 6, **options}).fit(tm.Mixture(*groups), data, init)


def variances(result, component):
    table = result.parameters()
    own = table["component"].isin([component, "shared"]) & table["name"].str.startswith("variance")
    return table.loc[own, "estimate"].to_numpy()


@pytest.mark.parametrize("step", [1, 0.1, 0.25, 5, np.pi, 1e-3])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_resolution_is_found_from_any_origin(step, dtype):
    values = (np.round(noise().ravel() * 30) * step + 0.37 * step).astype(dtype).astype(float)
    assert resolution(values, 1e-6) == pytest.approx(step, rel=1e-3)


def test_the_resolution_of_untidy_and_of_unrounded_values():
    scores = np.round(noise().ravel() * 4)
    assert resolution(np.r_[scores, [scores.mean()] * 20], 1e-3) == 1  # means filled some in
    assert resolution(np.r_[scores, 0.5], 1e-3) == 0.5
    assert resolution(noise().ravel(), 3e-5) == 0
    assert resolution(np.r_[noise().ravel(), [0] * 900, [1] * 900], 3e-5) == 0
    assert resolution(np.log1p(np.abs(scores)), 3e-5) == 0


SCALE_FREE = [
    cov.Diagonal(),
    cov.Full(),
    cov.Full(tied=True),
    cov.CommonCorrelation(),
    *map(cov.Eigen, ["EEI", "VEI", "EVI", "VEE", "EVV"]),
]


@pytest.mark.parametrize("layer", SCALE_FREE, ids=repr)
def test_a_columns_units_change_nothing_but_the_units(layer):
    values = SHAPES[KIND] + 0.6 * noise()
    values[noise(1) > 1.6] = np.nan
    factor, shift = np.array([1e9, 1, 1e-7, 3, 1]), np.array([0, 0, 0, -1e6, 7])
    plain, changed = (
        fit(v, tm.Gaussian(3, covariance=layer), tm.UniformNoise())
        for v in (values, values * factor + shift)
    )
    jacobian = (~np.isnan(values) * np.log(factor)).sum()
    assert changed.log_likelihood == pytest.approx(plain.log_likelihood - jacobian, abs=1e-4)
    assert changed.labels.equals(plain.labels)

    def same(found, expected):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)

    same((changed.curves().T - shift) / factor, plain.curves().T)
    same(changed.curves([2.0]).iloc[0, :3], changed.curves([1, 3]).mean()[:3])
    same(variances(changed, 1) / factor**2, variances(plain, 1))
    same(changed.bands()["std_error"] / np.tile(factor, 4), plain.bands()["std_error"])
    same((changed.impute().values.numpy() - shift) / factor, plain.impute().values)
    same(changed.impute_std().values.numpy() / factor, plain.impute_std().values)
    draws = [each.model.sample(each.data).values.numpy() for each in (changed, plain)]
    same((draws[0] - shift) / factor, draws[1])


@pytest.mark.parametrize(
    "group",
    [tm.Gaussian(1, means.Polynomial(1), cov.Diagonal()), tm.Gaussian(1, None, cov.Eigen("VEV"))],
)
def test_a_narrow_column_keeps_its_variance_under_any_model(group):
    values = noise() * [1e3, 1e3, 1e-3, 1e3, 1e3]
    result = fit(values, group)
    assert variances(result, 0) == pytest.approx(values.var(0), rel=0.03)
    assert not result.warnings


@pytest.mark.parametrize("layer", [cov.Diagonal(), cov.Full(), cov.Eigen("VEI")], ids=repr)
@pytest.mark.parametrize("decimals", [2, 20])
def test_a_constant_column_does_not_flatten_the_curves(layer, decimals):
    values = (SHAPES[KIND] + 0.3 * noise()).round(decimals)
    values[:, 0] = 0
    result = fit(values, tm.Gaussian(3, means.ThinPlate(), layer), init=KIND)
    assert result.converged
    assert result.curves().T.to_numpy() == pytest.approx(SHAPES, abs=0.15)


def scores_with_a_ceiling(count=300, step=1.0):
    values = 22 + 2.5 * noise(shape=(count, 5)) - KIND[np.arange(count) % 240, None] % 2 * TIMES
    values = (np.round(values / step) * step if step else values).clip(max=29)
    values[: count // 5] = 30
    return values


CLASS_MODELS = {
    "spherical": tm.Gaussian(3, means.ThinPlate()),
    "diagonal": tm.Gaussian(3, covariance=cov.Diagonal()),
    "full": tm.Gaussian(3, covariance=cov.Full()),
    "VEV": tm.Gaussian(3, covariance=cov.Eigen("VEV")),
    "intercept": tm.Gaussian(3, means.Polynomial(1), random=tm.RandomEffects("1")),
    "car1": tm.Gaussian(3, means.Polynomial(1), cov.CAR1()),
}


@pytest.mark.parametrize("name", CLASS_MODELS)
@pytest.mark.parametrize("step", [1.0, 0.0], ids=["rounded", "unrounded"])
def test_a_large_class_of_identical_units_is_kept(name, step):
    data = tm.Profiles.from_matrix(scores_with_a_ceiling(step=step), time=TIMES)
    model, trainer = tm.Mixture(CLASS_MODELS[name]), tm.EMTrainer(seed=0, starts=8)
    best = tm.select(model, data, components=[1, 3], trainer=trainer).best
    assert (best.n_components, best.stop_reason) == (3, "converged")
    assert np.flatnonzero(best.labels == best.labels[0]).tolist() == list(range(60))
    assert any("identical" in note for note in best.warnings)
    if step and name != "VEV":
        assert variances(best, best.labels[0]) == pytest.approx(1 / 12)


def test_a_class_of_identical_patients_at_irregular_visits():
    frame = tm.simulate.patients(150, 1).to_frame()
    frame["value"] = frame["value"].round().mask(frame["unit"] < 40, 30)
    data = tm.Profiles.from_long(frame, unit="unit", time="time", value="value")
    result = fit(data, tm.Gaussian(2, means.Polynomial(1), random=tm.RandomEffects("1 + time")))
    assert result.labels.tolist() == [1] * 40 + [0] * 110
    assert variances(result, 1) == pytest.approx(1 / 12)


def test_a_few_duplicates_are_no_class():
    values = noise()
    values[:4] = 3
    result = fit(values, tm.Gaussian(2), init=np.arange(240) < 4, min_weight=0)
    assert result.dropped["reason"].tolist() == ["singular covariance"]


@pytest.mark.parametrize("layer", [cov.Diagonal(), cov.Full(), cov.Eigen("VEV")], ids=repr)
def test_a_slice_of_rounded_values_is_no_class(layer):
    values = noise(shape=(6000, 2)) * [1, 2.5]
    values[:, 1] = values[:, 1].round()
    data, model = tm.Profiles.from_matrix(values), tm.Mixture(tm.Gaussian(2, covariance=layer))
    sliced = fit(data, *model.groups, init=values[:, 1] == 0, max_iter=200)
    assert sliced.log_likelihood < fit(data, tm.Gaussian(1, covariance=layer)).log_likelihood + 100
    chosen = tm.select(model, data, components=[1, 2], trainer=tm.EMTrainer(seed=0, tol=1e-7))
    assert chosen.best.n_components == 1


@pytest.mark.parametrize("layer", [cov.Eigen("VVI"), cov.Full(), cov.Diagonal()], ids=repr)
def test_floors_hold_under_gradient_steps(layer):
    values = scores_with_a_ceiling(120)
    values[noise(2, values.shape) > 1.2] = np.nan
    frame = tm.Profiles.from_matrix(values, time=TIMES).to_frame()
    frame["age"] = noise(3, 120)[frame["unit"]]
    data = tm.Profiles.from_long(frame, unit="unit", time="time", value="value")
    group = tm.Gaussian(2, means.Linear("time + age"), layer)
    result = fit(data, group, init=np.arange(120) < 24, tol=1e-7)
    assert variances(result, 1) == pytest.approx(1 / 12, rel=0.01)
    assert any("identical" in note for note in result.warnings)


@pytest.mark.parametrize(
    "layer", [cov.Spherical(), cov.Diagonal(), cov.Full(), cov.AR1()], ids=repr
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_tight_clusters_far_apart(layer, dtype):
    side = np.arange(240) % 2
    values = 0.1 * noise() + 5000 * side[:, None]
    result = fit(values, tm.Gaussian(2, covariance=layer), starts=2, max_iter=200, dtype=dtype)
    assert result.converged
    expected = values[side == 0].var(0)
    expected = expected if len(variances(result, 0)) > 1 else expected.mean()
    assert variances(result, result.labels[0]) == pytest.approx(expected, rel=0.01)
    assert any("too tight" in note for note in result.warnings) == (dtype == "float32")


@pytest.mark.parametrize("layer", [cov.Full(), cov.Eigen("EEE")], ids=repr)
def test_an_unbounded_likelihood_ends_early_with_its_cause(layer):
    values = noise(shape=(40, 7))
    values[noise(1, (40, 7)).argsort(1) >= 3] = np.nan
    with pytest.warns(tm.TorchmixWarning, match="no maximum.*too few values"):
        result = fit(tm.Profiles.from_matrix(values), tm.Gaussian(1, covariance=layer))
    assert (result.stop_reason, result.converged) == ("unbounded", False)
    assert len(result.history) < 500
    models = {
        "full": tm.Mixture(tm.Gaussian(1, covariance=layer)),
        "plain": tm.Mixture(tm.Gaussian(1)),
    }
    chosen = tm.select(models, result.data, components=[1], criterion="aic")
    assert chosen.table["singular"].tolist() == [1, 0]


def test_a_real_tight_direction_with_missing_values_is_not_called_unbounded():
    values = noise(shape=(600, 3))
    values[:, 2] = values[:, 0] + values[:, 1] + 1e-3 * values[:, 2]
    values[noise(1, values.shape) > 0] = np.nan
    result = fit(values, tm.Gaussian(1, covariance=cov.Full()), accelerate=False)
    assert result.converged
    table = result.parameters().set_index("name")["estimate"]
    matrix = np.diag(variances(result, 0))
    matrix[[1, 2, 2], [0, 0, 1]] = table[table.index.str.startswith("covariance")]
    assert np.linalg.eigvalsh(matrix)[0] == pytest.approx(1e-6 / 3, rel=0.4)


def test_the_likelihood_at_the_floor_is_that_of_the_rounding():
    values = np.repeat([[0.0], [0.5], [1.0]], [6, 200, 6], 0)
    result = fit(np.vstack([values, values + 10]), tm.Gaussian(2))
    expected = 2 * (stats.norm(0.5, 0.5 / 12**0.5).logpdf(values) + np.log(0.5)).sum()
    assert result.log_likelihood == pytest.approx(expected)


def test_a_rare_event_keeps_its_variance():
    values = (noise(shape=(500, 4)) > 2) * 1.0
    result = fit(values, tm.Gaussian(1, means.Constant()))
    assert variances(result, 0) == pytest.approx(values.var())


def choose(values, group, components=(1, 2, 3)):
    data = tm.Profiles.from_matrix(values, time=np.arange(values.shape[1]))
    trainer = tm.EMTrainer(seed=0, starts=8, tol=1e-7)
    return tm.select(tm.Mixture(group), data, components=components, trainer=trainer)


def test_one_coarsely_rounded_population_is_not_sliced():
    values = (3 + 0.8 * noise(shape=(1000, 3))).round()
    selection = choose(values, tm.Gaussian(1, covariance=cov.Diagonal()))
    assert selection.best.n_components == 1
    assert tm.bootstrap_test(selection.best, 19, starts=4).p_value > 0.05


CORRELATED = [cov.Exchangeable(), cov.AR1(), cov.CAR1(), cov.ARMA(1, 1), cov.SquaredExponential()]


@pytest.mark.parametrize("layer", CORRELATED, ids=repr)
def test_a_correlation_does_not_get_round_the_floor(layer):
    values = (3 + 0.9 * noise(1, (200, 1)) + 0.5 * noise(shape=(200, 4))).round()
    flat = np.ptp(values, axis=1) == 0
    result = fit(values, tm.Gaussian(2, means.Constant(), layer), init=flat, tol=1e-7)
    frequencies = np.unique(values, axis=0, return_counts=True)[1]
    assert result.log_likelihood < frequencies @ np.log(frequencies / 200)  # the most possible


@pytest.mark.parametrize("layer", [cov.Diagonal(), cov.Full()], ids=repr)
def test_a_class_with_exact_zeros_in_some_columns_is_kept(layer):
    values = 5 + noise()
    values[KIND == 0, :2] = 0
    best = choose(values, tm.Gaussian(1, covariance=layer), (1, 2)).best
    assert (best.labels == 1).tolist() == (KIND == 0).tolist()


def test_a_rare_class_of_identical_units_is_kept():
    values = noise(shape=(2000, 5))
    values[:15] = 12
    assert (choose(values, tm.Gaussian(1), (1, 2)).best.labels == 1).sum() == 15


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("effects", [False, True], ids=["float32", "effects"])
def test_identical_units_reach_their_floor(seed, effects):
    values = 20 + 2 * noise(seed) + 6 * (KIND == 1)[:, None]
    values[KIND == 2] = 40
    random = tm.RandomEffects("1 + time") if effects else None
    values[(noise(9) > 0.8) & effects] = np.nan
    dtype = "float64" if effects else "float32"
    result = fit(values, tm.Gaussian(3, means.Polynomial(1), random=random), dtype=dtype)
    assert variances(result, result.labels[2]) < 2e-10 * np.nanvar(values)


@pytest.mark.parametrize("layer", [cov.Spherical(), cov.Eigen("VII"), cov.AR1()], ids=repr)
def test_a_free_mean_absorbs_a_columns_origin(layer):
    values = SHAPES[KIND] + 0.6 * noise()
    group = tm.Gaussian(3, covariance=layer)
    plain, shifted = (fit(values + shift * (TIMES == 1), group) for shift in (0, 1e7))
    assert shifted.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)
    assert variances(shifted, 0) == pytest.approx(variances(plain, 0), rel=1e-3)
