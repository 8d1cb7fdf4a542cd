"""Naive densities of transformed and generalised outcomes, from a fit's reported parameters."""

import numpy as np
from scipy import interpolate, optimize, special, stats

import torchmix as tm


def transform_of(group, p, values):
    """h and h', with the mean and standard deviation of the data."""
    layer = group.transform
    if isinstance(layer, tm.transforms.Spline):
        knots = layer.knots or np.quantile(values, [0.25, 0.5, 0.75])
        rises = [value for name, value in p.items() if name.startswith("transform_rise")]
        all_knots = np.r_[[values.min()] * 4, knots, [values.max()] * 4]
        raw = interpolate.BSpline(all_knots, np.cumsum([0, *rises]), 3)
    else:
        power = special.boxcox if isinstance(layer, tm.transforms.BoxCox) else stats.yeojohnson

        def raw(y):
            return power(y, p["lambda"])

    reference = raw(np.quantile(values, (np.arange(128) + 0.5) / 128))

    def h(y):
        return values.mean() + values.std() * (raw(y) - reference.mean()) / reference.std()

    return h, lambda y: (h(y + 1e-5) - h(y - 1e-5)) / 2e-5


def _log_given(group, p, rows, eta):
    """Of a unit's values, for each row of `eta`."""
    y = rows["value"].to_numpy()
    if isinstance(group, tm.Censored):
        normal = stats.norm(eta, np.sqrt(p["variance"]))
        tails = [normal.logcdf(y), normal.logsf(y)]
        return np.select([y <= group.lower, y >= group.upper], tails, normal.logpdf(y)).sum(-1)
    if isinstance(group, tm.Ordinal):
        cuts = np.array([-np.inf, *(v for name, v in p.items() if "|" in name), np.inf])
        law = stats.norm if group.link == "probit" else stats.logistic
        low, high = cuts[y.astype(int) - 1] - eta, cuts[y.astype(int)] - eta
        chance = np.maximum(law.cdf(high) - law.cdf(low), law.sf(low) - law.sf(high))
        return np.log(chance + 1e-300).sum(-1)
    if isinstance(group, tm.Binomial):
        return stats.binom(group.trials, special.expit(eta)).logpmf(y).sum(-1)
    mean = np.exp(eta)
    mean = mean * y.sum() / mean.sum() if group.level else mean
    if isinstance(group, tm.Poisson):
        counted = stats.poisson(mean).logpmf(y)
    else:
        dispersion = p["dispersion"] + p.get("dispersion:1/abundance", 0) / y.mean()
        counted = stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * mean))
    if group.zero_inflation is None:
        return counted.sum(-1)
    excess = special.expit(p["zero:Intercept"] + p.get("zero:time", 0) * rows["time"].to_numpy())
    return np.log(excess * (y == 0) + (1 - excess) * np.exp(counted) + 1e-300).sum(-1)


def _predictor(group, p, rows, curve):
    """From the curve, by undoing the link; from the coefficients where it has none."""
    time = rows["time"].to_numpy()
    if isinstance(group, tm.Ordinal):
        return np.polyval([p["time^3"], p["time^2"], p["time"], p["Intercept"]], time)
    if isinstance(group, tm.Censored):
        sd = np.sqrt(p["variance"])

        def expected(mean):
            z = (np.array([[group.lower], [group.upper]]) - mean) / sd
            return group.lower - sd * np.diff(stats.norm.pdf(z) - z * special.ndtr(-z), axis=0)[0]

        return optimize.newton(lambda mean: expected(mean) - curve, curve, tol=1e-12)
    if isinstance(group, tm.Binomial):
        return special.logit(curve)
    logit = p.get("zero:Intercept", -np.inf) + p.get("zero:time", 0) * time
    return np.log(curve / special.expit(-logit))


def generalized_density(group, p, rows, curve):
    """Random effects are summed over a fine grid, or by Laplace's formula if `nodes` is 1."""
    eta = _predictor(group, p, rows, curve)
    if not group.effects:
        return _log_given(group, p, rows, eta)
    psi = [[p["random_variance[Intercept]"]]]
    if "random_variance[time]" in p:
        both = p["random_covariance[Intercept,time]"]
        psi = [[psi[0][0], both], [both, p["random_variance[time]"]]]
    design = np.column_stack([np.ones(len(rows)), rows["time"]])[:, : len(psi)]
    values, vectors = np.linalg.eigh(psi)
    spread = design @ vectors * np.sqrt(values.clip(0))

    def log_joint(u):
        return _log_given(group, p, rows, eta + u @ spread.T) + stats.norm.logpdf(u).sum(-1)

    if group.nodes == 1:
        mode = optimize.minimize_scalar(lambda u: -log_joint(np.array([u])), tol=1e-12).x
        left, top, right = log_joint(mode + np.array([[-1e-3], [0], [1e-3]]))
        return top - np.log((2 * top - left - right) / 1e-6 / (2 * np.pi)) / 2
    line = np.linspace(-7, 7, 281 if len(psi) == 1 else 71)
    grid = np.stack(np.meshgrid(*[line] * len(psi)), -1).reshape(-1, len(psi))
    return special.logsumexp(log_joint(grid)) + len(psi) * np.log(line[1] - line[0])
