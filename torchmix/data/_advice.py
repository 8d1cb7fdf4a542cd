"""Ending a refusal with a call that reads the file."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from .._core.errors import TorchmixError
from .._core.files import PathLike
from ..io._missing import missing_codes
from ..io._refusal import Refusal

_MOST_ATTEMPTS = 4


def with_working_call(
    refusal: Refusal, path: PathLike, given: dict[str, Any], read: Callable[..., object]
) -> Refusal:
    """Follow the remedies until `read` succeeds. If it never does, nothing is suggested."""
    remedy: dict[str, Any] = {}
    codes = missing_codes(given.get("missing")) or []
    following = refusal.remedy
    for _ in range(_MOST_ATTEMPTS):
        if not following:
            break
        remedy |= following
        if "missing" in following:  # codes add to those already declared
            codes = [*codes, *following["missing"]]
            remedy["missing"] = codes
        try:
            read(path, **(given | remedy))
        except TorchmixError as error:
            following = error.remedy if isinstance(error, Refusal) else {}
        else:
            return Refusal(refusal.cause, remedy, _call(path, given | remedy))
    return Refusal(refusal.cause)


def _call(path: PathLike, arguments: dict[str, Any]) -> str:
    spelled = [f"{name}={_spelled(name, value)}" for name, value in arguments.items()]
    return f"tm.read({', '.join([repr(os.fspath(path)), *spelled])})"


def _spelled(name: str, value: Any) -> str:
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, (list, tuple)):
        plain = name == "time" and all(str(time).isdigit() for time in value)
        return repr([int(time) for time in value] if plain else value)
    return repr(value) if isinstance(value, (str, int, float, range)) else name
