"""The progress bar."""

from __future__ import annotations

import os
import sys
from types import TracebackType
from typing import Any


class Bar:
    """Writes to standard error. "auto" shows it on a terminal only."""

    def __init__(self, setting: bool | str, total: int | None = None) -> None:
        self.title = ""
        self._process = os.getpid()  # a fork must not wait for a lock of its parent's threads
        self._bar: Any = None
        if setting is True or (
            setting == "auto" and sys.stderr is not None and sys.stderr.isatty()
        ):
            from rich import console, progress

            self._bar = progress.Progress(
                progress.BarColumn(),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.description}", markup=False),
                console=console.Console(stderr=True),
                transient=setting == "auto",
            )
            self._task = self._bar.add_task("preparing", total=total)

    def __enter__(self) -> Bar:
        if self._bar is not None:
            self._bar.start()
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        if self._bar is not None:
            self._bar.stop()

    def say(self, text: str) -> None:
        if self._bar is not None and os.getpid() == self._process:
            self._bar.update(self._task, description=self.title + text)

    def advance(self) -> None:
        if self._bar is not None:
            self._bar.advance(self._task)
