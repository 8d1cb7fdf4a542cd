"""New data are put on the model's unit of time and origin of dates."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchmix as tm
from torchmix import covariances as cov
from torchmix import means

HOURS = np.array([0, 0.1, 0.7, 1.1, 2.3, 24])
VALUES = np.random.default_rng(0).normal(np.outer(np.arange(40) % 2, HOURS**0.5), 1.5)
VALUES[3, 2] = np.nan
START = pd.Timestamp("2020-03-01")


def fit(data, *arguments):
    model = tm.Mixture(tm.Gaussian(2, *arguments))
    return tm.EMTrainer(max_iter=5).fit(model, data, np.arange(40) % 2)


def wide(times, unit=""):
    heads = [f"{time:.12g}{unit}" for time in times]
    return tm.Profiles.from_matrix(pd.DataFrame(VALUES, columns=heads))


def long(times, first=0):
    """From the visit `first` on."""
    frame = pd.DataFrame({"unit": np.arange(240) // 6, "value": VALUES.ravel()})
    frame = frame.assign(time=list(times) * 40)[np.arange(240) % 6 >= first]
    return tm.Profiles.from_long(frame, unit="unit", time="time", value="value")


def dates(hours):
    return START + pd.to_timedelta((hours * 3600).round(), unit="s")


@pytest.mark.parametrize(
    ("unit", "hours"),
    [("s", 1 / 3600), ("min", 1 / 60), ("d", 24), ("weeks", 168), ("months", 730.5), ("y", 8766)],
)
def test_converted_times_are_exactly_the_fitted_ones(unit, hours):
    result = fit(wide(HOURS, "h"), means.Free(), cov.Diagonal())
    other = long([f"{time:.20f} {unit}" for time in HOURS / hours])
    with warnings.catch_warnings(action="error"):
        for preprocess in (True, False):
            found = result.predict(other, preprocess=preprocess).probabilities
            assert found.to_numpy() == pytest.approx(result.probabilities.to_numpy())


def test_every_method_converts_the_unit():
    hours, minutes = wide(HOURS, "h"), wide(60 * HOURS, "min")
    result = fit(hours, means.Polynomial(2), cov.CAR1(), tm.RandomEffects("1"))
    model = result.model
    for method in (model.log_prob, model.posterior):
        assert torch.equal(method(minutes), method(hours))
    for method in (result.impute, result.impute_std, model.sample):
        assert torch.allclose(method(minutes).values, method(hours).values, equal_nan=True)
        assert method(minutes).times.tolist() == minutes.times.tolist()
    assert result.random_effects(minutes).equals(result.random_effects())
    with pytest.warns(tm.TorchmixWarning, match="times= and the result are in the model's unit, h"):
        assert result.trajectories(minutes, [12]).equals(result.trajectories(times=[12]))


def test_later_dates_count_from_the_origin_of_the_model():
    result = fit(long(dates(HOURS)), means.Free(), cov.Diagonal())
    later = long(dates(HOURS), first=2)
    values = VALUES.copy()
    values[:, :2] = np.nan
    same = tm.Profiles.from_matrix(values, time=result.data.times)
    expected = result.predict(same).log_likelihood
    assert result.predict(later, preprocess=False).log_likelihood == pytest.approx(expected)
    assert result.model.log_prob(later).sum().item() == pytest.approx(expected)
    assert set(result.trajectories(later)["time"]) == set(result.data.times[2:])


def test_times_are_matched_among_hundreds():
    minutes = np.arange(0.0, 7 * 310, 7)
    values = np.random.default_rng(0).normal(size=(40, 310))
    own, other = (
        tm.Profiles.from_matrix(pd.DataFrame(values, columns=heads))
        for heads in ([f"{t:g}min" for t in minutes], [f"{t / 60:.15f}h" for t in minutes])
    )
    result = fit(own, means.Free())
    assert result.predict(other).log_likelihood == pytest.approx(result.log_likelihood)


@pytest.mark.parametrize(
    ("own", "other", "assumed"),
    [
        (dates(HOURS), HOURS / 24, "taken as time in d since 2020-03-01"),
        (dates(HOURS), [f"{t}h" for t in HOURS], "taken as time in h since 2020-03-01"),
        (HOURS / 24, dates(HOURS), "2020-03-01 was taken as time 0, and .* as days"),
        ([f"{t}h" for t in HOURS], dates(HOURS), r"2020-03-01 was taken as time 0\."),
        (HOURS, [f"{t}h" for t in HOURS], "taken to be in h too"),
    ],
)
def test_an_assumption_is_stated(own, other, assumed):
    result = fit(long(own), means.Polynomial(2))
    with pytest.warns(tm.TorchmixWarning, match=assumed) as caught:
        found = result.predict(long(other))
    assert found.log_likelihood == pytest.approx(result.log_likelihood)
    assert str(caught[0].message) in found.warnings


def test_plain_numbers_are_in_the_unit_of_the_model():
    result = fit(wide(HOURS, "h"), means.Polynomial(2))
    with warnings.catch_warnings(action="error"):
        assert result.predict(long(HOURS)).log_likelihood == pytest.approx(result.log_likelihood)
