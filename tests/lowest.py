"""Print the lowest version that pyproject.toml allows of each requirement in the given groups."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
groups = project["optional-dependencies"] | {"core": project["dependencies"]}
print(*{line.replace(">=", "==") for group in sys.argv[1:] for line in groups[group]})
