"""The measures of a wide cohort: `bmi1` to `bmi4` are one measure at four waves."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from os.path import commonprefix

from ._labels import PERIOD_WORDS, UNITS

_Affixes = tuple[str, str]  # what stands before and after the wave in a header
_WAVE_WORDS = {*UNITS, *PERIOD_WORDS, "t", "v", "r", "fu"}
BASELINE = re.compile(r"(?i)base|(pre|bl)$|^(pre|bl)[\W_]|before|initial|untreated|control|ctrl")
_MOST_COMPARISONS = 1_000_000


@dataclass(frozen=True)
class Measure:
    prefix: str
    suffix: str
    columns: dict[str, str]  # the header of each wave

    @classmethod
    def of(cls, headers: Sequence[str]) -> Measure:
        """The headers as one measure. Their waves are the parts in which they differ."""
        prefix = _common_start(headers).rstrip("0123456789")
        reversed_rests = [header[len(prefix) :][::-1] for header in headers]
        suffix = _common_start(reversed_rests)[::-1].lstrip("0123456789")
        waves = [header[len(prefix) : len(header) - len(suffix)] for header in headers]
        return cls(prefix, suffix, dict(zip(waves, headers, strict=True)))

    @property
    def headers(self) -> list[str]:
        return list(self.columns.values())

    @property
    def words(self) -> list[str]:
        return re.findall(r"[^\W_]+", f"{self.prefix} {self.suffix}")

    @property
    def name(self) -> str:
        """The header without its wave: `bmi` for `bmi_wk4` and for `w1_bmi`."""
        own = [word for word in self.words if word.lower() not in _WAVE_WORDS]
        return "_".join(own or self.words[:1])

    def with_baseline(self, headers: Collection[str]) -> list[str]:
        """Its headers, after those such as `bmi_pre` that name it and a baseline."""
        rests = {h: h.replace(self.name, "", 1).strip("_. ") for h in headers if self.name in h}
        first = [h for h, rest in rests.items() if rest.isalpha() and BASELINE.match(rest)]
        return [*first, *self.headers]


def _common_start(texts: Sequence[str]) -> str:
    return commonprefix(texts)  # noqa: RUF071 (headers are no paths)


def measures_in(headers: Sequence[str]) -> list[Measure]:
    """The groups of two or more headers that differ in one number only."""
    cuts = {header: _cuts(header) for header in headers}
    sizes = Counter(affixes for own in cuts.values() for affixes in own)
    groups: dict[_Affixes, dict[str, str]] = {}
    for header, own in cuts.items():
        if own:
            affixes = max(reversed(own), key=sizes.__getitem__)
            groups.setdefault(affixes, {})[own[affixes]] = header
    return [Measure(*affixes, columns) for affixes, columns in groups.items() if len(columns) > 1]


def _cuts(header: str) -> dict[_Affixes, str]:
    numbers = re.finditer(r"\d+(\.\d+)?", header if len(header) < 200 else "")
    return {(header[: n.start()], header[n.end() :]): n[0] for n in numbers}


def companions(outcome: Measure, others: Collection[str]) -> dict[str, dict[str, str]]:
    """The other measures at the outcome's waves: by name, their column for each of its columns."""
    if len(outcome.columns) * len(others) > _MOST_COMPARISONS:
        return {}
    groups: dict[_Affixes, dict[str, str]] = {}
    for wave, own in outcome.columns.items():
        pattern = re.compile(rf"(?<!\d){re.escape(wave)}(?!\d)")
        for header in others if wave else ():
            for found in pattern.finditer(header):
                affixes = (header[: found.start()], header[found.end() :])
                groups.setdefault(affixes, {})[own] = header
    measures: dict[str, dict[str, str]] = {}
    for affixes, columns in sorted(groups.items(), key=lambda group: -len(group[1])):
        name = Measure(*affixes, {}).name
        if len(columns) > 1 and name and name not in measures and name not in others:
            measures[name] = columns
    return measures


def pattern_for(chosen: Sequence[str], headers: Collection[str]) -> str:
    """A short regular expression that matches the `chosen` among the headers, and no others."""
    measure = Measure.of(chosen)
    prefix = _escaped(measure.prefix)
    suffix = _escaped(measure.suffix)
    for pattern in (f"^{prefix}", f"{suffix}$", f"^{prefix}[0-9]+{suffix}$"):
        if {header for header in headers if re.search(pattern, header)} == set(chosen):
            return pattern
    return f"^{prefix}({'|'.join(map(_escaped, measure.columns))}){suffix}$"


def _escaped(text: str) -> str:
    return re.sub(r"[.^$*+?{}\[\]\\|()]", r"\\\g<0>", text)
