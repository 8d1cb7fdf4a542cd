"""The flags of one command, with a record of which were used, so that none is ignored."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from .._core.errors import TorchmixError


class Flags:
    def __init__(self, given: dict[str, Any]) -> None:
        self._left = {
            name: value
            for name, value in given.items()
            if value is not None and (value is not False or name in ("level", "shape"))
        }

    def __contains__(self, name: str) -> bool:
        return name in self._left

    def take(self, name: str, default: Any = None) -> Any:
        return self._left.pop(name, default)

    def take_all(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: self.take(name) for name in names if name in self}

    def each(self, count: int) -> Iterator[Flags]:
        """That many copies, one after another. A flag is used if any of them uses it."""
        copies = [Flags(self._left) for _ in range(count)]
        yield from copies
        self._left = {n: v for n, v in self._left.items() if all(n in own for own in copies)}

    def finish(self, context: str) -> None:
        if self._left:
            flags = ", ".join("--" + name.replace("_", "-") for name in self._left)
            raise TorchmixError(f"{flags} cannot be used {context}. See --help.")
