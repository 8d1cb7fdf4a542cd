"""A paragraph that says how a fit was made."""

from __future__ import annotations

from .._core.errors import listing, plural
from ..components._quadrature import Quadrature
from ..io._cells import label
from ..results._fit import Fit
from ..selection._select import Selection


def methods(fit: Fit, selection: Selection | None) -> str:
    scores = fit._scores
    settings = fit._record.settings
    search = fit._record.search
    versions = fit._record.versions
    sentences = [
        f"The data were {plural(scores.n_units, 'unit')} with "
        f"{plural(scores.n_values, 'observed value')}."
    ]
    for step in fit._density.frozen.steps:
        if step["step"] == "log":
            sentences.append(
                f"Values were transformed to log{step['base']:g}(x + {step['pseudocount']:g})."
            )
        elif step["step"] == "omit":
            sentences.append(f"The values at {listing(map(label, step['points']))} were left out.")
        else:
            sentences.append("Each unit was standardised to mean 0 and standard deviation 1.")
    algorithm = "classification EM" if settings["classification"] else "EM"
    sentences.append(f"The finite mixture {fit.model!r} was fitted by {algorithm}.")
    if len(fit.smoothing.columns):
        sentences.append(
            "Smoothing parameters that were not fixed maximise each component's marginal "
            "likelihood, and the standard errors and bands are conditional on them."
        )
    for layer in fit._density.layers():
        if isinstance(layer, Quadrature):
            sentences.append(
                "Random effects were integrated out by adaptive Gauss-Hermite quadrature with "
                f"{plural(layer.frozen.count, 'node')} for each, and curves are those of a unit "
                "whose effects are zero."
            )
    if search:
        sentences.append(
            f"The search used {plural(search['starts'], 'start')} on "
            f"{search['pilot_units']:,} units, and "
            f"accepted {plural(search['moves_accepted'], 'move')} "
            "that split, merged or re-seeded components."
        )
    else:
        sentences.append("The fit ran from a given start.")
    ending = "converged" if fit.converged else f"stopped without converging ({fit.stop_reason})"
    sentences.append(
        f"The final run {ending} at a tolerance of {settings['tol']:g} for each value."
    )
    if selection is not None and len(selection.table) > 1:
        tried = selection.table["requested_k"]
        criterion = selection.criterion
        name = "held-out log-likelihood" if criterion == "heldout" else criterion[:3].upper()
        sentences.append(
            f"The number of components was chosen by {name} from {tried.min()} to {tried.max()}."
        )
    sentences.append("Standard errors are from the observed information (Louis's identity).")
    others = ", ".join(
        f"{name} {version}" for name, version in versions.items() if name != "torchmix"
    )
    sentences.append(
        f"The random seed was {settings['seed']}; "
        f"the software was torchmix {versions['torchmix']} ({others})."
    )
    return " ".join(sentences)
