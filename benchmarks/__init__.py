"""Measurements, each run as `python -m benchmarks.NAME`. docs/performance.md has the figures."""

import sys
from pathlib import Path

# The tests' helpers for real processes serve here too.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
