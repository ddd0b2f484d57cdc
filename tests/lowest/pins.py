"""Prints the lowest version that pyproject.toml allows of each package that users install."""

import tomllib
from pathlib import Path


def pins():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name != "dev"]
    requirements = [each for group in (project["dependencies"], *extras) for each in group]
    if unbounded := [each for each in requirements if ">=" not in each]:
        raise SystemExit(f"Give a lower bound in pyproject.toml for: {', '.join(unbounded)}.")
    return [each.replace(">=", "==") for each in requirements]


if __name__ == "__main__":
    print("\n".join(pins()))
