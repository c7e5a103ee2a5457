"""Profiles what a table's columns hold, so that readers can decide what each column is for."""

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

from .numbers import looks_missing, looks_numeric
from .times import is_stamp, rises

_MAX_KEYWORDS = 8
_FRACTION = re.compile(r"[-+−]?\d*[.,]\d*[1-9]\d*([eE].*)?")
_ROW_ID = re.compile(
    r"|index|row|unnamed0|seq|sequence|record"
    r"|(entry|record|sample|reading|measurement|row|edge|link|line|branch|contact|encounter|event"
    r"|message|packet)(id|no|number)"
)


def heading(cell: str) -> str:
    """Return a heading without case, spaces or punctuation, for comparing it with others."""
    return re.sub(r"[\W_]+", "", cell).casefold()


class Column:
    """Describes what one column holds over all rows. Costly traits are computed on first use."""

    def __init__(
        self, rows: Sequence[Sequence[str]], at: int, header: Sequence[str] | None
    ) -> None:
        self._rows, self.at = rows, at
        self.title = header[at] if header and at < len(header) else None
        is_once = bool(self.title) and list(header or ()).count(self.title or "") == 1
        is_clear = is_once and not re.search(r"^\d+$|[,=]", self.title or "")
        # An option names the column by its heading if that is unambiguous, or else by its number.
        self.flag = str(self.title if is_clear else at + 1)

    @cached_property
    def cells(self) -> list[str]:
        return [row[self.at] if self.at < len(row) else "" for row in self._rows]

    @cached_property
    def distinct(self) -> set[str]:
        """The set of different cells in the column, without the blank one."""
        return set(self.cells) - {""}

    @cached_property
    def is_empty(self) -> bool:
        return all(map(looks_missing, self.cells))

    @cached_property
    def is_worded(self) -> bool:
        """Whether the column holds some text and no number."""
        return not (self.is_empty or any(map(looks_numeric, self.cells)))

    @cached_property
    def is_numeric(self) -> bool:
        """Whether the column holds numbers, and nothing else but missing cells."""
        return not self.is_empty and all(looks_numeric(c) or looks_missing(c) for c in self.cells)

    @cached_property
    def is_measured(self) -> bool:
        """Whether over a quarter of the distinct cells have a fraction, which names do not."""
        return 4 * sum(map(bool, map(_FRACTION.fullmatch, self.distinct))) > len(self.distinct)

    @cached_property
    def is_stamped(self) -> bool:
        """Whether the column holds dates, clocks or seconds since 1970."""
        return not self.is_empty and all(is_stamp(c) or looks_missing(c) for c in self.cells)

    @cached_property
    def rises(self) -> bool:
        return rises(self.cells)

    @property
    def is_constant(self) -> bool:
        return len(self.distinct) == 1

    @property
    def is_unique(self) -> bool:
        return len(self.distinct) == len(self.cells)

    @property
    def is_keywords(self) -> bool:
        """Whether the column holds only a few different words, and some of them repeat."""
        return self.is_worded and len(self.distinct) <= min(_MAX_KEYWORDS, len(self.cells) - 1)

    @cached_property
    def counts_rows(self) -> bool:
        """Whether the cells are whole numbers that go up by one in each row."""
        if len(self.cells) < 3 or not all(c.isdecimal() and len(c) < 19 for c in self.cells):
            return False
        return all(b == a + 1 for a, b in pairwise(map(int, self.cells)))

    @property
    def is_row_id(self) -> bool:
        """Whether all cells differ, under a heading like `index`, `reading_id` or a blank."""
        return (
            self.title is not None
            and bool(_ROW_ID.fullmatch(heading(self.title)))
            and self.is_unique
        )

    def overlap(self, other: "Column") -> float:
        """Return the fraction of the two columns' distinct cells that occur in both."""
        shared = len(self.distinct & other.distinct)
        return shared and shared / (len(self.distinct) + len(other.distinct) - shared)
