"""The library's messages in the words of the command line."""

import re
import shlex
from typing import Any

from ..io._refusal import Refusal

_ARGUMENTS = (
    "unit|time|value|replicate|samples|columns|duplicates|sheet|encoding|decimal|"
    "missing|names|time_columns|levels|"
    "shared|membership|trials|max_iter|min_weight|covariance|smoothing|size_factors|device|"
    "random|nodes|lower|upper|zero_inflation|dispersion|transform|dependence"
)


def as_flags(message: str) -> str:
    """The library names its arguments; here they are flags."""
    message = message.replace("time=False", "--no-time").replace("level=True", "--level")
    message = message.replace("shape=True", "--shape").replace("shape=False", "--no-shape")
    message = message.replace("Give them with time=", "Give them with --times")
    message = message.replace("log().standardize()", "--log --standardize")
    message = message.replace("kind='sampling'", "--weight-kind sampling")
    message = message.replace("value=[...]", "--value A,B")
    message = re.sub(r"\bmissing=\[(.*?)\]", _as_codes, message)
    pattern = rf"(?<![\w'\"])(?<!\w\()({_ARGUMENTS})=(?=(.?))"
    return re.sub(pattern, _as_flag, message)


def _as_flag(match: re.Match[str]) -> str:
    argument, following = match.groups()
    has_value = following == "'" or following.isalnum()
    return f"--{argument.replace('_', '-')}" + " " * has_value


def _as_codes(match: re.Match[str]) -> str:
    return "--missing " + match[1].replace(" ", "")


def error_line(error: Exception, arguments: list[str]) -> str:
    """A refusal ends with the user's command, mended so that it reads the file."""
    if not isinstance(error, Refusal) or not error.call:
        return as_flags(str(error))
    added = [word for name, value in error.remedy.items() for word in _flag(name, value)]
    replaced = {f"--{name.replace('_', '-')}" for name in error.remedy}
    replaced |= {"--times"} if "time" in error.remedy else set()
    command = shlex.join(["torchmix", *_without(replaced, arguments), *added])
    return as_flags(error.cause) + f" Try: {command}" * command.isprintable()


def _flag(name: str, value: Any) -> list[str]:
    if value is False:
        return [f"--no-{name}"]
    if isinstance(value, list):
        return ["--times" if name == "time" else f"--{name}", ",".join(map(str, value))]
    return [f"--{name.replace('_', '-')}", str(value)]


def _without(flags: set[str], arguments: list[str]) -> list[str]:
    """The arguments without these flags and their values."""
    pairs = zip(["", *arguments], arguments, strict=False)
    return [word for last, word in pairs if last not in flags and word.split("=")[0] not in flags]
