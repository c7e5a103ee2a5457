"""A worker of `lab.spawn`, and the files through which it gets its function and gives its result.

They are pickles, in a folder that `spawn` made for itself and that only its owner can open. Nothing
that came over the network goes into them.
"""

import contextlib
import hashlib
import json
import os
import sys
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from ..errors import RunError
from ..errors.wording import cause
from .node import Node
from .pickling import Pickler, dumps, import_path

NO_ROOM = 74  # a worker's exit status if it cannot write its report: EX_IOERR
_FOLDER_VARIABLE = "QCONSENSUS_SPAWN_FOLDER"


def write_orders(folder: Path, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
    if not callable(function):
        raise TypeError("it is not a function")
    (folder / "path").write_text(json.dumps(import_path()))
    script = getattr(sys.modules["__main__"], "__file__", "")
    with open(folder / "orders", "wb") as file:
        pickler = Pickler(file)
        pickler.own |= {"__file__": script} if os.path.isfile(script) else {}
        pickler.dump((function, args, pickler.own))  # `own` goes last, as pickling fills it


def _read_orders(folder: Path) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Load the orders, and put the script's names where `pickle` and `Pool.map` will look for them.

    A process that `multiprocessing` starts without a fork runs the main module again, and the
    script would then start another cluster. So this module stands in for the script there.
    """
    function, args, own = cloudpickle.loads((folder / "orders").read_bytes())
    main = sys.modules["__main__"] = types.ModuleType("__main__")
    vars(main).update(own, __spec__=__spec__)
    os.environ[_FOLDER_VARIABLE] = str(folder)
    return function, args


def has_report(folder: Path, name: str) -> bool:
    return _report(folder, name).exists()


def read_report(folder: Path, name: str) -> Any:
    """The worker's result. If it raised an exception, that is raised here."""
    if not has_report(folder, name):
        raise RunError(f"Node {name} ended its process before its function had returned.")
    result, trace, pickled = cloudpickle.loads(_report(folder, name).read_bytes())
    if trace is None:
        return result
    error = RunError(f"Node {name} failed with {result}")
    with contextlib.suppress(Exception):  # not every exception survives a pickle
        error = cloudpickle.loads(pickled)
    error.add_note(f"It was raised in node {name}:\n{trace.rstrip()}")
    raise error


def _report(folder: Path, name: str) -> Path:
    return folder / hashlib.sha256(name.encode()).hexdigest()


def main() -> int:
    folder = Path(sys.argv[1])
    path = _report(folder, os.environ["CONSENSUS_NAME"])
    path.unlink(missing_ok=True)  # from before a restart
    sys.path[:] = json.loads((folder / "path").read_text())
    status = 0
    try:
        function, args = _read_orders(folder)
        with Node() as node:
            result = function(node, *args)
        report = dumps((result, None, None))
    except BaseException as error:
        pickled, status = b"", 1
        # SystemExit and KeyboardInterrupt must not be raised again in the caller of `spawn`.
        if isinstance(error, Exception):
            with contextlib.suppress(Exception):
                pickled = dumps(error)
        report = cloudpickle.dumps((cause(error), traceback.format_exc(), pickled))
    try:
        (draft := path.with_suffix(".draft")).write_bytes(report)
        draft.replace(path)
    except OSError:
        return NO_ROOM
    return status


if __name__ == "__main__":
    sys.exit(main())
elif __name__ == "__mp_main__":
    globals().update(
        cloudpickle.loads(Path(os.environ[_FOLDER_VARIABLE], "orders").read_bytes())[2]
    )
