"""qconsensus averages values across the nodes of a real cluster.

The public API is what `qconsensus.lab`, `.node`, `.mesh`, `.coordinator`, `.protocols`,
`.training` and `.errors` export. They load on first use, so a node on a small board pays only for
its own.
"""

import importlib
from types import ModuleType

__version__ = "0.1.0"


def __getattr__(name: str) -> ModuleType:
    if name in ("coordinator", "errors", "lab", "mesh", "node", "protocols", "training"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
