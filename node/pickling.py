"""Pickles a user's function for a process that we start on this machine.

The pickle goes through a pipe or a folder that only its owner can open. Nothing that came over the
network goes into it.
"""

import contextlib
import dis
import functools
import io
import marshal
import os
import site
import sys
import sysconfig
import types
from collections.abc import Callable
from typing import IO, Any

import cloudpickle

_Cached: Any = type(functools.cache(print))
_IMPORT_MACHINERY = "__builtins__", "__loader__", "__spec__"


class Pickler(cloudpickle.Pickler):
    """Pickles a user's objects, and notes in `own` the main script's functions and classes.

    The other process has not run that script, so it lacks them.
    """

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.own: dict[str, Any] = {}

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.CodeType):  # cloudpickle drops the file, which tracebacks need
            return marshal.loads, (marshal.dumps(obj),)
        if isinstance(obj, functools.cached_property):  # it holds a lock before Python 3.12
            return functools.cached_property, (obj.func,), {"attrname": obj.attrname}
        if isinstance(obj, type | types.FunctionType | _Cached) and obj.__module__ == "__main__":
            name = getattr(obj, "__qualname__", "")
            if getattr(sys.modules["__main__"], name, None) is obj:
                self.own[name] = obj
        if isinstance(obj, _Cached) and (
            obj.__module__ in ("__main__", *cloudpickle.list_registry_pickle_by_value())
            or "<" in obj.__qualname__
        ):
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        return super().reducer_override(obj)


class _ModulePickler(Pickler):
    """A `Pickler` that also copies the user's modules, to where an `import` will find them."""

    def __init__(self, file: IO[bytes], modules: dict[str, types.ModuleType]) -> None:
        super().__init__(file)
        self._modules = modules

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.ModuleType) and self._modules.get(obj.__name__) is obj:
            # The globals follow the empty module, since two modules may import each other.
            state = {key: one for key, one in vars(obj).items() if key not in _IMPORT_MACHINERY}
            return _empty_module, (obj.__name__,), state
        if isinstance(obj, types.CodeType):
            return _code, (marshal.dumps(obj), self._imported_by(obj))
        return super().reducer_override(obj)

    def _imported_by(self, code: types.CodeType) -> list[types.ModuleType]:
        """The modules that an import inside this function, or inside one of its own, may name."""
        inner = [part for part in code.co_consts if isinstance(part, types.CodeType)]
        words = {
            word
            for instruction in dis.get_instructions(code)
            if instruction.opname in ("IMPORT_NAME", "IMPORT_FROM")
            for word in instruction.argval.split(".")
        }
        named = [one for name, one in self._modules.items() if name.rpartition(".")[2] in words]
        return named + [module for part in inner for module in self._imported_by(part)]


def dumps(thing: Any) -> bytes:
    Pickler(file := io.BytesIO()).dump(thing)
    return file.getvalue()


def dumps_as_it_is_now(thing: Any) -> bytes:
    """Pickle with the present globals of the user's own modules, which an import would reset."""
    modules, registered = _users_modules(), cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for name in modules.keys() - registered:
            cloudpickle.register_pickle_by_value(modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, modules[name])
        _ModulePickler(file := io.BytesIO(), modules).dump(thing)
        return file.getvalue()


def import_path() -> list[str]:
    """Where this process looks for modules, so that another one can look there too."""
    return [os.path.abspath(entry) for entry in sys.path]


def _users_modules() -> dict[str, types.ModuleType]:
    """The loaded modules that are neither Python's, nor installed, nor ours."""
    places = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    installed = tuple(os.path.join(place, "") for place in places)
    return {
        name: module
        for name, module in list(sys.modules.items())
        if type(module) is types.ModuleType
        and module.__name__ == name != "__main__"
        and name.partition(".")[0] != "qconsensus"
        and (file := str(vars(module).get("__file__"))).endswith(".py")
        and not file.startswith(installed)
        and {"site-packages", "dist-packages"}.isdisjoint(file.split(os.sep))
    }


def _empty_module(name: str) -> types.ModuleType:
    module = sys.modules[name] = types.ModuleType(name)
    return module


def _code(marshalled: bytes, modules: object) -> types.CodeType:
    """Load a code object. `modules` is an argument only so that they are unpickled first."""
    return marshal.loads(marshalled)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
