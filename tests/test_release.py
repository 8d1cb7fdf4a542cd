"""What was released keeps working: the public surface, and saved fits."""

import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
import typer

import torchmix as tm
import torchmix.lightning
import torchmix.sklearn
from torchmix._core import serial
from torchmix.cli._app import app
from torchmix.fitting._callbacks import Iteration
from torchmix.inference._louis import Information
from torchmix.meaning._enrichment import Enrichment
from torchmix.meaning._relate import Relation
from torchmix.results._summary import Diagnostics
from torchmix.selection._tests import TestResult as Result

from .zoo import MODULES, fitted

FIXTURES = Path(__file__).parent / "fixtures"
WITH_METHODS = (
    tm.Analysis,
    tm.Profiles,
    tm.Prediction,
    tm.Fit,
    tm.Selection,
    tm.EMTrainer,
    tm.sklearn.MixtureEstimator,
)
RETURNED = (
    tm.Analysis,
    tm.Profiles,
    tm.Prediction,
    tm.Fit,
    tm.Selection,
    tm.TorchmixError,
    tm.TorchmixWarning,
)


def call(name, function):
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def surface():
    for module in (
        tm,
        tm.means,
        tm.covariances,
        tm.transforms,
        tm.simulate,
        tm.lightning,
        tm.sklearn,
    ):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path if inspect.ismodule(value) or value in RETURNED else call(path, value)
            members = vars(value) if value in WITH_METHODS else {}
            if value is tm.Mixture:
                members = {k: v for k, v in vars(value).items() if not k.endswith("extra_state")}
            for member in (m for m in members if not m.startswith(("_", "set_"))):
                found = getattr(value, member)
                yield call(f"{path}.{member}", found) if callable(found) else f"{path}.{member}"
    yield from (f"Analysis.{f.name}" for f in dataclasses.fields(tm.Analysis) if f.name[0] != "_")
    for record in (Diagnostics, Information, Iteration, Result):
        yield from (f"{record.__name__}.{field.name}" for field in dataclasses.fields(record))
    for record in (Relation, Enrichment):
        names = [*(field.name for field in dataclasses.fields(record)), *vars(record)]
        yield from (f"{record.__name__}.{name}" for name in names if name[0] != "_")
    for name, command in typer.main.get_command(app).commands.items():
        yield from (
            f"torchmix {name} {flag}" for p in command.params for flag in p.opts + p.secondary_opts
        )


def test_the_public_surface_is_the_recorded_one():
    """Lines may be added, and arguments appended with defaults. Nothing may go."""
    assert list(surface()) == (FIXTURES / "surface.txt").read_text().splitlines()


EXPECTED = FIXTURES / "format_1" / "expected.json"


@pytest.mark.parametrize(
    "path", sorted((FIXTURES / "format_1").glob("*.torchmix")), ids=lambda path: path.stem
)
def test_fits_of_format_1_open_whole(path):
    name, expected = path.stem.replace("_", " "), json.loads(EXPECTED.read_text())[path.stem]
    fit = tm.load(path, modules=MODULES[name]() if name in MODULES else None)
    assert fit.bic == pytest.approx(expected["bic"])
    assert fit.predict(fit.data).log_likelihood == pytest.approx(fit.log_likelihood)
    assert fit.predict(fit.data).probabilities.to_numpy() == pytest.approx(
        fit.probabilities.to_numpy(), abs=1e-8
    )
    assert fit.parameters()["estimate"].tolist() == pytest.approx(
        expected["estimates"], rel=1e-6, abs=1e-9
    )
    assert len(fit.history) == expected["iterations"]


def test_a_fit_without_its_data_still_predicts_and_reports(tmp_path):
    fit = fitted("ragged slopes")
    table = fit.parameters()
    loaded = tm.load(fit.save(tmp_path / "fit", include_data=False))
    assert loaded.parameters().equals(table)
    assert loaded.predict(fit.data).labels.equals(fit.labels)
    assert loaded.report(tmp_path / "report.html").exists()
    with pytest.raises(tm.TorchmixError, match="saved without"):
        loaded.impute()


def test_formulas_keep_their_levels_and_transforms(tmp_path):
    data = fitted("ragged slopes").data
    model = tm.Mixture(
        tm.Gaussian(
            1, tm.means.Linear("poly(time, 2) * arm + scale(age) + C(age > 0) + np.log1p(`time`)")
        )
    )
    fit = tm.EMTrainer().fit(model, data)
    loaded = tm.load(fit.save(tmp_path / "fit"))
    assert loaded.model.log_prob(data[2]).item() == pytest.approx(
        fit.model.log_prob(data)[2].item()
    )


def rewritten(path, change, version="1"):
    tensors = safetensors.torch.load(path.read_bytes())
    description = serial.from_bytes(tensors["description"])
    change(description)
    path.write_bytes(
        safetensors.torch.save(
            {**tensors, "description": serial.to_bytes(description)}, {"torchmix_format": version}
        )
    )
    return path


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('ran', 'w'))",
        "I(np.save('ran', age))",
        "I(age.to_csv('ran'))",
        "I([open('ran', 'w') for _ in [1]])",
        "{__import__('os').mkdir('ran')}",
        "I(9**9**9)",
    ],
)
def test_a_saved_formula_runs_no_code(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = rewritten(
        fitted("additive shared membership").save(tmp_path / "fit"),
        lambda d: d.update(membership=formula),
    )
    with pytest.raises(tm.TorchmixError, match="formula"):
        tm.load(path)
    assert not list(tmp_path.glob("ran*"))


def test_files_that_are_no_fit_are_refused(tmp_path):
    path = fitted("spherical").save(tmp_path / "fit")
    with pytest.raises(tm.TorchmixError, match=r"format 3.*Upgrade"):
        tm.load(rewritten(path, lambda d: None, "3"))
    with pytest.raises(tm.TorchmixError, match="damaged"):
        tm.load(rewritten(path, lambda d: d["groups"][0].update(layer="os.system")))
    torch.save(np.zeros(3), path)
    with pytest.raises(tm.TorchmixError, match="not a saved torchmix fit"):
        tm.load(path)
    with pytest.raises(tm.TorchmixError, match="modules="):
        tm.load(fitted("custom mean").save(path))


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    before = fitted("spherical").save(tmp_path / "fit").read_bytes()
    monkeypatch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        fitted("full").save(tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]
