"""Dropout that depends on the class: the joint model beside the plain one."""

from __future__ import annotations

import pandas as pd

import torchmix as tm

from .common import seeds

_SCORE = tm.Gaussian(
    2, tm.means.Polynomial(1), tm.covariances.Spherical(tied=True), tm.RandomEffects("1", tied=True)
)
_DEATH = tm.Survival(2, time="exit", shared="smoker")
MODELS = {
    "joint": tm.Mixture(tm.Joint({"score": _SCORE, "died": _DEATH})),
    "plain": tm.Mixture(_SCORE),
}
# Of `tm.simulate.dropout`.
TRUTH = pd.Series(
    {
        (1, "weight"): 0.4,
        (0, "Intercept"): 20.0,
        (0, "time"): -0.2,
        (1, "Intercept"): 19.0,
        (1, "time"): -0.8,
        (0, "shape"): 1.5,
        (0, "scale"): 15.0,
        (1, "shape"): 1.5,
        (1, "scale"): 4.0,
        ("shared", "smoker"): 0.5,
    },
    name="truth",
)


def compare(patients: int, datasets: int, seed: int) -> pd.DataFrame:
    """Each fit starts from the true classes, which keeps their order."""
    tables = []
    for own in seeds(seed, datasets):
        data = tm.simulate.dropout(patients, seed=own)
        for name, model in MODELS.items():
            table = tm.EMTrainer().fit(model, data, data.units["component"]).parameters()
            table["name"] = table["name"].str.rpartition(":")[2]
            tables.append(table.join(TRUTH, ["component", "name"], how="inner").assign(model=name))
    table = pd.concat(tables)
    return table.assign(
        parameter=table["name"] + " " + table["component"].astype(str),
        covered=(table["lower"] < table["truth"]) & (table["truth"] < table["upper"]),
        error=table["estimate"] - table["truth"],
    )[["model", "parameter", "covered", "error", "std_error"]]
