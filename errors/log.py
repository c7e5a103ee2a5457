"""The log of joins, epochs and faults. It is silent until the user's program or --verbose asks."""

import inspect
import logging
import sys
import warnings

from .outlet import outlet
from .wording import safe

_NOT_THE_USERS = "qconsensus.", "contextlib", "torch."

_ROOT = logging.getLogger("qconsensus")
# Without a handler, the standard library would print warnings by itself.
_ROOT.addHandler(logging.NullHandler())


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        outlet(sys.stderr).write(safe(self.format(record)) + "\n")


def logger(process: str) -> logging.Logger:
    return _ROOT.getChild(process)


def warn_user(text: str) -> None:
    """A warning at the line of the user's program that has led here."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


def show_log() -> None:
    """Send the log to standard error."""
    handler = _ToStandardError()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    _ROOT.addHandler(handler)
    _ROOT.setLevel(logging.INFO)


def is_log_shown() -> bool:
    """Whether `show_log` was called, so that the processes we start should show their logs too."""
    return any(isinstance(handler, _ToStandardError) for handler in _ROOT.handlers)
