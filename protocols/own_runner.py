"""Runs a user's own protocol, and checks what it returns."""

import contextlib
import traceback
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ..errors import ConsensusError, InputError
from .arrays import Array, magnitude
from .catalog import MAX_LEVEL, Protocol
from .own_links import OwnLinks, is_within
from .runner import Diverged, Runner, Trace
from .wiring import Wiring

# The next state, and what the protocol has logged on the way to it.
Taken = tuple[Array, Mapping[str, Array]]

# Past this a float's square is hardly finite, so the monitor could no longer measure the run.
_MAX_FLOAT = 1e150


class ProtocolError(InputError):
    """A user's protocol has raised an exception."""

    def __init__(self, text: str, without_values: str = "") -> None:
        """`without_values` leaves out the exception's text, which may show a node's own data."""
        super().__init__(text)
        self.without_values = without_values


def blame(file: str, error: BaseException) -> ProtocolError:
    """Make a ProtocolError that names the last line of the protocol's file that led to `error`."""
    lines = [at.lineno for at in traceback.extract_tb(error.__traceback__) if at.filename == file]
    place = f"{file}, line {lines[-1]}" if lines else file
    head = f"The protocol in {place} failed: {type(error).__name__}"
    return ProtocolError(f"{head}: {error}", f"{head}. That node's own output says more.")


def take_round(protocol: Protocol, links: OwnLinks, x: Array) -> Taken:
    """Call a user's protocol once. Raises InputError, or Diverged for values out of range."""
    try:
        # Copies, so that a protocol which works in place cannot rewrite an earlier round.
        returned = protocol.step(links, x.copy())
        new = np.array(returned, order="C")
        logged = links.end()
    except ConsensusError:
        raise
    except (Exception, SystemExit) as error:
        raise blame(protocol.file, error) from error
    if new.shape != x.shape or new.dtype != x.dtype:
        if returned is None:
            raise InputError(f"The protocol in {protocol.file} returned None. Return the next x.")
        way_out = _shape_hint(links, x) if new.shape != x.shape else ""
        if new.shape == x.shape and (x.dtype.kind, new.dtype.kind) == ("i", "f"):
            if _is_averaging(protocol, links, x):
                if not is_within(new, MAX_LEVEL):
                    raise Diverged
                return links.to_levels(new), logged
            way_out = (
                ' To compute in floats, give --quantizer none (quantizer="none"). To stay on '
                "levels of 1/Q, round with links.divide or links.mix."
            )
        raise InputError(
            f"The protocol in {protocol.file} must return an array like x ({x.dtype}, shape "
            f"{x.shape}), not {new.dtype}, shape {new.shape}.{way_out}"
        )
    return new, logged


def _shape_hint(links: OwnLinks, x: Array) -> str:
    """Name any data with another number of axes than `x`, which broadcasts the wrong way."""
    for name, rows in links.data.items():
        if rows.ndim != x.ndim:
            hint = " For a column, add [:, None]." if rows.ndim == 1 else ""
            return f" Note that links.data[{name!r}] has the shape {rows.shape}.{hint}"
    return ""


def _is_in_range(x: Array) -> bool:
    return is_within(x, _MAX_FLOAT) if x.dtype.kind == "f" else magnitude(x) <= MAX_LEVEL


def _is_averaging(protocol: Protocol, links: OwnLinks, x: Array) -> bool:
    """Whether the protocol does the same in any unit, and rests where all neighbours agree.

    The fractions of a level that such a rule returns are simply rounded. Any other rule brings in
    numbers of its own, such as a gradient or a threshold. Those are likely to be in units of value,
    so using them on levels would give an answer that is wrong by a factor of Q.
    """

    def moved(unit: float, gap: float) -> Array:
        return protocol.step(links.echo(gap * unit), np.full(x.shape, 3 * unit)) / unit - 3

    if links.is_averaging is None:
        links.is_averaging = False
        with contextlib.suppress(Exception, Diverged), np.errstate(all="ignore"):
            small, large = 2.0**-30, 2.0**50
            rests = np.allclose([moved(small, 0), moved(large, 0)], 0)
            links.is_averaging = bool(rests and np.allclose(moved(small, 1), moved(large, 1)))
    return links.is_averaging


class OwnRunner(Runner):
    """Runs a user's protocol, adds its logs to each trace, and cuts a trace where it diverges."""

    def __init__(
        self, take: Callable[[OwnLinks, Array], Taken], links: OwnLinks, start: Array
    ) -> None:
        """`take` is `take_round` for the protocol, or something that also checks it."""
        super().__init__(Protocol("own", self._take_round), links, start)
        self._take = take
        self._logged: list[Mapping[str, Array]] = []  # for each round of the window

    def advance(self, wirings: Iterable[Wiring]) -> Trace:
        self._logged = []
        try:
            trace = super().advance(wirings)
        except InputError:
            if (trace := self._within_range(self._trace())) is None:
                raise  # no values had diverged, so the error is the protocol's own
        else:
            trace = self._within_range(trace) or trace
        logs: dict[str, Array] = {}
        for at, logged in enumerate(self._logged):
            for name, rows in logged.items():
                if name not in logs:
                    logs[name] = np.full((len(self._logged), *rows.shape), np.nan)
                logs[name][at] = rows
        return trace._replace(logs=logs)

    def _within_range(self, trace: Trace) -> Trace | None:
        """If a round of the window has diverged, forget it and the rest, and return what is left.

        One look at a whole window costs much less than one in each round.
        """
        if trace.digests is None and _is_in_range(trace.values):
            return None
        for count, state in enumerate(self._states[1:]):
            if not _is_in_range(state):
                del self._states[count + 1 :], self._logged[count:]
                return self._trace()
        return None

    def _take_round(self, links: OwnLinks, x: Array) -> Array:
        new, logged = self._take(links, x)
        self._logged.append(logged)
        return new
