import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import torchmix as tm
from torchmix.cli import main

from .zoo import dataset

GENES = tm.simulate.time_course(120)
RESULTS = {
    "assignments.csv",
    "curves.csv",
    "parameters.csv",
    "selection.csv",
    "summary.json",
    "model.torchmix",
    "report.html",
    "profiles.png",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(
        2 ** (GENES.values.numpy() + 4), GENES.ids, [f"{t:g}h" for t in GENES.times]
    ).assign(phase=GENES.units["component"].map("abcdef".__getitem__)).to_csv("genes.csv")
    dataset("ragged replicates")[0].to_frame().to_csv("visits.csv", index=False)

    def run(command, fails=False):
        with pytest.raises(SystemExit) as ending:
            main(command.split())
        printed = capsys.readouterr()
        assert bool(ending.value.code) == fails, printed.err
        return printed.err if fails else printed.out

    return run


def summary(folder="out"):
    with open(f"{folder}/summary.json") as file:
        return json.load(file)


def test_help_does_not_import_torch():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchmix", "fit", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "standardize" in result.stdout
    assert not any(line.endswith((" torch", " pandas")) for line in result.stderr.splitlines())


def test_demo(run, tmp_path):
    assert "simulated" in run("demo")
    assert {path.name for path in (tmp_path / "torchmix-demo").iterdir()} >= RESULTS
    assert summary("torchmix-demo")["n_components"] == 6


def test_fit_then_predict_repeats_the_preprocessing(run):
    printed = run(
        "fit genes.csv -k 5:7 --log --pseudocount 0 --threshold 0.5 --impute --bmv 20 "
        "--df 8 --starts 8 --figures svg --out out"
    )
    assert "14 in h" in printed
    table = pd.read_csv("out/assignments.csv")
    assert table.columns.tolist() == ["unit", "cluster", *(f"probability_{k}" for k in range(6))]
    assert adjusted_rand_score(GENES.units["component"], table["cluster"]) == 1
    assert len(pd.read_csv("out/imputed.csv")) == GENES.values.isnan().sum()
    assert pd.read_csv("out/selection.csv")["bmv"].gt(0).all()
    pd.read_csv("genes.csv")[:9].to_csv("new.csv", index=False)
    run("predict out new.csv --out new")
    pd.testing.assert_frame_equal(pd.read_csv("new/assignments.csv"), table[:9], check_dtype=False)
    assert "already exists" in run(
        "predict out/model.torchmix new.csv --out new/assignments.csv", fails=True
    )


def test_flags_and_yaml_give_the_fit_of_the_library(run, tmp_path):
    long = "fit visits.csv --unit unit --time time --value value --replicate run --starts 2"
    run(
        f"{long} -k 2 --degree 3 --covariance car1 --random 1 --random-replicate 1 "
        "--tied --shared arm --membership age --noise uniform --out out"
    )
    (tmp_path / "model.yaml").write_text(
        """
_target_: torchmix.Mixture
membership: age
_args_:
  - _target_: torchmix.Gaussian
    n_components: 2
    mean: {_target_: torchmix.means.Polynomial, degree: 3}
    covariance: {_target_: torchmix.covariances.CAR1, tied: true}
    shared: arm
    random:
      - {_target_: torchmix.RandomEffects, design: "1", tied: true}
      - {_target_: torchmix.RandomEffects, design: "1", level: replicate, tied: true}
  - _target_: torchmix.UniformNoise
"""
    )
    run(f"{long} --model model.yaml --out again")
    fit = tm.load("out/model.torchmix")
    assert summary() == summary("again")
    assert summary()["log_likelihood"] == pytest.approx(
        tm.EMTrainer(seed=0, starts=2)
        .fit(fit.model, dataset("ragged replicates")[0])
        .log_likelihood
    )
    run("predict out visits.csv --out predicted.csv")
    assert pd.read_csv("predicted.csv")["cluster"].tolist() == fit.labels.tolist()


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (
            "--init phase --mean b-spline --df 6 --covariance VEI",
            "Gaussian(6, mean=BSpline(df=6), covariance=Eigen(model='VEI'))",
        ),
        (
            "-k 2 --starts 2 --family student-t --mean cyclic-spline --period 30 "
            "--smoothing reml --covariance arma(1,1) --top 60",
            "StudentT(2, mean=CyclicSpline(period=30.0, criterion='REML'), covariance=ARMA(q=1))",
        ),
        (
            "-k 2 --starts 2 --no-time --standardize --flat --noise normal --noise-max-weight 0.1",
            "NormalNoise(max_weight=0.1)",
        ),
    ],
)
def test_flags_build_the_model(run, flags, expected):
    run(f"fit genes.csv --log --out out {flags}")
    assert expected in summary()["model"]


