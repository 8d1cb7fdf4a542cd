"""The simulation and the yeast analysis of Grün, Scharl and Leisch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

import torchmix as tm

from .common import ari, inclusive, seeds

PAPER = tm.EMTrainer(
    starts=10, start_method="random", short_tol=1e-2, tol=1e-6, min_weight=0.005, accelerate=False
)
# The Gaussian flat component is only a control for the t one, so it gets one data set in a run.
CONTROLS = 1


def simulation(
    gene_sd: float, noise_genes: int, noise_sd: float, datasets: int, seed: int, flat: bool = True
) -> pd.DataFrame:
    """`flat=False` leaves out the models with a flat component, which take most of the time."""
    spline, level, intercept = tm.means.ThinPlate(df=16), tm.means.Constant(), tm.RandomEffects("1")
    models = {
        "splines": tm.Mixture(tm.Gaussian(16, spline)),
        # The noise genes differ in their standard deviation, which a t distribution allows for.
        "flat t": tm.Mixture(tm.Gaussian(15, spline), tm.StudentT(1, level, random=intercept)),
        "flat normal": tm.Mixture(tm.Gaussian(15, spline), tm.Gaussian(1, level, random=intercept)),
    }
    rows = []
    for number, own in enumerate(seeds(seed, datasets)):
        data = tm.simulate.integrated_ar(gene_sd, noise_genes, noise_sd, seed=own)
        default = tm.EMTrainer(seed=own, tol=PAPER.tol, progress=False)
        for name, model in models.items():
            if (name != "splines" and not flat) or (name == "flat normal" and number >= CONTROLS):
                continue
            fits = {
                "truth": default.fit(model, data, data.units["component"]),
                "default": default.fit(model, data),
            }
            if name == "splines":
                fits["paper"] = replace(PAPER, seed=own, progress=False).fit(model, data)
            for start, fit in fits.items():
                gain = fit.log_likelihood - fits["truth"].log_likelihood
                row = {
                    "dataset": number,
                    "model": name,
                    "start": start,
                    "ari": ari(fit),
                    "gain": gain,
                }
                rows.append({**row, "reaches_truth": gain > -0.1, "components": fit.n_components})
    return pd.DataFrame(rows)


def yeast(
    data: tm.Profiles,
    trainer: tm.EMTrainer,
    components: Sequence[int],
    df: Sequence[int],
    seed: int,
) -> pd.DataFrame:
    trainer, rows = replace(trainer, seed=seed), []
    for name, layer, sizes in (
        ("penalised", tm.means.ThinPlate, range(18, 19)),
        ("unpenalised", tm.means.BSpline, inclusive(df)),
    ):
        models = {str(size): tm.Mixture(tm.Gaussian(5, layer(df=size))) for size in sizes}
        fit = trainer.fit(tm.Mixture(tm.Gaussian(5, layer(df=18))), data, data.units["phase"])
        rows.append(
            {
                "model": name,
                "start": "phases",
                "bic": fit.bic,
                "components": 5,
                "df": 18,
                "edf": fit.edf.tolist(),
            }
        )
        best = (
            tm.select(models, data, components=inclusive(components), trainer=trainer)
            .table.query("best")
            .iloc[0]
        )
        rows.append(
            {
                "model": name,
                "start": "default",
                "bic": best["bic"],
                "components": best["fitted_k"],
                "df": int(best["model"]),
            }
        )
    return pd.DataFrame(rows)
