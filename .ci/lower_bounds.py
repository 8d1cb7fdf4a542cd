"""Print pip constraints that hold each dependency at the lower bound in pyproject.toml."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"].values()
requirements = {*project["dependencies"], *(each for extra in extras for each in extra)}
for requirement in sorted(requirements):
    if ">=" in requirement:
        print(requirement.replace(">=", "=="))
