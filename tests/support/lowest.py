"""Prints each dependency at the lowest version that pyproject.toml allows, as pip's constraints."""

import re
from pathlib import Path

for name, version in re.findall(r'"([\w-]+)>=([\d.]+)"', Path("pyproject.toml").read_text()):
    print(f"{name}=={version}")
