"""Prints the newest Python 3 that runs here, from the PATH or among pyenv's."""

import os
import re
import subprocess
import sys
from pathlib import Path

pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = {
    (int(match[1]), str(path))
    for folder in folders
    for path in folder.glob("python3.*")
    if (match := re.fullmatch(r"python3\.(\d+)", path.name))
}
runs = (
    path
    for _, path in sorted(found, reverse=True)
    if not subprocess.run([path, "-c", "import ensurepip"], capture_output=True).returncode
)
print(next(runs, sys.executable))
