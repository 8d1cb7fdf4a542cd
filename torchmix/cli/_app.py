"""The commands, and the translation of errors into one line."""

import atexit
import gc
import io
import sys
import warnings
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Annotated

import typer

from .._core.errors import TorchmixError, TorchmixWarning
from .._core.version import __version__
from . import _options as o
from ._wording import error_line

app = typer.Typer(
    help="Cluster things measured repeatedly: genes over a time course, patients over visits.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@cache
def _load_commands() -> ModuleType:
    """Import torch and the rest, whose objects last too long to be worth searching for garbage."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        from . import _commands
    finally:
        gc.freeze()
        if collecting:
            gc.enable()
    atexit.register(gc.freeze)  # nor is a last search before the process ends
    return _commands


def _print_version(asked: bool) -> None:
    if asked:
        print(f"torchmix {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


# fmt: off
@app.command()
def analyze(
    file: o.Table, out: o.Out,
    unit: o.Unit = None, time: o.Time = None, times: o.Times = None, no_time: o.NoTime = False,
    value: o.Value = None, replicate: o.Replicate = None, samples: o.Samples = None,
    columns: o.Columns = None, transpose: o.Transpose = False, duplicates: o.Duplicates = None,
    sheet: o.Sheet = None, encoding: o.Encoding = None, separator: o.Separator = None,
    decimal: o.Decimal = None, missing: o.Missing = None, names: o.Names = None,
    time_columns: o.TimeColumns = None, levels: o.Levels = None,
    weights: o.Weights = None, weight_kind: o.WeightKind = None,
    log: o.Log = False, pseudocount: o.Pseudocount = None, top: o.Top = None,
    standardize: o.Standardize = False,
    shape: o.Shape = None, family: o.ChosenFamily = None, transform: o.ChosenTransform = None,
    dependence: o.Dependence = None, components: o.ChosenComponents = None,
    seed: o.Seed = 0, device: o.Device = None,
    overwrite: o.Overwrite = False, threshold: o.Threshold = None, impute: o.Impute = False,
    describe: o.Describe = None, gene_sets: o.GeneSets = None,
    figures: o.Figures = "png", quiet: o.Quiet = False,
) -> None:
    """Choose the model and K, test whether the clusters are real, and write the results."""
    given = dict(locals())
    _load_commands().run_analyze(given)


@app.command()
def fit(
    file: o.Table, out: o.Out, components: o.Components = None,
    unit: o.Unit = None, time: o.Time = None, times: o.Times = None, no_time: o.NoTime = False,
    value: o.Value = None, replicate: o.Replicate = None, samples: o.Samples = None,
    columns: o.Columns = None, transpose: o.Transpose = False, duplicates: o.Duplicates = None,
    sheet: o.Sheet = None, encoding: o.Encoding = None, separator: o.Separator = None,
    decimal: o.Decimal = None, missing: o.Missing = None, names: o.Names = None,
    time_columns: o.TimeColumns = None, levels: o.Levels = None,
    weights: o.Weights = None, weight_kind: o.WeightKind = None,
    log: o.Log = False, pseudocount: o.Pseudocount = None, top: o.Top = None,
    standardize: o.Standardize = False,
    model: o.Model = None, family: o.Family = None, mean: o.Mean = None, formula: o.Formula = None,
    df: o.Df = None, degree: o.Degree = None, period: o.Period = None, by: o.By = None,
    smoothing: o.Smoothing = None, covariance: o.Covariance = None,
    variance_by: o.VarianceBy = None, tied: o.Tied = False, random: o.Random = None,
    random_replicate: o.RandomReplicate = None, random_structure: o.RandomStructure = None,
    shared: o.Shared = None, membership: o.Membership = None, flat: o.Flat = False,
    noise: o.Noise = None, noise_max_weight: o.NoiseMaxWeight = None,
    size_factors: o.SizeFactors = None, level: o.Level = None, offset: o.Offset = None,
    trials: o.Trials = None, zero_inflation: o.ZeroInflation = None,
    dispersion: o.Dispersion = None, transform: o.Transform = None, knots: o.Knots = None,
    lower: o.Lower = None, upper: o.Upper = None, link: o.Link = None, nodes: o.Nodes = None,
    event: o.Event = None, event_time: o.EventTime = None, entry: o.Entry = None,
    hazard: o.Hazard = None, event_shared: o.EventShared = None,
    criterion: o.Criterion = None, seed: o.Seed = 0, starts: o.Starts = None, init: o.Init = None,
    tol: o.Tol = None, max_iter: o.MaxIter = None, min_weight: o.MinWeight = None,
    classification: o.Classification = False, device: o.Device = None, dtype: o.Dtype = None,
    devices: o.Devices = None, checkpoint: o.Checkpoint = None,
    overwrite: o.Overwrite = False, threshold: o.Threshold = None, impute: o.Impute = False,
    describe: o.Describe = None, gene_sets: o.GeneSets = None,
    bmv: o.Bmv = None, figures: o.Figures = "png", quiet: o.Quiet = False,
) -> None:
    """Cluster the units of a file with the model that you give, and write the results."""
    given = dict(locals())
    _load_commands().run_fit(given)


@app.command()
def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A saved model, or its folder.")],
    file: o.Table,
    out: Annotated[Path, typer.Option("--out", "-o", help="A CSV file, or a folder for one.")],
    unit: o.Unit = None, time: o.Time = None, times: o.Times = None, no_time: o.NoTime = False,
    value: o.Value = None, replicate: o.Replicate = None, samples: o.Samples = None,
    columns: o.Columns = None, transpose: o.Transpose = False, duplicates: o.Duplicates = None,
    sheet: o.Sheet = None, encoding: o.Encoding = None, separator: o.Separator = None,
    decimal: o.Decimal = None, missing: o.Missing = None, names: o.Names = None,
    time_columns: o.TimeColumns = None, levels: o.Levels = None,
    overwrite: o.Overwrite = False, threshold: o.Threshold = None, quiet: o.Quiet = False,
) -> None:
    """Assign new units with a saved model. The file is read and preprocessed as the model's was."""
    given = dict(locals())
    _load_commands().run_predict(given)


@app.command()
def inspect(
    file: o.Table,
    unit: o.Unit = None, time: o.Time = None, times: o.Times = None, no_time: o.NoTime = False,
    value: o.Value = None, replicate: o.Replicate = None, samples: o.Samples = None,
    columns: o.Columns = None, transpose: o.Transpose = False, duplicates: o.Duplicates = None,
    sheet: o.Sheet = None, encoding: o.Encoding = None, separator: o.Separator = None,
    decimal: o.Decimal = None, missing: o.Missing = None, names: o.Names = None,
    time_columns: o.TimeColumns = None, levels: o.Levels = None,
) -> None:
    """Show how a file is understood, without fitting anything."""
    given = dict(locals())
    _load_commands().run_inspect(given)
# fmt: on


@app.command()
def demo(
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="Default: a new folder, torchmix-demo.")
    ] = None,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Analyze a simulated time course."""
    given = dict(locals())
    _load_commands().run_demo(given)


def _replace_unprintable() -> None:
    """An id that the terminal's encoding lacks must not cost the user the results."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")


def main(arguments: list[str] | None = None) -> None:
    _replace_unprintable()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TorchmixWarning)  # the commands print them as notes
            app(arguments, prog_name="torchmix")
    except (TorchmixError, OSError) as error:
        print(f"Error: {error_line(error, arguments or sys.argv[1:])}", file=sys.stderr)
        raise SystemExit(1) from None
    except MemoryError:
        print(
            "Error: out of memory. Use fewer units (--top), columns or components.", file=sys.stderr
        )
        raise SystemExit(1) from None
