"""The command line. Nothing here imports torch until a command runs."""

from ._app import main

__all__ = ["main"]
