"""The exception and the warning that torchmix raises, and checks of plain arguments."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any


class TorchmixError(ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy."""


class TorchmixWarning(UserWarning):
    """Something about the data or the fit that the user should know."""


def warn(message: str) -> None:
    warnings.warn(message, TorchmixWarning, stacklevel=3)


@contextmanager
def concerning(outcome: str) -> Iterator[None]:
    """Errors within say which outcome they are about, if it has a name."""
    try:
        yield
    except TorchmixError as error:
        if outcome and repr(outcome) not in str(error):
            error.args = (f"Outcome {outcome!r}: {error}",)
        raise


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Quote the first few items for a message."""
    shown = [repr(str(item)[:60]) for item in islice(items, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise TorchmixError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise TorchmixError(f"{name} is {value:,}, above the limit of {most:,}. Ask for fewer.")
    return int(value)


def number(
    name: str, value: Any, low: float = 0.0, high: float = float("inf"), *, closed: bool = False
) -> float:
    """A real number in (low, high), or in [low, high) if `closed`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not (low < value < high or (closed and value == low)):
        bound = f"{'at least' if closed else 'above'} {low:g}"
        bound += f" and below {high:g}" if high < float("inf") else ""
        raise TorchmixError(f"{name} must be a finite number {bound}, not {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """True or False. Text such as "no" is true to Python, so it is not left to Python."""
    if not isinstance(value, str) or not value:
        return bool(value)
    if value.strip().lower() not in ("true", "t", "yes", "y", "on", "1"):
        raise TorchmixError(f"{name} must be True or False, not {value!r}.")
    warn(f"{name}={value!r} was taken as True. Give True or False.")
    return True


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise TorchmixError(f"{name} must be one of {listing(choices, 20)}, not {value!r}.")
    return value
