"""The library's messages in the words of the command line."""

import re

_ARGUMENTS = (
    "unit|time|value|replicate|samples|columns|duplicates|sheet|encoding|decimal|"
    "shared|membership|trials|max_iter|min_weight|covariance|smoothing|size_factors|device|"
    "random|nodes|lower|upper|zero_inflation|dispersion|transform"
)


def as_flags(message: str) -> str:
    """The library names its arguments; here they are flags."""
    message = message.replace("time=False", "--no-time").replace("level=True", "--level")
    message = message.replace("Give them with time=", "Give them with --times")
    pattern = rf"(?<![\w'\"])(?<!\w\()({_ARGUMENTS})=(?=(.?))"
    return re.sub(pattern, _as_flag, message)


def _as_flag(match: re.Match[str]) -> str:
    argument, following = match.groups()
    has_value = following == "'" or following.isalnum()
    return f"--{argument.replace('_', '-')}" + " " * has_value
