"""Typed records of what a layer froze from its data, and their saved form."""

from __future__ import annotations

import functools
import typing
from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, dataclass_transform


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Facts:
    """Subclasses are frozen dataclasses. Their field names are part of the saved format."""

    def __init_subclass__(cls) -> None:
        dataclass(cls, frozen=True, kw_only=True, eq=False)

    @classmethod
    def upgrade(cls, saved: dict[str, Any]) -> dict[str, Any]:
        """Bring the fields of an older format up to date."""
        return saved

    def looked_up(self) -> Sequence[Any]:
        """The times, samples or levels that new data must match exactly."""
        return ()


def to_saved(value: Any) -> Any:
    """With every record, nested ones too, as a dict."""
    if is_dataclass(value):
        return {field.name: to_saved(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: to_saved(item) for key, item in value.items()}
    return value


def from_saved(kind: Any, saved: Any) -> Any:
    """The inverse of `to_saved`, for a value of the type `kind`."""
    if saved is None:
        return None
    arguments = typing.get_args(kind)
    if typing.get_origin(kind) is dict:
        return {key: from_saved(arguments[1], item) for key, item in saved.items()}
    if type(None) in arguments:
        return from_saved(arguments[0], saved)
    if not (isinstance(kind, type) and is_dataclass(kind)):
        return saved
    if isinstance(saved, list):  # format 1 has a scaling as [center, scale]
        return kind(*saved)
    if issubclass(kind, Facts):
        saved = kind.upgrade(saved)
    # Format 1 also holds facts that no layer reads.
    known = {name: hint for name, hint in _hints(kind).items() if name in saved}
    return kind(**{name: from_saved(hint, saved[name]) for name, hint in known.items()})


_hints = functools.cache(typing.get_type_hints)
