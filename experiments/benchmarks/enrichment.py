"""20,000 gene sets over 20,000 genes, from the file, beside the fit."""

from __future__ import annotations

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import torchmix as tm

from .measure import in_turns, show, timed

GENES = SETS = 20_000


def run() -> None:
    """The sets have 10 to 500 genes, mostly few, as in the Gene Ontology."""
    ids = np.array([f"GENE{i}" for i in range(GENES)])
    course = tm.simulate.time_course(GENES)
    data = tm.Profiles.from_matrix(course.values, time=course.times, ids=ids)
    generator = np.random.default_rng(0)
    sizes = np.exp(generator.uniform(np.log(10), np.log(500), SETS)).astype(int)
    members = ("\t".join(ids[generator.choice(GENES, size, replace=False)]) for size in sizes)
    model = tm.Mixture(tm.Gaussian(12, tm.means.ThinPlate()))
    fitting = partial(tm.EMTrainer(seed=0).fit, model, data)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sets.gmt")
        path.write_text("".join(f"SET{i}\t\t{own}\n" for i, own in enumerate(members)))
        testing = partial(tm.enrichment, fitting(), path)
        (fit, _), (test, _) = in_turns(partial(timed, fitting), partial(timed, testing))
    show("Enrichment, over one fit with K = 12", f"{test / fit:.2f} ({test:.2f} s)", "1")
