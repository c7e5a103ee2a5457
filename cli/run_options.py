"""Gives a command the options of a run, which are declared once, in `Options`."""

import inspect
import os
from collections.abc import Callable, Container
from dataclasses import fields
from functools import wraps
from typing import Annotated, Any

import typer

from ..plan.options import Options, Spec, flags
from .shell import option, whole_number

MaxNodes = Annotated[
    int | None, option("--max-nodes", "N", "Let a blind cluster grow to N members.")
]
JoinTimeout = Annotated[
    float | None,
    option(
        "--join-timeout",
        "SECONDS",
        "How long to wait for the next node to join. Default: --timeout, and at least 10.",
    ),
]


def with_run_options(
    command: Callable[..., int], hidden: Container[str] = ()
) -> Callable[..., int]:
    """The command's first parameter, an `Options`, becomes a flag for each of its fields."""
    shared = [
        _parameter(f.name, f.default, f.metadata["spec"], f.name in hidden) for f in fields(Options)
    ]

    @wraps(command)
    def run(context: typer.Context, **given: Any) -> int:
        values = {parameter.name: given.pop(parameter.name) for parameter in shared}
        sources = {name: context.get_parameter_source(name) for name in values}
        chosen = [name for name, source in sources.items() if source and source.name != "DEFAULT"]
        for name, source in sources.items():
            is_list = isinstance(values[name], list | tuple) and name != "params"
            if source and source.name == "ENVIRONMENT" and is_list:
                # The parser has split the variable at spaces, which a column's name may hold.
                values[name] = os.environ["CONSENSUS_" + name.upper()]
        return command(Options.chosen(**{name: values[name] for name in chosen}), **given)

    own = list(inspect.signature(command).parameters.values())[1:]
    own.append(
        inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
    )
    parameters = [p.replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in own] + shared
    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _parameter(name: str, default: Any, spec: Spec, hidden: bool) -> inspect.Parameter:
    first, *more = flags(name, spec)
    kind: Any = list[str] if spec.kind is list else spec.kind
    settings = {"hidden": hidden} | ({"parser": whole_number} if kind is int else {})
    declared = option(first, spec.metavar, spec.help, *more, show_default=bool(default), **settings)
    annotation = Annotated[kind | None if default is None else kind, declared]
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, keyword, default=default, annotation=annotation)


Dashboard = Annotated[bool, option("--dashboard", None, "Serve a live page, and print its URL.")]
