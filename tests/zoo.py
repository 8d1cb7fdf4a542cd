"""One small model of every kind, with data to fit it to, for the shared protocol tests."""

import functools
import warnings

import numpy as np
import pandas as pd
import torch

import torchmix as tm
from torchmix import covariances as cov
from torchmix import means, transforms

from .quasi_poisson import QuasiPoisson

RE = tm.RandomEffects
TIMES = np.array([0.0, 1, 2, 4, 5, 7, 10])


def _signal(labels, time):
    return np.where(labels == 0, 2 * np.sin(time / 2), 3 - 0.5 * time + 0.04 * time**2)


@functools.cache
def dataset(kind):
    rng = np.random.default_rng(1)
    count = 90
    labels = (np.arange(count) % 5 < 2).astype(int)
    errors = rng.standard_normal((count, 7))
    for j in range(1, 7):
        errors[:, j] = 0.5 * errors[:, j - 1] + 0.85 * errors[:, j]
    errors *= np.sqrt(6 / rng.chisquare(6, (count, 1)))
    effects = rng.normal(0, 0.6, (count, 1)) + rng.normal(0, 0.12, (count, 1)) * TIMES
    values = 10 + _signal(labels[:, None], TIMES) + effects + 0.5 * errors
    if kind in ("counts", "proportions"):
        rate = np.exp(1 + 0.5 * _signal(labels[:, None], TIMES)) * rng.gamma(8, 1 / 8, (count, 7))
        values = rng.poisson(rate * rng.uniform(0.7, 1.4, (count, 1))).astype(float)
        values = (
            rng.binomial(20, rate / (rate + 6)).astype(float) if kind == "proportions" else values
        )
    if kind == "outliers":
        values[:6] = rng.uniform(2, 20, (6, 7))
    if kind == "zeros":
        values = rng.poisson(np.exp(0.5 * values - 3.5)) * (rng.random(values.shape) > 0.2) * 1.0
    if kind == "genes":
        levels = np.exp(rng.normal(2, 1.5, (count, 1)))
        size = 1 / (0.1 + 2 / levels)
        rate = levels * np.exp(0.5 * _signal(labels[:, None], TIMES) - 0.5)
        values = rng.poisson(rng.gamma(size, rate / size)) + 1.0 * (np.arange(7) % 3 == 1)
    if kind.endswith("skewed"):
        values = np.exp(values / 3)
    if kind.endswith("bounded"):
        values = values.clip(9, 13)
    if kind.endswith("categories"):
        values = np.digitize(values, [9.5, 11, 12, 13]) + 1.0
    if kind in ("holes", "counts", "outliers", "zeros", "genes", "skewed", "bounded", "categories"):
        values[rng.random(values.shape) < 0.12] = np.nan
    if not kind.startswith("ragged"):
        return tm.Profiles.from_matrix(values, time=TIMES), labels
    frame = pd.DataFrame({"unit": np.repeat(np.arange(count), 7), "time": np.tile(TIMES, count)})
    frame["value"], unit = values.ravel(), frame["unit"].to_numpy()
    frame["arm"], frame["age"] = (
        np.array(["a", "b"])[unit % 2],
        (labels + rng.normal(0, 1, count))[unit],
    )
    if kind != "ragged steps":
        frame["time"] += rng.uniform(0, 0.8, len(frame))
    if kind == "ragged counts":
        frame["value"] = rng.poisson(np.exp(0.5 * frame["value"] - 4))
    attended = rng.random(len(frame)) < (0.55 if kind == "ragged steps" else 0.8)
    # Half of the visits that were missed keep their row, with a missing value.
    missed = frame[~attended & frame["unit"].isin(frame["unit"][attended])][::2]
    missed = missed.assign(value=np.nan)
    frame = frame[attended]
    replicate = None
    if kind == "ragged replicates":
        second = frame.assign(
            value=frame["value"]
            + rng.normal(0, 0.5, count)[frame["unit"]]
            + rng.normal(0, 0.5, len(frame))
        )
        frame, replicate = pd.concat([frame.assign(run="x"), second.assign(run="y")[::2]]), "run"
        missed = missed.assign(run="x")
    frame = pd.concat([frame, missed])
    data = tm.Profiles.from_long(
        frame, unit="unit", time="time", value="value", replicate=replicate
    )
    return data, labels[data.ids]


