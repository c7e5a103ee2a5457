"""Tries other options on a refused table, so that the error suggests only those that work.

A reader lists in `File.choices` the options that the table's columns would allow. If it then
refuses the table, each of those is tried, and the refusal shows the ones that work.
"""

import shlex
from collections.abc import Callable
from itertools import islice
from typing import Generic, TypeVar

from ..errors import InputError
from .text.files import Choice, Doubt, File

_MAX_TRIALS, _MAX_OFFERS = 80, 16
_TRIAL_CHARS = 20_000_000  # the most that all trials may read, so that a refusal stays quick

_Found = TypeVar("_Found")


class Trials(Generic[_Found]):
    """Reads a file, and if that fails, finds the options with which it can be read."""

    def __init__(
        self,
        file: File,
        read: Callable[[File], _Found],
        describe: Callable[[_Found], str],
        fits: Callable[[_Found], bool] | None = None,
    ) -> None:
        """`fits` says whether a result suits what is known from elsewhere, such as the nodes."""
        self._file, self._read, self._describe, self._fits = file, read, describe, fits
        self._unread = file.choosing({})

    def result(self) -> _Found:
        """Read the file, or raise InputError. If just one reading `fits`, it settles a Doubt."""
        try:
            return self._read(self._file)
        except InputError as error:
            working = self._working()
            is_settled = isinstance(error, Doubt) and self._fits and len(working) == 1
            if not is_settled or "--where" in working[0][0]:  # only the user may drop rows
                raise InputError(f"{error}{self._offer(working)}") from None
        choice, file, found = working[0]
        self._file.form, self._file.remarks = file.form, file.remarks
        self._file.reading.applied |= file.reading.applied
        self._file.notice(f"read as with {_spell(choice)}, which alone fits the nodes.")
        return found

    def advice(self) -> str:
        """Return a text that offers the other readings that fit the nodes, or "" if none do."""
        return self._offer(self._working())

    def _working(self) -> list[tuple[Choice, File, _Found]]:
        working: list[tuple[Choice, File, _Found]] = []
        most = min(_MAX_TRIALS, max(2, _TRIAL_CHARS // max(1, self._file.size)))
        for choice in {_spell(one): one for one in islice(self._file.choices(), most)}.values():
            try:
                found = self._read(file := self._unread.choosing(choice))
            except InputError:
                continue
            if self._fits is None or self._fits(found):
                working.append((choice, file, found))
        return working[:_MAX_OFFERS]

    def _offer(self, working: list[tuple[Choice, File, _Found]]) -> str:
        offers = (f" With `{_spell(choice)}`: {self._describe(one)}." for choice, _, one in working)
        return " These readings were tried, and work." * bool(working) + "".join(offers)


def _spell(choice: Choice) -> str:
    """Spell options for a shell. A value that begins with - needs =, or it reads as a flag."""
    return " ".join(
        f"{flag}{'=' if text[:1] == '-' else ' '}{shlex.quote(text)}"
        for flag, text in choice.items()
    )