def test_counts_from_a_featurecounts_table(run):
    data = tm.simulate.counts(200, 3, abundance=40, replicates=2, seed=2)
    table = pd.DataFrame(
        data.values.numpy().astype(int), data.ids.rename("Geneid"), data.samples.index + ".bam"
    )
    pd.DataFrame({"Chr": "1", "Start": 1, "End": 9, "Strand": "+", "Length": 9}, table.index).join(
        table
    ).to_csv("counts.txt", sep="\t")
    run("fit counts.txt --family negative-binomial -k 3 --starts 4 --out out")
    assert (
        adjusted_rand_score(data.units["component"], pd.read_csv("out/assignments.csv")["cluster"])
        > 0.9
    )
    assert "raw counts" in run("fit counts.txt -k 2 --starts 2 --out gaussian")


def test_samples_with_covariates_and_no_time(run):
    pd.DataFrame(
        {
            "sample": pd.read_csv("genes.csv").columns[1:-1].str.replace("h", "x"),
            "type": ["a"] * 7 + ["b"] * 7,
        }
    ).to_csv("sheet.csv", index=False)
    pd.read_csv("genes.csv").rename(columns=lambda name: name.replace("h", "x")).to_csv(
        "tumours.csv", index=False
    )
    run("fit tumours.csv --samples sheet.csv --formula type -k 3 --starts 2 --out out")
    assert pd.read_csv("out/curves.csv")["type"].tolist() == ["a", "b"] * 3
    run("predict out tumours.csv --out again")
    assert pd.read_csv("again/assignments.csv")["cluster"].equals(
        pd.read_csv("out/assignments.csv")["cluster"]
    )


def test_inspect(run):
    printed = run("inspect genes.csv")
    for fact in (
        "comma-separated",
        "120 (gene001",
        "14 in h: 0, 1, 2",
        f"{int(GENES.values.isnan().sum())} values",
        "phase",
    ):
        assert fact in printed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("absent.csv", "does not exist"),
        ("visits.csv", "--unit, --time and --value"),
        ("genes.csv -k 9:2", "rising range"),
        ("genes.csv -k 5000", "limit"),
        ("genes.csv -k 500", "distinct units"),
        ("genes.csv --mean free --df 4", "--df cannot be used"),
        ("genes.csv --covariance round", "must be one of"),
        ("genes.csv --family poisson", "fractional"),
        ("genes.csv --family poisson --random 1", "fractional"),
        ("genes.csv --device cuda:99", "not available"),
        ("genes.csv --model genes.csv", "genes.csv"),
        ("genes.csv --formula open(1)", "Formulas may use"),
    ],
)
def test_a_mistake_gives_one_line_and_no_folder(run, tmp_path, flags, message):
    printed = run(f"fit {flags} --out out", fails=True)
    assert printed.startswith("Error: ")
    assert message in printed
    assert printed.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_results_are_replaced_only_when_asked_and_only_whole(run, tmp_path, monkeypatch):
    command = "fit genes.csv --starts 1 --out out -k"
    run(f"{command} 2 --impute")
    (tmp_path / "out" / "mine.txt").write_text("kept")
    assert "--overwrite" in run(f"{command} 3", fails=True)
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    with monkeypatch.context() as patch:
        patch.setattr(
            "torchmix.cli._output.write_report", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt)
        )
        run(f"{command} 3 --overwrite", fails=True)
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before
    run(f"{command} 3 --overwrite")
    assert summary()["n_components"] == 3
    assert set(before) - {path.name for path in (tmp_path / "out").iterdir()} == {"imputed.csv"}


def test_ids_stay_text_in_a_spreadsheet(run):
    ids = ["=1+1", "@SUM(A1)", "-2+3", "+x", *GENES.ids[4:]]
    pd.DataFrame(np.nan_to_num(GENES.values.numpy()), ids, GENES.times).to_csv("odd.csv")
    run("fit odd.csv -k 2 --starts 1 --out out")
    assert pd.read_csv("out/assignments.csv")["unit"][:5].tolist() == [
        *(f"'{name}" for name in ids[:4]),
        ids[4],
    ]