class Decay(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.tensor([10.0, 0.1, 1.0, 0.5]))

    def forward(self, t):
        level, slope, height, rate = self.weights
        return level + slope * t + height * torch.sin(rate * t)


class Kernel(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.logs = torch.nn.Parameter(torch.tensor([0.0, -1.0, 1.0]))

    def forward(self, t):
        sill, nugget, reach = self.logs.exp()
        return sill / (1 + ((t[:, None] - t) / reach) ** 2) + nugget * torch.eye(
            len(t), dtype=t.dtype, device=t.device
        )


class LogNormalLine(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.line = torch.nn.Parameter(torch.tensor([2.3, 0.0, -2.0]))

    def forward(self, t):
        return torch.distributions.LogNormal(
            self.line[0] + self.line[1] * t[:, 0], self.line[2].exp()
        )


CUBIC = means.Polynomial(3)


def _normal(data, *arguments, **named):
    return data, lambda: tm.Mixture(tm.Gaussian(2, *arguments, **named))


def _with(data, *groups, membership=None):
    return data, lambda: tm.Mixture(*groups, membership=membership)


CASES = {
    "spherical": _normal("grid"),
    "diagonal tied holes": _normal("holes", means.BSpline(5), cov.Diagonal(tied=True)),
    "thin plate": _normal("grid", means.ThinPlate()),
    "p-spline holes": _normal("holes", means.PSpline(6, criterion="REML"), cov.Diagonal()),
    "cyclic fixed": _normal("grid", means.CyclicSpline(5, 12, smoothing=0.01)),
    "full": _normal("grid", covariance=cov.Full()),
    "full tied penalised holes": _normal("holes", means.ThinPlate(), cov.Full(tied=True)),
    "common correlation holes": _normal("holes", covariance=cov.CommonCorrelation()),
    "VEI holes": _normal("holes", covariance=cov.Eigen("VEI")),
    "VVE": _normal("grid", means.NaturalSpline(4), cov.Eigen("VVE")),
    "EEV": _normal("grid", covariance=cov.Eigen("EEV")),
    "ar1 intercept penalised holes": _normal("holes", means.ThinPlate(), cov.AR1(), RE("1")),
    "arma": _normal("grid", means.TruncatedPower(), cov.ARMA(1, 1, tied=True)),
    "exchangeable": _normal("grid", CUBIC, cov.Exchangeable()),
    "sinusoid": _normal("grid", means.Sinusoid(), cov.Diagonal()),
    "ragged": _normal("ragged", means.ThinPlate(6)),
    "ragged slopes": _normal("ragged", CUBIC, random=RE("1 + time")),
    "ragged car1 penalised": _normal("ragged", means.ThinPlate(6), cov.CAR1(), RE("1", tied=True)),
    "ragged ar1": _normal("ragged steps", CUBIC, cov.AR1(by="arm")),
    "ragged full": _normal("ragged steps", means.Additive(CUBIC, "arm"), cov.Eigen("VVI")),
    "ragged squared exponential": _normal("ragged", CUBIC, cov.SquaredExponential(), RE("1")),
    "ragged exchangeable": _normal("ragged replicates", CUBIC, cov.Exchangeable(), RE("1")),
    "ragged nested": _normal(
        "ragged replicates", CUBIC, random=[RE("1 + time", "diagonal"), RE("1", level="replicate")]
    ),
    "additive shared membership": _with(
        "ragged",
        tm.Gaussian(
            2,
            means.Additive(means.ThinPlate(5, by="arm"), means.PSpline(4, on="age")),
            shared="I(time * age)",
        ),
        membership="age",
    ),
    "uniform noise": _with(
        "outliers", tm.Gaussian(2, covariance=cov.Full(tied=True)), tm.UniformNoise()
    ),
    "normal noise": _with("outliers", tm.Gaussian(2, CUBIC), tm.NormalNoise(min_variance=1.0)),
    "two groups": _with(
        "holes",
        tm.Gaussian(1, means.ThinPlate()),
        tm.Gaussian(1, means.Polynomial(2), random=RE("1")),
    ),
    "student": _with("holes", tm.StudentT(2)),
    "student full fixed": _with("holes", tm.StudentT(2, covariance=cov.Full(tied=True), df=4)),
    "student ragged": _with("ragged", tm.StudentT(2, CUBIC, cov.CAR1())),
    "poisson": _with("counts", tm.Poisson(2, means.ThinPlate())),
    "poisson levels": _with("counts", tm.Poisson(2, CUBIC, level=True)),
    "poisson ragged": _with("ragged counts", tm.Poisson(2, CUBIC, offset="age", level=True)),
    "negative binomial": _with("counts", tm.NegativeBinomial(2, CUBIC)),
    "negative binomial levels": _with(
        "counts", tm.NegativeBinomial(2, means.ThinPlate(), level=True)
    ),
    "negative binomial ragged": _with("ragged counts", tm.NegativeBinomial(2, CUBIC)),
    "binomial": _with("proportions", tm.Binomial(2, CUBIC, trials=20)),
    "poisson slopes": _with(
        "ragged counts", tm.Poisson(2, CUBIC, random=RE("1 + time", tied=True))
    ),
    "negative binomial intercept laplace": _with(
        "counts", tm.NegativeBinomial(2, CUBIC, random=RE("1", tied=True), nodes=1)
    ),
    "negative binomial abundance": _with(
        "genes", tm.NegativeBinomial(2, CUBIC, level=True, dispersion="abundance")
    ),
    "binomial intercept": _with("proportions", tm.Binomial(2, CUBIC, trials=20, random=RE("1"))),
    "zero-inflated poisson": _with(
        "zeros", tm.Poisson(2, CUBIC, random=RE("1"), zero_inflation="1")
    ),
    "zero-inflated negative binomial": _with(
        "zeros", tm.NegativeBinomial(2, means.ThinPlate(), zero_inflation="time")
    ),
    "censored": _with("bounded", tm.Censored(2, None, 9, 13)),
    "censored ragged intercept": _with(
        "ragged bounded", tm.Censored(2, means.ThinPlate(6), 9, 13, RE("1"), shared="age")
    ),
    "ordinal probit": _with("categories", tm.Ordinal(2, CUBIC, random=RE("1"))),
    "ordinal logit ragged": _with("ragged categories", tm.Ordinal(2, CUBIC, "logit")),
    "box-cox": _normal("skewed", means.ThinPlate(), transform=transforms.BoxCox()),
    "box-cox full holes": _normal(
        "skewed", None, cov.Full(tied=True), transform=transforms.BoxCox()
    ),
    "yeo-johnson ragged car1": _normal(
        "ragged skewed", CUBIC, cov.CAR1(), RE("1"), "age", transform=transforms.YeoJohnson()
    ),
    "spline diagonal": _normal("skewed", CUBIC, cov.Diagonal(), transform=transforms.Spline()),
    "spline ragged slopes": _normal(
        "ragged skewed", CUBIC, random=RE("1 + time", tied=True), transform=transforms.Spline([30])
    ),
    "student transformed": _with(
        "ragged skewed", tm.StudentT(2, CUBIC, cov.Exchangeable(), transform=transforms.BoxCox())
    ),
    "new family": _with("counts", QuasiPoisson(2, means.ThinPlate())),
    "custom mean": _normal("holes", means.Custom(Decay())),
    "custom mean ragged": _normal("ragged", means.Custom(Decay()), random=RE("1")),
    "custom covariance": _normal("ragged", CUBIC, cov.Custom(Kernel())),
    "custom group": _with("holes", tm.CustomGroup(2, LogNormalLine())),
}
MODULES = {
    "custom mean": Decay,
    "custom mean ragged": Decay,
    "custom covariance": Kernel,
    "custom group": LogNormalLine,
}


def fit_case(name, **options):
    kind, build = CASES[name]
    data, labels = dataset(kind)
    with warnings.catch_warnings(action="ignore", category=tm.TorchmixWarning):
        return tm.EMTrainer(**{"tol": 1e-13, **options}).fit(build(), data, labels)


fitted = functools.cache(fit_case)
