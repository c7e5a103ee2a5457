"""Finds a user's own protocol: any callable, or a function in a file, named FILE.py:NAME.

Code is only ever loaded from a process's own command line or arguments. A message can name a
protocol by its digest, which is compared and nothing more.
"""

import contextlib
import functools
import hashlib
import importlib
import inspect
import os
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar

from ..errors import InputError
from ..errors.wording import listed, quoted
from .catalog import BUILT_IN, Protocol, Step
from .own_runner import blame

_Function = TypeVar("_Function", bound=Step)

_IMPORT = re.compile(r"(?m)(?:^|[:;])[ \t\ufeff]*(?:from +([\w.]+) +import\b|import +([\w., ]+))")

# The modules that were imported from beside a protocol's file, each with its file and text.
_imported_beside: dict[str, tuple[Path, bytes]] = {}


def promise(
    *, keeps_sum: bool = False, contracts: bool = False
) -> Callable[[_Function], _Function]:
    """Have the monitor hold your protocol to a guarantee, and stop the run at a breach.

    `keeps_sum`: the sum of the levels never changes. `contracts`: the paper's theorems hold.
    """

    def mark(step: _Function) -> _Function:
        vars(step)["promises"] = {"keeps_sum": keeps_sum, "contracts": contracts}
        return step

    return mark


def find_protocol(given: object) -> Protocol:
    """Return the protocol for a built-in name, for FILE.py:NAME or for a callable."""
    if callable(given):
        return _of_callable(given)
    spec = str(given)
    if spec in BUILT_IN:
        return BUILT_IN[spec]
    file, _, name = spec.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(
            f"There is no protocol {quoted(spec)}. "
            f"Choose {', '.join(BUILT_IN)}, or FILE.py:NAME for your own."
        )
    try:
        sources = _sources(Path(file))
    except OSError as error:
        raise InputError(
            f"Cannot read the protocol file {error.filename}: {error.strerror}."
        ) from None
    step = getattr(_load(file, sources), name, None)
    if not callable(step):
        raise InputError(f"{file} has no function {quoted(name)}. Define {name}(links, x) there.")
    return _own(step, file, name, b"\0".join(sources.values()))


def with_params(protocol: Protocol, params: Mapping[str, Any]) -> Protocol:
    """Bind keyword arguments to the protocol. Raises InputError if it does not take them."""
    try:
        signature = inspect.signature(protocol.step, follow_wrapped=False)
        signature.bind("links", "x", **params)
    except ValueError:
        pass  # compiled code may have no signature, and the first call then tells
    except TypeError as error:
        raise InputError(
            f"{protocol.name} cannot be called with {listed(['links', 'x', *params])}: {error}. "
            "It must take links and x, and each further argument needs --param NAME=VALUE "
            "(params=)."
        ) from None
    return (
        replace(protocol, step=functools.partial(protocol.step, **params)) if params else protocol
    )


def _own(step: Step, file: str, name: str, code: bytes) -> Protocol:
    return Protocol(
        f"{Path(file).name}:{name}" if file.endswith(".py") else name,
        step,
        weighted=True,
        quantizes=True,
        digest=f"{hashlib.sha256(code).hexdigest()}:{name}",
        file=file,
        **getattr(step, "promises", None) or getattr(_innermost(step), "promises", {}),
    )


def _innermost(step: Any) -> Any:
    """The function that a partial, a decorator or a callable object stands for."""
    step = inspect.unwrap(step)
    if isinstance(step, functools.partial):
        return _innermost(step.func)
    return step if inspect.isroutine(step) else step.__call__


def _of_callable(step: Step) -> Protocol:
    """Make a protocol of a callable. A top-level function has the digest of its FILE.py:NAME."""
    function = _innermost(step)
    name = getattr(function, "__qualname__", "protocol").rpartition("<locals>.")[2]
    name, code = name.removesuffix(".__call__"), getattr(function, "__code__", None)
    if code is None:
        return _own(step, name, name, b"")
    # A notebook's kernel gives each cell the name of a file that does not exist.
    if os.path.isfile(code.co_filename):
        with contextlib.suppress(OSError):
            text = b"\0".join(_sources(Path(code.co_filename)).values())
            return _own(step, code.co_filename, name, text)
    return replace(_own(step, code.co_filename, name, _spelled(code)), name=name)


def _spelled(code: CodeType) -> bytes:
    """Return bytes that stand for what the code does, whatever its file and line."""
    parts = [
        _spelled(part) if isinstance(part, CodeType) else repr(part).encode()
        for part in (*code.co_consts, *code.co_names)
        if not isinstance(part, frozenset)  # a set's order differs between processes
    ]
    return b"\0".join([code.co_code, *parts])


def _sources(file: Path) -> dict[Path, bytes]:
    """The text of a file, and then of the files beside it that it imports, directly or not."""
    found: dict[Path, bytes] = {}
    paths = [file]
    for path in paths:
        found[path] = path.read_bytes().replace(b"\r\n", b"\n")
        for name in _imported_names(found[path]):
            beside = [file.parent / f"{name}.py"]
            if (file.parent / name / "__init__.py").is_file():
                beside += sorted((file.parent / name).rglob("*.py"))
            paths += [one for one in beside if one not in paths and one.is_file()]
    return found


def _imported_names(source: bytes) -> list[str]:
    """Find imports by a pattern, as Python 3.11's `ast` can fail when threads use it at once."""
    lists = [one or other for one, other in _IMPORT.findall(source.decode(errors="replace"))]
    return sorted(
        {re.split(r"\W", part.strip())[0] for names in lists for part in names.split(",")}
    )


def _load(file: str, sources: dict[Path, bytes]) -> ModuleType:
    """Run the file as a new module. Like a script, it can import the files beside it."""
    folder, source = Path(file).parent, sources[Path(file)]
    beside = {
        ".".join(path.relative_to(folder).with_suffix("").parts).removesuffix(".__init__"): (
            path.absolute(),
            text,
        )
        for path, text in sources.items()
    }
    ours = [name for name in beside if name in _imported_beside or name not in sys.modules]
    # An earlier protocol may have imported another folder's file of the same name, or an older one.
    if any(_imported_beside.get(name, beside[name]) != beside[name] for name in ours):
        for name in ours:
            sys.modules.pop(name, None)
    _imported_beside.update({name: beside[name] for name in ours})

    name = f"_protocol_{hashlib.sha256(source).hexdigest()}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = file
    entry, writes_no_cache = str(folder.absolute()), sys.dont_write_bytecode
    sys.path.insert(0, entry)
    # Python's cache would miss an edit that keeps a file's size, within the same second.
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    try:
        exec(compile(source, file, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise blame(file, error) from error
    finally:
        sys.dont_write_bytecode = writes_no_cache
        sys.path.remove(entry)
    if len(sources) > 1 and entry not in sys.path:
        sys.path.append(entry)  # for an import inside a function
    return module
