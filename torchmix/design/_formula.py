"""Wilkinson formulas, evaluated by formulaic and restricted to arithmetic."""

from __future__ import annotations

import ast
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._core import limits
from .._core.errors import TorchmixError, listing
from .._core.facts import Facts
from ._arithmetic import CONTEXT, checked_names


class FormulaFacts(Facts):
    names: list[str]  # of the design's columns
    levels: dict[str, list[Any]]  # of each factor, by its term
    transforms: dict[str, Any]  # the state of those that have one, such as bs()


class Formula:
    """The right-hand side of a model formula, such as `1 + age + I(age**2)`."""

    def __init__(self, text: str) -> None:
        # formulaic takes a third of a second to import, and many models have no formula.
        import formulaic

        if not isinstance(text, str) or not text.strip() or len(text) > limits.FORMULA_LENGTH:
            raise TorchmixError(
                f"A formula must be a short text such as '1 + age', not {text!r:.60}."
            )
        self.text = text
        self._aliases: dict[str, str] = {}
        code = re.sub(r"`([^`]*)`", self._alias, text).strip().removeprefix("~").replace("^", "**")
        if "~" in code or "`" in code:
            raise TorchmixError(f"Give only the right-hand side, with closed quotes, not {text!r}.")
        if any(float(power) > 20 for power in re.findall(r"\*\*\s*\(?(\d+)", code)):
            raise TorchmixError(f"The formula {text!r} has a power above 20.")
        try:
            self._parsed: Any = formulaic.Formula(code)
            factors = [factor for term in self._parsed for factor in term.factors]
        except Exception as error:  # formulaic lets Python's own syntax errors through
            reason = str(error).splitlines()[0]
            raise TorchmixError(f"Cannot read the formula {text!r}: {reason}") from None
        names: list[str] = []
        for factor in factors:
            if factor.eval_method.value == "lookup":
                names.append(factor.expr)
            elif factor.eval_method.value == "python":
                names += checked_names(ast.parse(factor.expr, mode="eval"), text)
        self.columns = list(dict.fromkeys(self._aliases.get(name, name) for name in names))

    def _alias(self, match: re.Match[str]) -> str:
        alias = f"quoted{len(self._aliases)}_"
        self._aliases[alias] = match[1]
        return alias

    def freeze(self, frame: pd.DataFrame) -> FormulaFacts:
        """Record the levels and the state of transforms, so that new data get the same columns."""
        for name in self.columns:
            if frame[name].dtype == object and frame[name].nunique() > limits.DESIGN_COLUMNS:
                raise TorchmixError(f"Column {name!r} has too many levels for a formula.")
        spec = self._evaluate(self._parsed, frame).model_spec
        encoders = spec.encoder_state.items()
        return FormulaFacts(
            names=[self._unaliased(name) for name in spec.column_names],
            levels={k: list(state["categories"]) for k, (_, state) in encoders if state},
            transforms=dict(spec.transform_state),
        )

    def coded_levels(self, frozen: FormulaFacts) -> dict[str, list[Any]]:
        """The levels of the columns that C() makes factors of."""
        found = {}
        for term, levels in frozen.levels.items():
            if match := re.match(r"C\((.+?)[,)]", self._unaliased(term)):
                found[match[1]] = levels
        return found

    def design(self, frame: pd.DataFrame, frozen: FormulaFacts) -> np.ndarray:
        import formulaic
        from formulaic.parser.types import Factor

        levels = frozen.levels.items()
        spec = formulaic.ModelSpec(
            formula=self._parsed,
            transform_state=frozen.transforms,
            encoder_state={k: (Factor.Kind.CATEGORICAL, {"categories": v}) for k, v in levels},
        )
        result = self._evaluate(spec, frame)
        if [self._unaliased(name) for name in result.model_spec.column_names] != frozen.names:
            raise TorchmixError(
                f"The columns {listing(self.columns)} are not of the kind (numbers or text) that "
                f"the formula {self.text!r} was fitted with."
            )
        matrix = np.asarray(result, dtype=float)
        if not (finite := np.isfinite(matrix).all(0)).all():
            name = frozen.names[int(finite.argmin())]
            raise TorchmixError(f"The term {name!r} of {self.text!r} is not finite in every row.")
        return matrix

    def _evaluate(self, spec: Any, frame: pd.DataFrame) -> Any:
        from formulaic.errors import DataMismatchWarning

        data = frame[self.columns].reset_index(drop=True)
        data = data.assign(**{alias: data[name] for alias, name in self._aliases.items()})
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(
                    data, context=CONTEXT, output="numpy", na_action="ignore"
                )
        except Exception as error:  # the terms are the user's arithmetic, and may raise anything
            reason = self._unaliased(str(error).splitlines()[0].split(" They are being")[0])
            raise TorchmixError(f"Cannot evaluate the formula {self.text!r}: {reason}") from None

    def _unaliased(self, text: str) -> str:
        return re.sub(r"quoted\d+_", lambda m: self._aliases.get(m[0], m[0]), text)
