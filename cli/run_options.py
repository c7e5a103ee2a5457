"""Gives a command the options of a run, from their one declaration."""

import contextlib
import inspect
from collections.abc import Callable
from dataclasses import fields
from decimal import Decimal
from functools import wraps
from typing import Annotated, Any

import typer

from ..plan.options import Options, Spec, flags
from .shell import option


def with_run_options(command: Callable[..., int]) -> Callable[..., int]:
    """The command's first parameter, an `Options`, becomes a flag for each of its fields."""
    shared = [_parameter(f.name, f.default, f.metadata["spec"]) for f in fields(Options)]

    @wraps(command)
    def run(**given: Any) -> int:
        options = Options(**{parameter.name: given.pop(parameter.name) for parameter in shared})
        return command(options, **given)

    own = list(inspect.signature(command).parameters.values())[1:]
    parameters = [p.replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in own] + shared
    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _parameter(name: str, default: Any, spec: Spec) -> inspect.Parameter:
    first, *more = flags(name, spec)
    kind: Any = list[str] if spec.kind is list else spec.kind
    reader = {"parser": _whole_number} if kind is int else {}
    declared = option(first, spec.metavar, spec.help, *more, show_default=bool(default), **reader)
    annotation = Annotated[kind | None if default is None else kind, declared]
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, keyword, default=default, annotation=annotation)


def _whole_number(text: str | int) -> int:
    """Also 1e6 and 1_000_000."""
    with contextlib.suppress(ArithmeticError):
        number = Decimal(text)
        if abs(number) < 10**30 and number == int(number):
            return int(number)
    raise typer.BadParameter(f"{text!r} is not a whole number.")
