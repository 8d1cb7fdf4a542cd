"""What the commands do."""

from __future__ import annotations

import itertools
import math
import os
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._core.errors import TorchmixError, listing, number, one_of, plural, whole_number
from .._core.files import atomic
from .._model import Mixture
from ..analysis._analyze import analyze
from ..analysis._result import Analysis
from ..data._profiles import Profiles
from ..fitting._trainer import EMTrainer
from ..meaning._sections import Wishes
from ..mixture._complexity import varied_group
from ..report._style import FORMATS
from ..results._fit import Fit
from ..results._saved import load
from ..selection._select import CRITERIA, Selection, select
from . import _input, _models, _output
from ._flags import Flags
from ._options import DEPENDENCES, FAMILIES, TRANSFORMS
from ._wording import as_flags
from ._yaml import read_model

_TRAINER = (
    "seed",
    "starts",
    "tol",
    "max_iter",
    "min_weight",
    "classification",
    "device",
    "dtype",
    "devices",
    "checkpoint",
)


class _Printer:
    def __init__(self, quiet: bool) -> None:
        # Under torchrun every process runs the command, and only the first speaks and writes.
        self.first = os.environ.get("RANK", "0") == "0"
        self.quiet = quiet or not self.first

    def __call__(self, text: str) -> None:
        if not self.quiet:
            # Ids and headers must not reach the terminal as control sequences.
            print("".join(c if c.isprintable() or c == "\n" else "?" for c in text), flush=True)

    def notes(self, notes: Any) -> None:
        for note in notes:
            self(textwrap.fill(f"Note: {as_flags(note)}", 96, subsequent_indent="      "))


def run_inspect(given: dict[str, Any]) -> None:
    data = _input.read_file(Flags(given))
    say = _Printer(quiet=False)
    say(_input.describe(data, full=True))
    say.notes(data.notes)


def _threshold(flags: Flags) -> float | None:
    if "threshold" not in flags:
        return None
    return number("--threshold", flags.take("threshold"), 0, 1, closed=True)


