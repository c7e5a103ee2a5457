"""Gives all commands safe printing, common options, and an exit status for each kind of error."""

import contextlib
import io
import os
import re
import signal
import sys
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import partial, wraps
from typing import Annotated, Any, NoReturn, ParamSpec

import typer

from ..errors import ConsensusError, InputError, RunError
from ..errors.log import show_log
from ..errors.outlet import outlet
from ..errors.wording import quoted, safe

NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 1, 2, 130

_P = ParamSpec("_P")


def say(*lines: str, may_drop: bool = False) -> None:
    """Print lines to standard output in one piece, since processes under a launcher share it."""
    write(["".join(safe(line) + "\n" for line in lines)], may_drop=may_drop)


def write(pieces: Iterable[str], *, may_drop: bool = False) -> None:
    """Write to standard output. With `may_drop`, a long-stalled reader is an error, not awaited."""
    out = outlet(sys.stdout)
    for piece in pieces:
        out.write(piece, may_drop=may_drop)
    check_output()


def check_output() -> None:
    """Raises RunError if anything for standard output has been lost."""
    if problem := outlet(sys.stdout).problem:
        raise RunError(
            f"Cannot write to standard output: {problem}. Keep its reader running, or send it to "
            "a file on a disk with room."
        )


def warn(text: str) -> None:
    """Print a line to standard error. If that is closed or unread, the command still goes on."""
    outlet(sys.stderr).write(safe(text) + "\n")


def _prepare_streams() -> None:
    # Python gives None for a stream that was closed before it started. Opening one for the wrong
    # direction keeps its number from going to a socket, and has each write fail as it should.
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            os.dup2(os.open(os.devnull, os.O_RDONLY), number)
            setattr(sys, name, os.fdopen(number, "w" if number else "r"))
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _origins(message: str, arguments: Iterable[object]) -> str:
    """Return sentences that say which options in an error's message came from the environment."""
    typed, found = {word.partition("=")[0] for word in sys.argv}, ""
    received = "\n".join(map(str, arguments))
    for name, value in os.environ.items():
        flag = "-Q" if name == "CONSENSUS_Q" else "--" + name[10:].lower().replace("_", "-")
        is_named = flag in re.findall(r"--?[\w-]+", message) or (
            len(value) > 3 and value in message and value in received
        )
        if name.startswith("CONSENSUS_") and value and is_named and flag not in typed:
            found += f" {flag} came from the variable {name}={quoted(value)}."
    return found


def table(rows: list[tuple[str, str]]) -> list[str]:
    return [f"  {label:<14}{text}" for label, text in rows]


def option(flag: str, metavar: str | None, help: str, *more_flags: str, **settings: Any) -> Any:
    """An option that can also come from the environment: --max-rounds as CONSENSUS_MAX_ROUNDS."""
    names = ["CONSENSUS_" + f.lstrip("-").upper().replace("-", "_") for f in (flag, *more_flags)]
    settings |= {"envvar": names, "show_envvar": False}
    return typer.Option(flag, *more_flags, metavar=metavar or None, help=help, **settings)


def whole_number(text: str | int) -> int:
    """Parse a whole number, which may also be written as 1e6 or 1_000_000."""
    with contextlib.suppress(ArithmeticError):
        number = Decimal(text)
        if abs(number) < 10**30 and number == int(number):
            return int(number)
    raise typer.BadParameter(f"{text!r} is not a whole number.")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"qconsensus {version('qconsensus')}")
        raise typer.Exit


def _show_log(wanted: bool) -> bool:
    if wanted:
        show_log()
    return wanted


Verbose = Annotated[
    bool,
    option("--verbose", None, "Log joins, epochs and faults.", callback=_show_log),
]
Version = Annotated[
    bool,
    typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True),
]
Json = Annotated[bool, option("--json", None, "Print one JSON object and nothing else.")]
Insecure = Annotated[
    bool, option("--insecure", None, "Allow listening beyond loopback without a secret.")
]


def _with_all_output(command: Callable[[], int]) -> int:
    """Run a command and, unless it was interrupted, wait until all its output has been written."""
    if (status := command()) != INTERRUPTED:
        outlet(sys.stdout).drain(may_drop=False)
        check_output()
    return status


def guarded(command: Callable[_P, int]) -> Callable[_P, None]:
    """Wrap a command that returns its exit status, so that only a bug shows a traceback."""

    @wraps(command)
    def run(*args: _P.args, **kwargs: _P.kwargs) -> NoReturn:
        _prepare_streams()
        # In a container we are process 1, which ignores a signal that has no handler.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.default_int_handler)
        try:
            status = _with_all_output(partial(command, *args, **kwargs))
        except InputError as error:
            origins = _origins(str(error), kwargs.values())
            first, *offers = f"error: {error}{origins}".split(" With `--")
            for line in (first, *(f"  With `--{offer}" for offer in offers)):
                warn(line)
            status = BAD_INPUT
        except ConsensusError as error:
            warn(f"error: {error}")
            status = NOT_CONVERGED
        except MemoryError:
            warn("error: Out of memory. Use fewer --nodes, a smaller --dim or a sparser graph.")
            status = NOT_CONVERGED
        except KeyboardInterrupt:
            status = INTERRUPTED
        with contextlib.suppress(KeyboardInterrupt):
            for stream in (sys.stdout, sys.stderr):
                outlet(stream).drain(may_drop=True)
        raise typer.Exit(status)

    return run
