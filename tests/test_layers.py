"""Means, noise components and users' modules."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import interpolate

import torchmix as tm
from torchmix import covariances as cov
from torchmix import means

from .zoo import Decay

RNG = np.random.default_rng(0)
TIME = np.linspace(0, 24, 13)


def fit(data, *groups, init=None, **options):
    return tm.EMTrainer(**{"seed": 0, "starts": 8, **options}).fit(tm.Mixture(*groups), data, init)


def around(curve, count=40, sd=0.3, seed=0):
    return curve + sd * np.random.default_rng(seed).standard_normal((count, len(TIME)))


def grid(*blocks):
    return tm.Profiles.from_matrix(np.vstack(blocks), time=TIME)


WAVE = grid(around(np.sin(TIME / 24 * 2 * np.pi)))
AVERAGE = WAVE.values.mean(0).numpy()


def test_a_fixed_smoothing_gives_the_classical_smoothing_spline():
    result = fit(WAVE, tm.Gaussian(1, means.ThinPlate(13, smoothing=0.01)))
    ratio = result.parameters()["estimate"].iloc[-1] / WAVE.values.numpy().var()
    expected = interpolate.make_smoothing_spline(TIME / 24, AVERAGE, lam=0.01 * ratio / len(WAVE))
    between = np.linspace(0, 24, 50)
    assert result.curves(between)[0].to_numpy() == pytest.approx(expected(between / 24), abs=1e-5)
    assert result.smoothing.iloc[0, 0] == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("layer", "stiff"), [(means.ThinPlate, 2), (means.PSpline, 2), (means.CyclicSpline, 1)]
)
def test_smoothing_spans_from_no_penalty_to_the_null_space(layer, stiff):
    edf = [fit(WAVE, tm.Gaussian(1, layer(8, smoothing=value))).edf[0] for value in (0, 0.01, 1e12)]
    assert edf[0] == 8 > edf[1] > edf[2] == pytest.approx(stiff, abs=1e-3)


def test_unpenalised_bases():
    def curve(layer, times=TIME):
        return fit(WAVE, tm.Gaussian(1, layer)).curves(times)[0].to_numpy()

    assert curve(means.TruncatedPower(), TIME[:-1] + 1) == pytest.approx(
        (AVERAGE[1:] + AVERAGE[:-1]) / 2
    )
    assert curve(means.Constant()) == pytest.approx(AVERAGE.mean())
    assert curve(means.NaturalSpline(13), [3]) == pytest.approx(
        interpolate.CubicSpline(TIME, AVERAGE, bc_type="natural")([3])
    )
    assert curve(means.CyclicSpline(6, 24), [1, 5]) == pytest.approx(
        curve(means.CyclicSpline(6, 24), [25, -19])
    )
    assert curve(means.Linear("bs(time, df=4)"), [3, 9]) == pytest.approx(
        curve(means.BSpline(5), [3, 9])
    )
    estimates = fit(WAVE, tm.Gaussian(1, means.Polynomial(3))).parameters()["estimate"][:4]
    assert estimates.tolist() == pytest.approx(np.polyfit(TIME, AVERAGE, 3)[::-1])


def test_each_smooth_has_its_own_smoothing():
    frame = pd.DataFrame(
        {
            "id": np.arange(1200) // 6,
            "t": RNG.uniform(5, 6, 1200),
            "dose": RNG.random(1200),
            "arm": RNG.choice(["a", "b"], 1200),
        }
    )
    frame["y"] = (
        np.where(frame["arm"] == "a", np.sin(9 * frame["t"]), frame["t"])
        + frame["dose"]
        + RNG.normal(0, 0.2, 1200)
    )
    data = tm.Profiles.from_long(frame, unit="id", time="t", value="y")
    result = fit(
        data,
        tm.Gaussian(1, means.Additive(means.ThinPlate(by="arm"), means.PSpline(on="dose"), "arm")),
    )
    wiggly, straight, dose = result.smoothing.iloc[0]
    assert min(straight, dose) > 1000 * wiggly
    assert result.curves([5.5], at={"dose": 0.5})[0].tolist() == pytest.approx(
        [np.sin(49.5) + 0.5, 6], abs=0.07
    )

    table = (
        fit(data, tm.Gaussian(1, means.Polynomial(2, by="arm")))
        .parameters()
        .set_index("name")["estimate"]
    )
    a, b = (np.polyfit(rows["t"], rows["y"], 2)[::-1] for _, rows in frame.groupby("arm"))
    assert table[:6].tolist() == pytest.approx([a[0], b[0] - a[0], *a[1:], *b[1:]])


def test_the_sinusoid_recovers_its_period_and_shifts():
    def wave(shift):
        return 1 + 0.05 * TIME + (2 - 0.04 * TIME) * np.sin(2 * np.pi * (TIME - shift) / 11)

    table = fit(
        grid(around(wave(2), 60), around(wave(7), seed=1)), tm.Gaussian(2, means.Sinusoid())
    ).parameters()
    estimates = table.groupby("name")["estimate"].agg(list)
    assert estimates["period"] == pytest.approx([11], abs=0.05)
    assert estimates["shift"] == pytest.approx([2, 7], abs=0.1)
    assert estimates["amplitude"] + estimates["amplitude:time"] == pytest.approx(
        [2, 2, -0.04, -0.04], abs=0.1
    )


def test_a_constant_component_takes_the_flat_genes():
    flat = around(RNG.normal(0, 2, (70, 1)), 70, seed=2)
    data = grid(around(np.sin(TIME / 3)), around(TIME / 10, seed=1), flat)
    result = fit(
        data,
        tm.Gaussian(2, means.ThinPlate()),
        tm.Gaussian(1, means.Constant(), random=tm.RandomEffects("1")),
    )
    assert np.flatnonzero(result.labels == 2).tolist() == list(range(80, 150))


CLEAN = np.vstack([around(np.sin(TIME / 3), 120), around(TIME / 10, 80, seed=1)])
DIRTY = grid(CLEAN, np.random.default_rng(3).uniform(-30, 30, (10, 13)))


@pytest.mark.parametrize("noise", [tm.UniformNoise(), tm.NormalNoise()])
def test_outliers_barely_move_the_means_when_noise_is_modelled(noise):
    expected = fit(grid(CLEAN), tm.Gaussian(2)).curves()
    result = fit(DIRTY, tm.Gaussian(2), noise, starts="auto")
    assert (result.curves()[[0, 1]] - expected).abs().max(axis=None) < 0.01
    assert (fit(DIRTY, tm.Gaussian(2)).curves() - expected).abs().max(axis=None) > 0.5
    assert result.weights[2] == pytest.approx(10 / 210, abs=1e-3)


def test_wild_outliers_do_not_set_the_variance_floor():
    result = fit(
        grid(CLEAN, 1e7 * DIRTY.values[-3:]), tm.Gaussian(2), tm.UniformNoise(), starts="auto"
    )
    variances = result.parameters().query("name == 'variance'")["estimate"]
    assert variances.tolist() == pytest.approx([0.09, 0.09], rel=0.1)
    with pytest.warns(tm.TorchmixWarning, match="values are extreme"):
        fit(result.data, tm.Gaussian(2))


def test_noise_free_clusters_are_floored_and_kept():
    result = fit(grid(CLEAN[[0] * 20 + [-1] * 10]), tm.Gaussian(2), starts="auto")
    assert result.labels.tolist() == [0] * 20 + [1] * 10


def test_the_cap_and_the_floor_are_exact():
    result = fit(DIRTY, tm.Gaussian(2), tm.NormalNoise(min_variance=900, max_weight=0.02))
    shares, table = (
        result.probabilities.mean().to_numpy(),
        result.parameters().query("component == 2").set_index("name"),
    )
    assert result.weights == pytest.approx([*(0.98 * shares[:2] / shares[:2].sum()), 0.02])
    assert table.loc["variance", "estimate"] == pytest.approx(900)
    assert table.loc[["weight", "variance"], "note"].str.contains("boundary").all()


@pytest.mark.parametrize("noise", [tm.UniformNoise(max_weight=0.2), tm.NormalNoise()])
def test_noise_on_ragged_data_with_membership(noise):
    frame = tm.simulate.patients(100, 2).to_frame()
    frame.loc[frame["unit"] < 5, "value"] = RNG.uniform(-40, 40, (frame["unit"] < 5).sum())
    data = tm.Profiles.from_long(
        frame.assign(x=frame["unit"] % 3), unit="unit", time="time", value="value"
    )
    model = tm.Mixture(
        tm.Gaussian(2, means.Polynomial(1), random=tm.RandomEffects("1 + time")),
        noise,
        membership="x",
    )
    result = tm.EMTrainer(seed=0, starts=4).fit(model, data)
    assert np.flatnonzero(result.labels == 2).tolist() == list(range(5))
    assert result.n_parameters == 2 * 6 + 2 + (2 if isinstance(noise, tm.UniformNoise) else 3)


def test_the_slides_fits_nest(shared):
    data = tm.read(shared.data("spellman_800.csv"), columns=r"alpha([0-9]|[1-7]\d)$")
    data = data[~data.values.isnan().any(1)]
    assert tuple(data.values.shape) == (654, 12)
    a = fit(data, tm.Gaussian(8, covariance=cov.Spherical(tied=True)), tm.NormalNoise())
    b = fit(data, tm.Gaussian(8, covariance=cov.Diagonal(tied=True)), tm.NormalNoise(), init=a)
    c = fit(data, tm.Gaussian(8, covariance=cov.Full(tied=True)), tm.NormalNoise(), init=b)
    d = fit(
        data, tm.Gaussian(8, means.Sinusoid(), cov.Diagonal(tied=True)), tm.NormalNoise(), init=b
    )
    assert max(a.log_likelihood, d.log_likelihood) < b.log_likelihood < c.log_likelihood
    assert 55 < d.parameters().query("name == 'period'")["estimate"].item() < 75


def test_frozen_parameters_and_the_users_module_stay_as_they_are():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 30), torch.nn.Tanh(), torch.nn.Linear(30, 1))
    network[0].requires_grad_(False)
    network[0].bias.copy_(-network[0].weight[:, 0] * torch.linspace(0, 24, 30))
    before = {name: value.clone() for name, value in network.state_dict().items()}
    result = fit(grid(CLEAN), tm.Gaussian(2, means.Custom(network)), starts=2, tol=1e-6)
    assert result.n_parameters == 2 * 32 + 1
    assert result.curves()[0].to_numpy() == pytest.approx(np.sin(TIME / 3), abs=0.12)
    assert all(torch.equal(value, before[name]) for name, value in network.state_dict().items())
    frozen = [
        value for name, value in result.model.state_dict().items() if name.endswith("0__weight")
    ]
    assert torch.equal(frozen[0].float(), before["0.weight"])


def test_a_module_that_cannot_be_vectorised_still_fits():
    class Branching(Decay):
        def forward(self, t):
            return super().forward(t) if self.weights[3].item() > 0 else t

    data = grid(around(10 + np.sin(TIME / 2)))
    plain, looped = (
        fit(data, tm.Gaussian(1, means.Custom(module))) for module in (Decay(), Branching())
    )
    assert looped.log_likelihood == pytest.approx(plain.log_likelihood)
