"""The steps of an analysis, each as a plain sentence."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from .._core.errors import plural
from ._null import NullTest
from ._race import MANY, SHARE, Race
from ._trials import Trial

ENTROPY = 0.8
JACCARD = 0.75

INTERRUPTED = (
    "The analysis was interrupted. This is the best fit that it had reached, and its clusters have "
    "not been tested."
)
NONE_ALONE = (
    "No outcome has clusters by itself. Classes of a joint model could then stand for mere "
    "correlation between the outcomes, so they are not taken as real."
)


def too_small(units: int, values: int) -> str:
    return (
        f"The data are too small to decide: {plural(units, 'unit')} with {plural(values, 'value')} "
        "are too few to tell clusters from chance, which is no evidence that there are none."
    )


def sampled(used: int, units: int, complete: bool) -> str:
    kind = "units with no missing value" if complete else "units"
    return (
        f"The models were compared on {used:,} {kind}, of {units:,} in all, so a cluster of under "
        f"{min(100, 3000 / used):.0f}% may be missed; the chosen one was then fitted to all."
    )


def model(race: Race, chosen: Trial) -> str:
    others = race.ranked(t.candidate for t in race.trials.all() if t.candidate != chosen.candidate)
    words = replace(chosen.candidate, tied=chosen.candidate.tied or chosen.k == 1).in_words()
    if not others:
        return f"The model is {words}."
    gap = others[0].loss - chosen.loss
    rival = others[0].candidate.name
    if gap >= 1:
        margin = f"its BIC is {gap:,.0f} lower than that of the next best ({rival})"
    elif gap > -1:
        margin = f"another ({rival}) is as good"
    else:
        margin = f"another ({rival}) has a BIC {-gap:,.0f} lower, too little for what it adds"
    return f"Of {len(others) + 1} models, compared at several K, the choice is {words}; {margin}."


def count(race: Race, chosen: Trial) -> str:
    trials = race.trials.of(chosen.candidate)
    if race.wanted is not None:
        among = "is as you asked" if len(race.wanted) == 1 else "is the best of those you asked for"
        return f"K = {chosen.k} {among}."
    tried = f"K from 1 to {trials[-1].k}"
    lower = [each for each in trials if each.bic < chosen.bic - 1 and each.kept == each.k]
    if chosen.k == trials[-1].k > 1:
        return f"BIC still falls at K = {chosen.k}, and the data allow no more clusters."
    if not lower:
        return f"Among {tried}, BIC is lowest at K = {chosen.k}."
    causes = []
    if any(each.look_alikes for each in lower):
        causes.append("split a cluster into overlapping look-alikes")
    if any(each.sound and each.k > MANY for each in lower):
        causes.append(f"add under {SHARE:.0%} each to what the first {MANY} gain")
    cause = " or ".join(causes) or "owe that to a few identical or rounded values"
    return f"Among {tried}, K = {chosen.k} was chosen: other K with a lower BIC only {cause}."


def alone(outcome: str, plan: list[str], chosen: Trial, real: bool) -> str:
    words = replace(chosen.candidate, tied=chosen.candidate.tied or chosen.k == 1).in_words()
    found = f"it has {chosen.k} clusters, beyond chance" if real else "it shows no clusters"
    return f"{outcome}: {' '.join(plan)} The best model is {words}. By itself, {found}."


def together(race: Race, chosen: Trial) -> str:
    return f"The outcomes were then fitted together, with one class for all. {count(race, chosen)}"


def one_class_wins(chosen: Trial, one_class: Trial) -> str:
    return (
        f"One population ({one_class.candidate.name}) has a BIC that is "
        f"{chosen.loss - one_class.loss:,.0f} lower than these clusters have."
    )


def tested(test: NullTest) -> str:
    if test.opposed:
        return (
            "Most units have one of two opposite shapes, so the clusters were not tested further: "
            "one population with a strong trend of either sign would be split in the same way."
        )
    if not test.drawn:
        return "The clusters rest on BIC alone: samples of one population could not be fitted."
    outcome = "so there is more than one" if test.real else "so chance can explain them"
    if not test.real and test.gain > max(test.drawn):
        outcome = f"which vary so much (from {min(test.drawn):,.0f}) that chance can explain them"
    return (
        f"On {test.units:,} units, {test.classes} clusters raise the log-likelihood of the best "
        f"single population by {test.gain:,.0f}, against at most {max(test.drawn):,.0f} on "
        f"{len(test.drawn)} samples of one population that were prepared as the data were, "
        f"{outcome}."
    )


def fall_back(one_class: Trial) -> str:
    model = replace(one_class.candidate, tied=True)
    return f"The result is therefore one population: {model.in_words()}."


def stable(entropy: float, stability: pd.DataFrame) -> str:
    certain = "mostly certain" if entropy >= ENTROPY else "often uncertain"
    unstable = stability.index[~stability["stable"]].tolist()
    if not unstable:
        recurring = "every cluster recurs when the units are resampled"
    elif len(unstable) == len(stability):
        recurring = "no cluster recurs reliably when the units are resampled"
    else:
        names = ", ".join(map(str, unstable))
        subject = f"cluster {names} changes" if len(unstable) == 1 else f"clusters {names} change"
        recurring = f"{subject} when the units are resampled, while the others recur"
    return f"Assignments are {certain} (relative entropy {entropy:.2f}), and {recurring}."


def headline(verdict: str, clusters: int) -> str:
    if verdict == "none":
        descriptive = f" The {clusters} groups that you asked for are descriptive only."
        return "No clusters: one population explains the data." + descriptive * (clusters > 1)
    if verdict == "separated":
        return f"{clusters} clusters, well separated and stable."
    return f"{clusters} overlapping clusters: more than one population, but not all is certain."
