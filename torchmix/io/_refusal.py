"""A refusal to read a file, together with the options that would settle it."""

from __future__ import annotations

from typing import Any

from .._core.errors import TorchmixError


class Refusal(TorchmixError):
    """`remedy` holds arguments of `read`. `call` spells them out, once they are known to work."""

    def __init__(self, cause: str, remedy: dict[str, Any] | None = None, call: str = "") -> None:
        super().__init__(f"{cause} Try: {call}" if call else cause)
        self.cause = cause
        self.remedy = remedy or {}
        self.call = call
