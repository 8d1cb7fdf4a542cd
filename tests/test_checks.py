"""`fit.check` fails where the model has that fault, and nowhere else."""

import shlex

import numpy as np
import pandas as pd
import pytest

import torchmix as tm
from experiments.studies.checks import CASES, checked
from torchmix.cli import main


@pytest.mark.parametrize("name", CASES)
def test_a_check_fails_for_its_fault_and_none_for_the_right_model(name):
    table = checked(name, 300, seed=0)
    failed = table[~table["passed"]]
    if (fault := CASES[name].fault) is None:
        assert failed.empty
        assert (table["remedy"] == "").all()
    else:
        assert fault in failed["check"].tolist()
        assert (failed[["remedy", "flags"]] != "").all().all()


def test_a_trivial_misfit_of_many_units_raises_no_alarm():
    rng = np.random.default_rng(0)
    values = rng.standard_t(40, (100_000, 6)) + rng.normal(0, 0.15, (100_000, 1))
    table = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1)), tm.Profiles.from_matrix(values)).check()
    assert table["passed"].all()
    assert table.set_index("check").loc["correlation", "figure"] == pytest.approx(0.021, abs=0.02)


def test_genes_that_cluster_by_dispersion_follow_their_level():
    rng = np.random.default_rng(0)
    levels = np.exp(rng.normal(3, 1.5, (800, 1)))
    size = 1 / (0.02 + 3 / levels)
    data = tm.Profiles.from_matrix(rng.poisson(rng.gamma(size, levels / size, (800, 12))))
    model = tm.Mixture(tm.NegativeBinomial(2, tm.means.Constant(), level=True))
    row = tm.EMTrainer(seed=0).fit(model, data).check().set_index("check").loc["level"]
    assert (row["passed"], row["flags"]) == (False, "--dispersion abundance")


def test_fit_prints_a_remedy_that_works(tmp_path, capsys):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 5)) + rng.normal(size=(200, 1))
    pd.DataFrame(values).add_prefix("day").to_csv(tmp_path / "in.csv")

    def printed(flags):
        with pytest.raises(SystemExit):
            main(shlex.split(f"fit {tmp_path}/in.csv -k 1 -o {tmp_path}/out --overwrite {flags}"))
        return " ".join(capsys.readouterr().out.split())

    first = printed("")
    assert "Try --random 1." in first
    assert "torchmix analyze" in first
    assert "Failed check" not in printed("--random 1")
