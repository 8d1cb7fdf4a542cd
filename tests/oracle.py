"""Naive dense densities in SciPy, from a fit's reported parameters and curves alone."""

import numpy as np
import torch
from scipy import signal, special, stats

import torchmix as tm
from torchmix import covariances as cov

from .outcomes_oracle import generalized_density, transform_of
from .zoo import Kernel


def _correlation(layer, p, time, grid):
    lag = np.abs(np.subtract.outer(*[np.searchsorted(grid, time)] * 2))
    distance = np.abs(np.subtract.outer(time, time))
    if isinstance(layer, cov.Spherical):
        return np.eye(len(time))
    if isinstance(layer, cov.AR1):
        return p["phi"] ** lag
    if isinstance(layer, cov.CAR1):
        return p["phi"] ** distance
    if isinstance(layer, cov.SquaredExponential):
        # The layer's nugget decides the variance of a value right beside an observed one.
        return np.exp(-((distance / p["range"]) ** 2)) + 1e-10 * np.eye(len(time))
    if isinstance(layer, cov.Exchangeable):
        return np.where(lag == 0, 1, p["correlation"])
    if isinstance(layer, cov.ARMA):
        response = signal.lfilter([1, p["theta1"]], [1, -p["phi1"]], signal.unit_impulse(5000))
        acf = np.array([response[h:] @ response[: 5000 - h] for h in range(lag.max() + 1)])
        return acf[lag] / acf[0]
    matrix = np.eye(len(time))
    for i, j in zip(*np.triu_indices(len(time), 1), strict=True):
        a, b = f"{time[i]:g}", f"{time[j]:g}"
        if f"covariance[{a},{b}]" in p:
            p[f"correlation[{a},{b}]"] = p[f"covariance[{a},{b}]"] / np.sqrt(
                p[f"variance[{a}]"] * p[f"variance[{b}]"]
            )
        matrix[i, j] = matrix[j, i] = p.get(f"correlation[{a},{b}]", 0)
    return matrix


def _same_series(rows):
    series = rows["run"].to_numpy() if "run" in rows else np.zeros(len(rows))
    return series[:, None] == series


def covariance(group, p, rows, grid):
    time, layer = rows["time"].to_numpy(), group.covariance
    same = _same_series(rows)
    if isinstance(layer, cov.Custom):
        kernel = Kernel().double()
        kernel.logs.data = torch.tensor([p[f"logs[{i}]"] for i in range(3)], dtype=torch.float64)
        return kernel(torch.tensor(time)).detach().numpy() * same + random_covariance(p, rows)
    keys = rows[layer.by] if getattr(layer, "by", None) else [f"{t:g}" for t in time]
    deviation = np.sqrt([p.get("variance") or p[f"variance[{key}]"] for key in keys])
    correlation = _correlation(layer, p, time, grid) * same
    if isinstance(layer, cov.Exchangeable):
        correlation = np.where(np.eye(len(time)) > 0, 1, p["correlation"] * same)
    return correlation * np.outer(deviation, deviation) + random_covariance(p, rows)


def random_covariance(p, rows):
    """Z Ψ Z' of the units' and the replicates' effects."""
    time = rows["time"].to_numpy()
    same = _same_series(rows)
    matrix = np.zeros(same.shape)
    for prefix, linked in (("random", 1), ("replicate", same)):
        both = p.get(f"{prefix}_covariance[Intercept,time]", 0)
        psi = [
            [p.get(f"{prefix}_variance[Intercept]", 0), both],
            [both, p.get(f"{prefix}_variance[time]", 0)],
        ]
        design = np.column_stack([np.ones(len(time)), time])
        matrix = matrix + design @ psi @ design.T * linked
    return matrix


def _density(group, p, rows, mean, frame):
    y = rows["value"].to_numpy()
    if isinstance(group, tm.UniformNoise):
        return -np.log(frame.groupby("time")["value"].agg(np.ptp)[rows["time"]]).sum()
    if isinstance(group, tm.CustomGroup):
        location = p["line[0]"] + p["line[1]"] * rows["time"]
        return stats.lognorm(np.exp(p["line[2]"]), scale=np.exp(location)).logpdf(y).sum()
    if isinstance(group, tm.Gaussian):
        matrix = covariance(group, p, rows, np.unique(frame["time"]))
        jacobian = 0
        if group.transform is not None:
            h, slope = transform_of(group, p, frame["value"].to_numpy())
            y, mean, jacobian = h(y), h(mean), np.log(slope(y)).sum()
        if isinstance(group, tm.StudentT):
            return stats.multivariate_t(mean, matrix, group.df or p["df"]).logpdf(y) + jacobian
        return stats.multivariate_normal(mean, matrix).logpdf(y) + jacobian
    if not getattr(group, "plain", False) or getattr(group, "trended", False):
        return generalized_density(group, p, rows, mean)
    if isinstance(group, tm.Binomial):
        return stats.binom(group.trials, mean).logpmf(y).sum()
    mean = mean * np.exp(rows[group.offset].to_numpy()) if group.offset else mean
    mean = mean * y.sum() / mean.sum() if group.level else mean
    if hasattr(group, "reference"):
        return group.reference(mean, p).logpmf(y).sum()
    if isinstance(group, tm.Poisson):
        return stats.poisson(mean).logpmf(y).sum()
    return stats.nbinom(1 / p["dispersion"], 1 / (1 + p["dispersion"] * mean)).logpmf(y).sum()


