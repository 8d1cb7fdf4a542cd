"""What the user should know of a fit, in words."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._core.errors import listing, plural
from ..data._outcomes import outcome_names
from ..data._suspects import UNLOGGED, looks_unlogged
from ..data._table import Table
from ..design._joint import layouts_in
from ..design._layout import Layout
from ..inference._natural import Natural
from ..mixture._density import MixtureDensity
from ..mixture._margins import events, margins
from ..mixture._singular import floored_directions
from ..results._record import Record

SINGULAR_REASON = "singular covariance"
# A small class that gains less than this may be chance.
NOTABLE_GAIN = 10.0

_ENDINGS = {
    "stalled": "The fit stalled: no step raised the likelihood. It may not be at a maximum.",
    "interrupted": "The fit was interrupted. This is the best state that it had reached.",
    "unbounded": (
        "The likelihood has no maximum: a covariance keeps shrinking onto the few units that "
        "observe all of some times, and would end singular. There are too few values for it. Use "
        "a structured or tied covariance, or fewer components. These estimates are not reliable."
    ),
}


def of_data(density: MixtureDensity, layout: Layout) -> list[str]:
    notes = []
    for (name, margin), own in zip(margins(density).items(), layouts_in(layout), strict=True):
        found = _raw_counts(margin, own.table) + _outliers(margin)
        if name in events(density):
            found += _unknown_events(own.table)
        elif name and layout.table.steps and name not in outcome_names(layout.table):
            found.append("It was not preprocessed as the outcomes in value=[...] were.")
        notes += [f"{name}: {note}" if name else note for note in found]
    unused = [name for name in outcome_names(layout.table) if name not in density.outcomes]
    if density.outcomes and unused:
        notes.append(f"The Joint has no group for {listing(unused)}, which was not used.")
    return notes


def _unknown_events(follow_up: Table) -> list[str]:
    count = int(follow_up.values.isnan().sum())
    note = f"Left out the follow-up of {plural(count, 'unit')} with no status. Censored is 0."
    return [note] * bool(count)


def of_search(account: dict[str, int], brief: bool) -> list[str]:
    if brief:
        return [
            "This fit was behind the best of its selection, so it was searched only briefly. "
            "Fit it by itself before you use it."
        ]
    if account.get("unrepeated"):
        return [
            "The search reached its best optimum only once, so another seed may give other "
            "clusters. Raise starts= and moves=, or compare a few seeds."
        ]
    return []


def of_run(record: Record) -> list[str]:
    notes = []
    if record.stop_reason == "max_iter" and record.settings["tol"]:
        notes.append(
            f"The fit did not converge within max_iter={record.settings['max_iter']}. Raise it."
        )
    elif record.stop_reason in _ENDINGS:
        notes.append(_ENDINGS[record.stop_reason])
    if record.dropped:
        reasons = list(dict.fromkeys(each["reason"] for each in record.dropped))
        notes.append(
            f"Dropped {plural(len(record.dropped), 'component')} of {record.requested} "
            f"({', '.join(reasons)}). The rest were renumbered. {remedies(reasons)}"
        )
    if record.forgone > NOTABLE_GAIN:
        notes.append(
            f"The search passed over a class of very few units, which would raise the "
            f"log-likelihood by at least {record.forgone:,.0f}. Lower min_weight= to keep it, or "
            "add a noise component if they are outliers."
        )
    return notes


def remedies(reasons: Iterable[str]) -> str:
    """The options that decide why components were dropped."""
    found = {
        "A singular one had shrunk onto a few units; a tied or simpler covariance= prevents that."
        if reason == SINGULAR_REASON
        else "Lower min_weight= to keep smaller ones."
        for reason in reasons
    }
    return " ".join(sorted(found))


def of_estimates(density: MixtureDensity, spikes: np.ndarray, surplus: float) -> list[str]:
    """`spikes` [K] counts the floored directions that no class accounts for."""
    floored = floored_directions(density)[0].cpu().numpy() > 0
    notes = []
    if spikes.any():
        notes.append(
            f"Component {_numbers(spikes)} has a singular covariance, and its variance was "
            "floored. Causes: duplicate rows, a constant column, too few units, or a correlated "
            "covariance on standardised rows. Its likelihood is not comparable "
            "with others."
        )
    if (classes := floored & (spikes == 0)).any():
        effect = f" That floor adds about {surplus:,.0f} to the log-likelihood." * bool(
            surplus >= 0.5
        )
        notes.append(
            f"The units of component {_numbers(classes)} are identical, or agree in some of their "
            "values. Its covariance would be singular, and is held at the floor: the variance of "
            f"the rounding, if the values are rounded.{effect}"
        )
    if not notes and _touches_boundary(density):
        rows = Natural(density).rows
        if len(edge := rows[rows["boundary"]]):
            owners = edge["component"].astype(str)
            names = listing(
                edge["name"] + (" of component " + owners).where(owners != "shared", "")
            )
            notes.append(
                f"On the boundary of their range (such as a variance or a rise of zero): {names}."
            )
    return notes


def of_labels(density: MixtureDensity, members: np.ndarray) -> list[str]:
    """`members` [K] counts each component's labels."""
    unused = (members == 0) & ~density.mixing.noise.cpu().numpy()
    if not unused.any():
        return []
    return [f"Component {_numbers(unused)} is the likeliest for no unit. Try fewer components."]


def _numbers(flags: np.ndarray) -> str:
    return ", ".join(map(str, np.flatnonzero(flags)))


def _touches_boundary(density: MixtureDensity) -> bool:
    estimates = [estimate for group in density.groups for estimate in group.estimates()]
    if density.mixing.n_noise:
        estimates += [estimate for _, estimate in density.mixing.estimates()]
    return any(e.boundary is not None and bool(e.boundary.any()) for e in estimates)


def _outliers(density: MixtureDensity) -> list[str]:
    if not density.frozen.wild or any(
        group.noise or group.heavy_tailed or group.transform for group in density.groups
    ):
        return []
    return [
        "A few values are extreme, and can take over or empty the components. Check them, take "
        "logs, or add a noise component."
    ]


def _raw_counts(density: MixtureDensity, table: Table) -> list[str]:
    if not any(group.discrete is False and not group.transform for group in density.groups):
        return []
    values = next(table.chunks())[1].cpu().numpy().ravel()[:100_000]
    values = values[~np.isnan(values)]
    whole = len(values) >= 20 and values.min() >= 0 and not (values % 1).any()
    if whole and values.max() >= 50 and values.mean() >= 1.3 * np.median(values):
        return [
            "The values look like raw counts (whole, not negative and skewed), which a Gaussian "
            "model fits badly. Take logs, with log().standardize(), or use the negative binomial "
            "family."
        ]
    return [UNLOGGED] if looks_unlogged(table) else []
