"""Small files, and the command line as a user meets it."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchmix.cli import main


def write(text, name="table.csv"):
    Path(name).write_text(text)
    return name


def frame_of(headers, rows=12, level=20.0, first="id", seed=0):
    values = np.random.default_rng(seed).normal(level, 2, (rows, len(headers))).round(1)
    return pd.DataFrame(values, pd.RangeIndex(101, 101 + rows, name=first), headers)


def saved(frame, name="table.csv", **options):
    frame.to_csv(name, **options)
    return name


class Terminal:
    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *arguments, code=0):
        """What the command printed, on one line."""
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = self.capsys.readouterr()
        assert stop.value.code == code, printed.err
        assert printed.err.count("\n") == code
        return printed.err.strip() if code else " ".join(printed.out.split())

    def follow(self, *arguments):
        """The refusal, the flags that it adds, and what its command prints."""
        cause, _, command = self(*arguments, code=1).partition(" Try: torchmix ")
        words = shlex.split(command)
        assert words[: len(arguments)] == [str(argument) for argument in arguments], cause
        return cause, " ".join(words[len(arguments) :]), self(*words)
