"""Keeps track of a node's own reading: whether it has one, its age, and whether it fits the mesh.

A node that starts with a reading keeps that form. Any other takes the mesh's. Where two forms meet,
the firmer one leads: a form that was fixed at a start, then one that two readings in a row have
had, then that of a single reading, which may be a torn line.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..errors import InputError
from ..errors.wording import listed
from ..wire.mesh import MAX_NAMES, Form, Summary
from .readings import SensorReading, describe_form
from .summary import leading, summary_of

_FIRST, _REPEATED, _FIXED = range(3)


def firm_form(mesh: Summary) -> Form | None:
    """The mesh's form, unless only single lines vouch for it."""
    lead = leading(mesh)
    return lead.form if lead and lead.firmness > _FIRST else None


class _Field(NamedTuple):
    """One named number. Each grows stale by itself, since a message may bring only some."""

    units: int
    number: float
    at: float


def _named(fields: dict[str, _Field]) -> SensorReading | None:
    if not (names := tuple(sorted(fields))):
        return None
    units, numbers, _ = zip(*map(fields.__getitem__, names))
    return SensorReading("named", names, units, numbers)


class Sensor:
    """Holds a node's own reading, and withdraws it when it grows stale or no longer fits."""

    def __init__(
        self, name: str, q: int, stale: float | None, notice: Callable[[str], None]
    ) -> None:
        self._name, self._q, self._stale, self._notice = name, q, stale or math.inf, notice
        self.fixed_form: Form | None = None
        self.reading: SensorReading | None = None
        self.summary: Summary = ()
        self._fields: dict[str, _Field] = {}  # of a named reading
        self.renewed_at = -math.inf
        self._last_form: Form | None = None  # of the last reading offered, even if refused

    @property
    def stale_at(self) -> float:
        oldest = min((one.at for one in self._fields.values()), default=self.renewed_at)
        return oldest + self._stale if self.summary else math.inf

    def fix(self, reading: SensorReading, now: float) -> None:
        self.fixed_form = reading.form
        self.set(reading, (), "", now)

    def set(
        self,
        reading: SensorReading | None,
        mesh: Summary,
        origin: str,
        now: float,
        keeps: Callable[[str], bool] = lambda name: False,
    ) -> None:
        """Take a reading, or raise InputError if it does not fit `mesh`, which includes this node.

        An earlier named number stays if `keeps` is true of its name.
        """
        if reading is None:
            self.keep_fields(keeps)
            return
        is_repeated, self._last_form = reading.form == self._last_form, reading.form
        holder, wanted = "this node", self.fixed_form
        if wanted is None and (lead := leading(mesh)):
            is_own = lead.readings == 1 and bool(self.summary) and self.summary[0].form == lead.form
            holder = "this node" if is_own else "the mesh"
            wanted = None if is_repeated and (is_own or lead.firmness == _FIRST) else lead.form
        if wanted not in (None, reading.form):
            raise InputError(
                f"{origin} is {describe_form(reading.form)}, but {holder} holds "
                f"{describe_form(wanted)}."
            )
        had = [one.firmness for one in self.summary if one.form == reading.form]
        firmness = _REPEATED if is_repeated or had else _FIRST
        firmness = firmness if self.fixed_form is None else _FIXED
        fields = {
            name: _Field(units, number, now)
            for name, units, number in zip(reading.names, reading.units, reading.floats)
        }
        older = {
            name: one for name, one in self._fields.items() if keeps(name) and name not in fields
        }
        self._fields = dict([*(older | fields).items()][-MAX_NAMES:]) if fields else {}
        self._hold(_named(self._fields) or reading, firmness)
        self.renewed_at = now

    def keep_fields(self, keeps: Callable[[str], bool]) -> None:
        """Withdraw the reading, except for the named numbers for which `keeps` is true."""
        self._fields = {name: one for name, one in self._fields.items() if keeps(name)}
        self._hold(_named(self._fields), self.summary[0].firmness if self.summary else _FIRST)

    def expire(self, now: float) -> bool:
        """Withdraw whatever has grown stale. Returns True if anything had."""
        if is_stale := now >= self.stale_at:
            old = {name for name, one in self._fields.items() if now >= one.at + self._stale}
            self.keep_fields(lambda name: name not in old)
            what = f" of {listed(sorted(old))}" if self.summary else ""
            self._notice(
                f"No reading{what} has come for {self._stale:g} s, so the last is withdrawn."
            )
        return is_stale

    def _hold(self, reading: SensorReading | None, firmness: int) -> None:
        self.reading, self.summary = reading, summary_of(reading, self._name, self._q, firmness)

    def _withdraw(self) -> None:
        self.keep_fields(lambda name: False)

    def give_way(self, mesh: Summary) -> bool:
        """Withdraw the reading if another form leads, unless its own is fixed. True if it did."""
        if self.fixed_form is not None or not (self.summary and (lead := leading(mesh))):
            return False
        if (own := self.summary[0].form) != lead.form:
            self._withdraw()
            self._notice(
                f"The mesh holds {describe_form(lead.form)}, and this node's reading was "
                f"{describe_form(own)}. It is withdrawn until one fits."
            )
        return own != lead.form
