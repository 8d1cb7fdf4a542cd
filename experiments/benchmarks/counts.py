"""Count mixtures on 20,000 genes x 24 samples with K = 10, beside flexmix."""

from __future__ import annotations

import torchmix as tm

from .measure import long_with_labels, per_iteration, run_r, show


def run() -> None:
    data = tm.simulate.counts(20_000, 10, n_times=24, replicates=1, abundance=20)
    truth, mean = data.units["component"], tm.means.BSpline(df=6)
    short, long = run_r("poisson", long_with_labels(data, truth)).itertuples()
    theirs = (long.seconds - short.seconds) / (long.iterations - short.iterations)
    show(
        "flexmix, one Poisson iteration",
        f"{theirs:.1f} s, log-likelihood {long.log_likelihood:.0f} after {long.iterations}",
    )
    for level in (False, True):
        poisson, binomial = (
            tm.Mixture(family(10, mean, level=level))
            for family in (tm.Poisson, tm.NegativeBinomial)
        )
        ours = per_iteration(poisson, data, truth, 40)[0]
        show(f"torchmix, one Poisson iteration{', with levels' * level}", f"{ours * 1e3:.1f} ms")
        if not level:
            reached = per_iteration(poisson, data, truth, long.iterations - 1)[1].log_likelihood
            show(
                "  ratio",
                f"{theirs / ours:.0f}x, log-likelihood {reached:.0f} after {long.iterations}",
                "100x",
            )
        show(
            "  negative binomial over Poisson",
            f"{per_iteration(binomial, data, truth, 40)[0] / ours:.1f}x",
            "10x",
        )
