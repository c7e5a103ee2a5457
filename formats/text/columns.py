"""The profile of a column: what its cells are, judged over all rows. Readers decide by it."""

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
    r"|(entry|record|sample|reading|measurement|row|edge|link|line|branch)(id|no|number)"
)


def heading(cell: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", cell).casefold()


class Column:
    """Each trait is worked out when it is first asked for, and then kept."""

    def __init__(
        self, rows: Sequence[Sequence[str]], at: int, header: Sequence[str] | None
    ) -> None:
        self._rows, self.at = rows, at
        self.title = header[at] if header and at < len(header) else None
        is_once = bool(self.title) and list(header or ()).count(self.title or "") == 1
        is_clear = is_once and not re.search(r"^\d+$|[,=]", self.title or "")
        # How an option names it: by its heading if that is clear, and else by its number.
        self.flag = str(self.title if is_clear else at + 1)

    @cached_property
    def cells(self) -> list[str]:
        return [row[self.at] if self.at < len(row) else "" for row in self._rows]

    @cached_property
    def distinct(self) -> set[str]:
        """Its different cells, but for the blank one."""
        return set(self.cells) - {""}

    @cached_property
    def is_empty(self) -> bool:
        return all(map(looks_missing, self.cells))

    @cached_property
    def is_worded(self) -> bool:
        """It holds something, and no number."""
        return not (self.is_empty or any(map(looks_numeric, self.cells)))

    @cached_property
    def is_numeric(self) -> bool:
        """It holds numbers, and perhaps gaps."""
        return not self.is_empty and all(looks_numeric(c) or looks_missing(c) for c in self.cells)

    @cached_property
    def is_measured(self) -> bool:
        """Many of its numbers have a fraction, as no names do."""
        return 4 * sum(map(bool, map(_FRACTION.fullmatch, self.distinct))) > len(self.distinct)

    @cached_property
    def is_stamped(self) -> bool:
        """It holds dates, clocks or seconds since 1970."""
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
        """A few words that come again and again."""
        return self.is_worded and len(self.distinct) <= min(_MAX_KEYWORDS, len(self.cells) - 1)

    @cached_property
    def counts_rows(self) -> bool:
        """Whole numbers that go up by one in each row."""
        if len(self.cells) < 3 or not all(c.isdecimal() and len(c) < 19 for c in self.cells):
            return False
        return all(b == a + 1 for a, b in pairwise(map(int, self.cells)))

    @property
    def is_row_id(self) -> bool:
        """It differs in each row, under a heading such as `index` or `reading_id`, or a blank."""
        return (
            self.title is not None
            and bool(_ROW_ID.fullmatch(heading(self.title)))
            and self.is_unique
        )

    def overlap(self, other: "Column") -> float:
        """The share of all their names that both have."""
        shared = len(self.distinct & other.distinct)
        return shared and shared / (len(self.distinct) + len(other.distinct) - shared)
