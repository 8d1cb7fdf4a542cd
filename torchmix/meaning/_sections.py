"""What a report adds on request: the classes' characteristics, and their gene sets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .._core.errors import TorchmixError
from ..data._table import Table
from ..io._gene_sets import GeneSets, gene_sets_from
from ..results._fit import Fit
from ._enrichment import Enrichment, enrichment, match
from ._relate import Outcome, Relation, of_outcomes
from ._variables import Variables, column_of


@dataclass(frozen=True)
class Sections:
    characteristics: dict[str, Relation] = field(default_factory=dict)
    enrichment: Enrichment | None = None
    notes: list[str] = field(default_factory=list)

    def characteristics_table(self) -> pd.DataFrame:
        tables = [
            own.table.assign(variable=name, p_value=own.test.p_value)
            for name, own in self.characteristics.items()
        ]
        table = pd.concat(tables, ignore_index=True)
        table["level"] = table["level"].fillna("") if "level" in table else ""
        keys = ["variable", "level", "component"]
        return table[[*keys, *(name for name in table if name not in keys)]]


@dataclass(frozen=True)
class Wishes:
    describe: list[str]
    gene_sets: GeneSets | None

    @classmethod
    def of(cls, describe: Sequence[str] | str | None, gene_sets: Any) -> Wishes:
        names = (
            [describe]
            if isinstance(describe, str)
            else list(dict.fromkeys(() if describe is None else describe))
        )
        return cls(names, None if gene_sets is None else gene_sets_from(gene_sets))

    def check(self, table: Table) -> None:
        """Refuse before the fit what would be refused after it."""
        for name in self.describe:
            column_of(table, name)
        if self.gene_sets is not None:
            match(table.units.index, self.gene_sets)

    def sections(self, fit: Fit) -> Sections:
        """What this fit's classes do not allow becomes a note, so that the rest is not lost."""
        for name in self.describe:
            column_of(fit._data(None), name)
        notes = []
        variables = Variables(fit)
        outcomes = {}
        for name in self.describe:
            try:
                outcomes[name] = Outcome.of(variables, name)
            except TorchmixError as reason:
                notes.append(f"The classes are not described by {name!r}. {reason}")
        found = of_outcomes(variables, list(outcomes.values()), 0.95) if outcomes else []
        relations = dict(zip(outcomes, found, strict=True))
        notes += [note for relation in relations.values() for note in relation.warnings]
        enriched = None if self.gene_sets is None else enrichment(fit, self.gene_sets)
        notes += enriched.warnings if enriched else []
        return Sections(relations, enriched, list(dict.fromkeys(notes)))
