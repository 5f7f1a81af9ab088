"""Print, as pip constraints, the lowest version of each package that users are told will do."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for each in (*project["dependencies"], *extras["delta"], *extras["iceberg"], *extras["report"]):
    print(each.replace(">=", "=="))