class _Job:
    """What `fit` and `analyze` have in common."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.flags = flags = Flags(given)
        self.say = _Printer(flags.take("quiet", False))
        self.file = given["file"]
        self.out = flags.take("out")
        self.overwrite = flags.take("overwrite", False)
        figures = one_of("--figures", flags.take("figures"), FORMATS)
        described = _input.items(flags.take("describe")) if "describe" in flags else []
        wishes = Wishes.of(described, flags.take("gene_sets"))
        self.extras = _output.Extras(
            figures, _threshold(flags), flags.take("impute", False), wishes
        )
        self.counts = None
        if "components" in flags:
            self.counts = _models.parse_components(flags.take("components"))
        progress = False if self.say.quiet else "auto"
        self.trainer = EMTrainer(**flags.take_all(_TRAINER), progress=progress)

    def read(self) -> Profiles:
        _output.check_folder(self.out, self.overwrite)
        data = _input.read_file(self.flags)
        self.say(_input.describe(data, full=False) + "\n")
        data = _input.preprocess(data, self.flags)
        self.extras.wishes.check(data._table)
        return data

    def write(self, result: Selection | Analysis) -> None:
        if not self.say.first:
            return
        with _output.staged(self.out, self.overwrite, self.file) as folder:
            sections = _output.write_results(result, folder, self.extras)
        if sections.enrichment is not None:
            self.say(textwrap.fill(sections.enrichment._account, 96) + "\n")
        account = sections.enrichment._account if sections.enrichment else ""
        self.say.notes(note for note in sections.notes if note not in account)


def run_analyze(given: dict[str, Any]) -> None:
    job = _Job(given)
    flags = job.flags
    options = {"family": FAMILIES, "transform": ("none", *TRANSFORMS), "dependence": DEPENDENCES}
    choices = {
        name: _models.choice(f"--{name}", text, options[name])
        for name, text in flags.take_all(options).items()
    }
    shape = flags.take("shape")
    data = job.read()
    flags.finish("with these options")
    analysis = analyze(data, shape, job.counts, job.trainer, **choices)
    job.write(analysis)
    _give_verdict(analysis, job.out, job.say)


def _give_verdict(analysis: Analysis, out: Path, say: _Printer) -> None:
    say(repr(replace(analysis, reasons=[as_flags(each) for each in analysis.reasons])) + "\n")
    if analysis.best.n_components > 1:
        say(str(analysis.best.summary()).split("\n\n")[1] + "\n")
    say.notes(analysis.best.warnings)
    if failed := analysis.best.check().query("not passed")["check"].tolist():
        say.notes([f"Even this model fails some checks ({', '.join(failed)}); see the report."])
    _point_to(out, say, analysis._interrupted)


def _point_to(out: Path, say: _Printer, interrupted: bool) -> None:
    say(f"Results are in {out}. Open {out / 'report.html'} in a browser.")
    if interrupted:
        raise SystemExit(130)


def _say_failed_checks(fit: Fit, say: _Printer) -> None:
    failed = fit.check().query("not passed")
    for row in failed.to_dict("records"):
        outcome = f" of {name}" if (name := row["check"].rpartition(": ")[0]) else ""
        expected = (
            "" if math.isnan(row["expected"]) else f", where the model gives {row['expected']:.2f}"
        )
        figure = f"{row['meaning']} is {row['figure']:.2f}{expected}"
        text = f"Failed check{outcome}: {figure}. Try {row['flags']}."
        say(textwrap.fill(text, 96, subsequent_indent="      ", break_on_hyphens=False))
    if len(failed):
        say("Clusters may only make up for a misfit. torchmix analyze looks for a model that fits.")


def run_fit(given: dict[str, Any]) -> None:
    job = _Job(given)
    flags, trainer, counts = job.flags, job.trainer, job.counts
    criterion = one_of("--criterion", flags.take("criterion", "bic"), CRITERIA)
    replicates = whole_number("--bmv", flags.take("bmv"), 2) if "bmv" in flags else None
    init = flags.take("init")
    if init is not None and trainer.starts != "auto":
        raise TorchmixError("--starts cannot be used with --init, which is the only start.")
    data = job.read()
    if "model" in flags:
        model, _, saved = written = read_model(flags.take("model"))
        data = Profiles(written.preprocessed(data._table))
        if saved is not None and counts is None and init is None and trainer.starts == "auto":
            if saved.exists():
                init = load(saved)
            else:
                job.say.notes([f"{saved} is not there to start from, so the fit is searched anew."])
        counts = counts or [model._density.sizes[varied_group(model._density)]]
        flags.finish("with --model")
    else:
        model = _models.from_flags(flags, data)
        flags.finish("with these options")
    if init is not None or trainer.checkpoint is not None:
        selection = _single_fit(model, data, trainer, counts, init, criterion)
    else:
        components = counts or _models.default_components(data)
        selection = select(model, data, components=components, criterion=criterion, trainer=trainer)
    if replicates is not None:
        selection.add_bmv(replicates, seed=trainer.seed)
    job.write(selection)
    _conclude(selection, job.out, job.say)


def _single_fit(
    model: Mixture,
    data: Profiles,
    trainer: EMTrainer,
    counts: list[int] | None,
    init: str | Fit | None,
    criterion: str,
) -> Selection:
    labels: Any = init
    density = model._density
    place = varied_group(density)
    varied = density.groups[place]
    if isinstance(init, str):
        if init not in data.units:
            raise TorchmixError(
                f"--init {init!r} is no annotation of the units. "
                f"They have: {listing(data.units.columns) or 'none'}."
            )
        labels = data.units[init]
        others = density.n_components - sum(g.noise for g in density.groups) - varied.n_components
        counts = counts or [labels.nunique() - others]
    if counts is None or len(counts) > 1 or criterion == "heldout":
        raise TorchmixError(
            "--init and --checkpoint make one fit. Give -k one number, and no heldout criterion."
        )
    varied.n_components = counts[0]
    fit = trainer.fit(model, data, labels)
    fit._record.settings["group"] = place
    return Selection({("model", counts[0]): fit}, criterion, {})


def _conclude(selection: Selection, out: Path, say: _Printer) -> None:
    tried = selection.table["requested_k"]
    if len(tried) > 1:
        say(f"{'Selection':<12}K from {tried.min()} to {tried.max()}, by {selection.criterion}")
    head, _, _ = str(selection.best.summary()).partition("\n\nNote: ")
    say(head + "\n")
    say.notes(selection.best.warnings + selection.warnings)
    _say_failed_checks(selection.best, say)
    _point_to(out, say, any(fit.stop_reason == "interrupted" for fit in selection.fits.values()))


def run_demo(given: dict[str, Any]) -> None:
    say = _Printer(given["quiet"])
    out = given["out"]
    if out is None:
        names = (Path("torchmix-demo" + f"-{i}" * (i > 1)) for i in itertools.count(1))
        out = next(path for path in names if given["overwrite"] or not path.exists())
    _output.check_folder(out, given["overwrite"])
    trainer = EMTrainer(seed=given["seed"], progress=False if say.quiet else "auto")
    from .. import simulate  # slow to import, and no other command needs it

    data = simulate.time_course(seed=given["seed"])
    note = "These data are simulated, from six curves; they are no measurements."
    source = {"file": "simulated data", "layout": "simulated time course", "time_unit": "h"}
    data = Profiles(replace(data._table, source=source).noted(note))
    say(_input.describe(data, full=False) + "\n")
    analysis = analyze(data, trainer=trainer)
    with _output.staged(out, given["overwrite"]) as folder:
        _output.write_results(analysis, folder, _output.Extras())
        wide = data.to_frame().pivot(index="unit", columns="time", values="value").round(4)
        wide = wide.rename(columns="{:g}h".format).reset_index()
        _output.write_csv(wide, folder / "simulated.csv")
    _give_verdict(analysis, out, say)


def run_predict(given: dict[str, Any]) -> None:
    flags = Flags(given)
    say = _Printer(given["quiet"])
    threshold = _threshold(flags)
    path = given["model"]
    out = given["out"]
    target = out if out.suffix.lower() == ".csv" else out / "assignments.csv"
    if target.exists() and not given["overwrite"]:
        raise TorchmixError(f"{target} already exists. Choose another --out, or give --overwrite.")
    fit = load(path / _output.MODEL_FILE if path.is_dir() else path)
    data = _input.read_file(flags, fit._density.frozen)
    say(_input.describe(data, full=False) + "\n")
    prediction = fit.predict(data)
    with atomic(target) as temporary:
        _output.write_csv(_output.assignments(prediction, threshold), temporary)
    say.notes(prediction.warnings)
    steps = " and ".join(step["step"] for step in fit._density.frozen.steps)
    say(
        f"Assigned {plural(prediction._scores.n_units, 'unit')}{f' after {steps}' * bool(steps)}. "
        f"Results are in {target}."
    )