def by_component(fit):
    table = fit.parameters()
    values = [table[table["component"].isin([k, "shared"])] for k in range(fit.n_components)]
    groups = [group for group in fit.model.groups for _ in range(group.n_components)]
    return [
        (group, dict(zip(v["name"], v["estimate"], strict=True)))
        for group, v in zip(groups, values, strict=True)
    ]


def log_densities(fit):
    """The mixture's log-density for each unit."""
    frame = fit.data.to_frame().dropna(subset="value").reset_index(drop=True)
    curves, components, found = (
        fit.curves(frame.drop(columns="value")).to_numpy(),
        by_component(fit),
        [],
    )
    for _, rows in frame.groupby("unit"):
        if fit.model.membership:
            logits = [
                p.get("membership:Intercept", 0) + p.get("membership:age", 0) * rows["age"].iloc[0]
                for _, p in components
            ]
            prior = special.log_softmax(logits)
        else:
            prior = np.log([p["weight"] for _, p in components])
        each = [
            _density(group, p, rows, curves[rows.index, k], frame)
            for k, (group, p) in enumerate(components)
        ]
        found.append(special.logsumexp(prior + each))
    return np.array(found)


def _normal_given_observed(group, p, rows, curve, grid):
    """The observed values' log-density; every row's own curve, mean and variance given them."""
    y = rows["value"].to_numpy()
    seen = ~np.isnan(y)
    matrix = covariance(group, p, rows, grid)
    inner = matrix[np.ix_(seen, seen)]
    residuals = (y - curve)[seen]
    solved = np.linalg.solve(inner, residuals)
    own = curve + random_covariance(p, rows)[:, seen] @ solved
    mean = curve + matrix[:, seen] @ solved
    variance = np.diag(matrix - matrix[:, seen] @ np.linalg.solve(inner, matrix[seen]))
    if not isinstance(group, tm.StudentT):
        density = stats.multivariate_normal(cov=inner).logpdf(residuals) if seen.any() else 0
        return density, own, mean, variance
    df = group.df or p["df"]
    density = stats.multivariate_t(shape=inner, df=df).logpdf(residuals) if seen.any() else 0
    return density, own, mean, variance * (df + residuals @ solved) / (df + seen.sum() - 2)


def _uniform_given_observed(rows, frame):
    box = frame.groupby("time")["value"].agg(["min", "max"]).reindex(rows["time"])
    low = box["min"].fillna(frame["value"].min()).to_numpy()
    high = box["max"].fillna(frame["value"].max()).to_numpy()
    middle = (low + high) / 2
    return -np.log(high - low)[rows["value"].notna()].sum(), middle, middle, (high - low) ** 2 / 12


def predictions(fit, frame, grid):
    """`fitted`, `predicted` and `std` for each row of a long frame, whose values may be missing.

    `grid` lists the times whose steps a stepped correlation counts.
    """
    curves = fit.curves(frame.drop(columns="value")).to_numpy()
    components = by_component(fit)
    prior = np.log([p["weight"] for _, p in components])
    found = np.empty((len(frame), 3))
    for _, rows in frame.groupby("unit"):
        each = [
            _uniform_given_observed(rows, frame)
            if isinstance(group, tm.UniformNoise)
            else _normal_given_observed(group, p, rows, curves[rows.index, k], grid)
            for k, (group, p) in enumerate(components)
        ]
        densities, owns, means, variances = map(np.array, zip(*each, strict=True))
        posterior = special.softmax(prior + densities)
        mean = posterior @ means
        variance = posterior @ (variances + (means - mean) ** 2)
        found[rows.index] = np.column_stack([posterior @ owns, mean, np.sqrt(variance.clip(0))])
    observed = frame["value"].notna().to_numpy()
    found[observed, 1] = frame["value"][observed]
    found[observed, 2] = 0
    return found
