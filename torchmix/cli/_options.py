"""The flags, declared once for all commands."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

FAMILIES = (
    *("gaussian", "student-t", "poisson", "negative-binomial", "binomial"),
    *("censored", "ordinal"),
)
TRANSFORMS = ("box-cox", "yeo-johnson", "spline")
DEPENDENCES = ("independent", "intercept", "slope", "serial", "intercept-serial", "full")
MEANS = (
    *("thin-plate", "p-spline", "cyclic-spline", "b-spline", "natural-spline", "truncated-power"),
    *("polynomial", "sinusoid", "free", "constant"),
)
COVARIANCES = (
    *("spherical", "diagonal", "full", "common-correlation", "ar1", "car1", "exchangeable"),
    "squared-exponential",
)


def _flag(panel: str, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False, **more)


Text = str | None
Whole = int | None
Real = float | None
File = Path | None

Table = Annotated[Path, typer.Argument(metavar="FILE", help="A table of measurements.")]
Unit = Annotated[Text, _flag("Input", "The column of ids. Default for a wide file: the first.")]
Time = Annotated[Text, _flag("Input", "The time column of a long file or of the sample sheet.")]
Times = Annotated[Text, _flag("Input", "The times of a wide file's columns, such as 0,7,14.")]
NoTime = Annotated[bool, _flag("Input", "The columns are samples without a time.", "--no-time")]
Value = Annotated[Text, _flag("Input", "The value column of a long file, or several: IST,BVRT.")]
Replicate = Annotated[Text, _flag("Input", "The column that tells a unit's replicates apart.")]
Samples = Annotated[File, _flag("Input", "A sample sheet; its first column names the samples.")]
Columns = Annotated[Text, _flag("Input", "Use the columns that match this regular expression.")]
Transpose = Annotated[bool, _flag("Input", "The samples are in rows.", "--transpose")]
Duplicates = Annotated[Text, _flag("Input", "For repeated ids: error (default), keep or mean.")]
Sheet = Annotated[Text, _flag("Input", "The Excel sheet, if not the first.")]
Encoding = Annotated[Text, _flag("Input", "The text encoding, if it is not detected.")]
Separator = Annotated[Text, _flag("Input", "comma, tab, semicolon, bar or space, likewise.")]
Decimal = Annotated[Text, _flag("Input", "The decimal mark, likewise.")]
Missing = Annotated[Text, _flag("Input", "Codes for a missing value, such as 99,-999.")]
Names = Annotated[Text, _flag("Input", "The columns' names, for a file without a header row.")]
TimeColumns = Annotated[
    Text, _flag("Input", "Match the columns of a wide file that hold each unit's own times.")
]
Levels = Annotated[Text, _flag("Input", "Values that are text, in rising order: none,mild,severe.")]
Weights = Annotated[Text, _flag("Input", "A column with a weight for each unit.")]
WeightKind = Annotated[
    Text, _flag("Input", "sampling (default), or frequency: the number of such units.")
]

Log = Annotated[bool, _flag("Preprocessing", "Take log2(value + pseudocount).", "--log")]
Pseudocount = Annotated[Real, _flag("Preprocessing", "For --log. Default: 1.")]
Top = Annotated[Whole, _flag("Preprocessing", "Keep this many of the most variable units.")]
Standardize = Annotated[
    bool, _flag("Preprocessing", "Scale each unit to mean 0 and sd 1.", "--standardize")
]

Components = Annotated[
    Text, _flag("Model", "K, or a range such as 2:20. Default: chosen.", "-k", "--components")
]
Model = Annotated[
    File, _flag("Model", "A YAML file with any model, in place of the flags below. Trusted input.")
]
Family = Annotated[
    Text, _flag("Model", f"{', '.join(FAMILIES)}; or one for each --value. Default: gaussian.")
]
Event = Annotated[
    Text, _flag("Survival", "A column that is 1 for an event and 0 if censored; several compete.")
]
EventTime = Annotated[Text, _flag("Survival", "The column with the time of event or censoring.")]
Entry = Annotated[Text, _flag("Survival", "The column with the time of a delayed entry.")]
Hazard = Annotated[Text, _flag("Survival", "weibull (default) or piecewise.")]
EventShared = Annotated[Text, _flag("Survival", "A formula of covariates that scale the hazard.")]
Transform = Annotated[Text, _flag("Outcome", f"For skewed values: {', '.join(TRANSFORMS)}.")]
Knots = Annotated[Text, _flag("Outcome", "The spline transform's inner knots. Default: quartiles.")]
Lower = Annotated[Real, _flag("Outcome", "The floor of a censored score.")]
Upper = Annotated[Real, _flag("Outcome", "The ceiling of a censored score.")]
Link = Annotated[Text, _flag("Outcome", "For ordinal values: probit (default) or logit.")]
Nodes = Annotated[
    Text,
    _flag("Outcome", "Quadrature nodes for each random effect; 1 is Laplace. Default: auto."),
]
Mean = Annotated[
    Text, _flag("Model", f"{', '.join(MEANS)}. Default: thin-plate, or free without times.")
]
Formula = Annotated[Text, _flag("Model", "A linear mean, such as 'type' or 'day * diet'.")]
Df = Annotated[Whole, _flag("Model", "A spline's number of columns, intercept included.")]
Degree = Annotated[Whole, _flag("Model", "The polynomial's degree. Default: 2.")]
Period = Annotated[Real, _flag("Model", "Of a cyclic spline or a sinusoid.")]
By = Annotated[
    Text, _flag("Model", "A curve for each level of this factor. Default: the condition.")
]
Smoothing = Annotated[Text, _flag("Model", "ML (default), REML, or a fixed smoothing parameter.")]
Covariance = Annotated[
    Text, _flag("Model", f"{', '.join(COVARIANCES)}, 'arma(p,q)', or mclust's name such as VEV.")
]
VarianceBy = Annotated[Text, _flag("Model", "A residual variance for each level of this factor.")]
Tied = Annotated[
    bool, _flag("Model", "The components share their covariance and random effects.", "--tied")
]
Random = Annotated[Text, _flag("Model", "Random effects for each unit, such as '1 + age'.")]
RandomReplicate = Annotated[Text, _flag("Model", "Random effects for each replicate, such as '1'.")]
RandomStructure = Annotated[Text, _flag("Model", "full (default), diagonal or identity.")]
Shared = Annotated[Text, _flag("Model", "A formula whose coefficients all components share.")]
Membership = Annotated[Text, _flag("Model", "A formula of unit covariates for the weights.")]
Flat = Annotated[
    bool, _flag("Model", "Add a flat component, for units that do not change.", "--flat")
]
Noise = Annotated[Text, _flag("Model", "Add a component for outliers: uniform or normal.")]
NoiseMaxWeight = Annotated[Real, _flag("Model", "The cap on the noise component's weight.")]
SizeFactors = Annotated[
    Text,
    _flag(
        "Counts", "median-ratio, total, a column, or none. Default: the first that the data allow."
    ),
]
Level = Annotated[
    bool | None,
    _flag(
        "Counts",
        "Give each unit its own level. Default: yes, except for binomial, and with --random or "
        "--zero-inflation.",
        "--level/--no-level",
    ),
]
Offset = Annotated[Text, _flag("Counts", "A column that is added to the linear predictor.")]
Trials = Annotated[Text, _flag("Counts", "The binomial's number of trials, or their column.")]
ZeroInflation = Annotated[
    Text, _flag("Counts", "A formula for the logit of an excess zero, such as '1'.")
]
Dispersion = Annotated[
    Text, _flag("Counts", "The negative binomial's: by component (default) or abundance.")
]

Shape = Annotated[
    bool | None,
    _flag(
        "Choices", "Ignore each unit's level and amplitude. Default: chosen.", "--shape/--no-shape"
    ),
]
ChosenFamily = Annotated[Text, _flag("Choices", f"{', '.join(FAMILIES)}. Default: chosen.")]
ChosenTransform = Annotated[
    Text, _flag("Choices", f"none, {', '.join(TRANSFORMS)}. Default: chosen.")
]
Dependence = Annotated[Text, _flag("Choices", f"{', '.join(DEPENDENCES)}. Default: chosen.")]
ChosenComponents = Annotated[
    Text, _flag("Choices", "K, or a range such as 2:8. Default: chosen.", "-k", "--components")
]

Criterion = Annotated[Text, _flag("Fitting", "bic (default), bic_units, aic, icl or heldout.")]
Seed = Annotated[int, _flag("Fitting", "The random seed. Default: 0.")]
Starts = Annotated[Whole, _flag("Fitting", "Plain starts, in place of the default search.")]
Init = Annotated[Text, _flag("Fitting", "Start from the labels in this column.")]
Tol = Annotated[Real, _flag("Fitting", "The tolerance for each value. Default: 1e-9.")]
MaxIter = Annotated[Whole, _flag("Fitting", "The most iterations. Default: 5000.")]
MinWeight = Annotated[Real, _flag("Fitting", "Drop components that are lighter.")]
Classification = Annotated[bool, _flag("Fitting", "Use classification EM.", "--classification")]
Device = Annotated[Text, _flag("Fitting", "cpu (default), cuda, cuda:N or auto.")]
Dtype = Annotated[Text, _flag("Fitting", "float64 (default) or float32.")]
Devices = Annotated[Whole, _flag("Fitting", "The number of processes.")]
Checkpoint = Annotated[
    File, _flag("Fitting", "Save to this file, and resume from it. Needs one K.")
]

Out = Annotated[Path, _flag("Output", "The folder for the results.", "--out", "-o")]
Overwrite = Annotated[bool, _flag("Output", "Replace earlier results.", "--overwrite")]
Threshold = Annotated[
    Real, _flag("Output", "Label units whose largest probability is lower as -2.")
]
Impute = Annotated[bool, _flag("Output", "Also write imputed.csv.", "--impute")]
Bmv = Annotated[
    Whole, _flag("Output", "Add BMV from this many bootstrap samples to the selection.")
]
Describe = Annotated[
    Text, _flag("Output", "Columns of the units, such as age,sex, to compare the clusters in.")
]
GeneSets = Annotated[File, _flag("Output", "A GMT file of gene sets, to look for in the clusters.")]
Figures = Annotated[str, _flag("Output", "The figures' format: png (default), svg or pdf.")]
Quiet = Annotated[bool, _flag("Output", "Print nothing but errors.", "--quiet", "-q")]
