"""A copy of the working tree, as a fresh clone would have it."""

import shutil

from .processes import ROOT

_IGNORED = (".git", ".venv", "__pycache__", "*.egg-info", "build", "runs", "wheelhouse", ".*_cache")


def copy_checkout(folder):
    return shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(*_IGNORED))
