"""A paragraph that says how a fit was made."""

from __future__ import annotations

from typing import Any

from .._core.errors import listing, plural
from ..components._quadrature import Quadrature
from ..io._cells import label
from ..mixture._margins import margins
from ..results._fit import Fit
from ..selection._select import Selection


def _step(step: dict[str, Any]) -> str:
    if step["step"] == "log":
        return f"Values were transformed to log{step['base']:g}(x + {step['pseudocount']:g})."
    if step["step"] == "omit":
        return f"The values at {listing(map(label, step['points']))} were left out."
    return "Each unit was standardised to mean 0 and standard deviation 1."


def methods(fit: Fit, selection: Selection | None) -> str:
    scores = fit._scores
    settings = fit._record.settings
    search = fit._record.search
    versions = fit._record.versions
    sentences = [
        f"The data were {plural(scores.n_units, 'unit')} with "
        f"{plural(scores.n_values, 'observed value')}."
    ]
    for name, margin in margins(fit._density).items():
        sentences += [f"{name}: " * bool(name) + _step(step) for step in margin.frozen.steps]
    if (weighting := fit._density.frozen.weighting) is not None:
        scaled = ", scaled to mean one, in a pseudo-likelihood" * fit._sampled
        sentences.append(f"Units had the {weighting.kind} weights {weighting.column!r}{scaled}.")
    algorithm = "classification EM" if settings["classification"] else "EM"
    sentences.append(f"The finite mixture {fit.model!r} was fitted by {algorithm}.")
    if len(fit._density.outcomes) > 1:
        sentences.append("Given the component, a unit's outcomes were taken as independent.")
    if fit._density.delayed:
        sentences.append("The likelihood is conditional on having had no event before the entry.")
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
    source = "a sandwich around " * fit._sampled + "the observed information (Louis's identity)"
    sentences.append(f"Standard errors are from {source}.")
    others = ", ".join(
        f"{name} {version}" for name, version in versions.items() if name != "torchmix"
    )
    sentences.append(
        f"The random seed was {settings['seed']}; "
        f"the software was torchmix {versions['torchmix']} ({others})."
    )
    return " ".join(sentences)
