"""The one place where a user's file becomes bytes and text."""

import codecs
import copy
import json
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...errors.wording import quoted
from . import packing

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Tried in turn against the names that a file must hold, when it does not say what it is in.
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "cp437", "cp866", "koi8_r"),
)

# Western names have their accented letters one or two at a time, and few symbols.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|(?![°²³µºª’–ŠšŒœŽž])[^\0-\x7fÀ-ÖØ-öø-ÿ]")


_COMMENT_STARTS = ("#", "%", "//")
_SINGLE_OPTIONS = "name_column", "time_column", "topology_format", "nodes"
_HEAD_LINES, _HEAD_CHARS = 40, 400
_FENCE = re.compile(r"(?m)^[ \t]*(```|~~~)[\w-]*[ \t]*$")


Choice = dict[str, str]  # options as they are typed: the text of each flag
Wishes = Sequence[tuple[str, str]]  # columns, and their text in the rows to keep


class Doubt(InputError):
    """A table can be read in several ways."""


@dataclass
class Reading:
    """How files are to be read, and what the user should be told about how they were."""

    encoding: str | None = None
    link_columns: Sequence[str] = ()
    time_column: str | None = None
    drops_small_parts: bool = False  # so a stray link does no harm
    separator: str | None = None
    no_link: str | None = None  # a matrix's entry for that, beside 0
    name_column: str | None = None
    position_columns: Sequence[str] = ()
    where: Wishes = ()
    link_where: Wishes = ()
    column: Sequence[str] = ()
    sensor_columns: Sequence[str] = ()
    topology_format: str | None = None
    nodes: str | None = None  # only in a trial of the advice to give --nodes
    notices: list[str] = field(default_factory=list[str])
    has_two_tables: bool = False  # of positions and of values, and `name_column` may be either's
    applied: set[str] = field(default_factory=set[str])  # the flags that have picked a column

    def choosing(self, choice: Choice) -> "Reading":
        """A copy with these options too, and without notices."""
        changes: dict[str, Any] = {"notices": [], "applied": set()}
        for flag, text in choice.items():
            name = flag.removeprefix("--").replace("-", "_")
            if name.endswith("where"):
                changes[name] = [*getattr(self, name), text.partition("=")[::2]]
            else:
                changes[name] = text if name in _SINGLE_OPTIONS else text.split(",")
        return replace(self, **changes)


class File:
    def __init__(self, path: str, reading: Reading, data: bytes | None = None) -> None:
        """With `data` nothing is opened, and `path` only names it in messages."""
        self.path, self.reading = path, reading
        self.suffix = Path(packing.SUFFIX.sub("", path.lower())).suffix
        self.guessed_encoding = False
        self.form = ""  # the format and the columns, in words, once a reader has settled them
        self.sheet = ""  # of a workbook
        self.remarks: list[str] = []
        self.choices: Callable[[], Iterable[Choice]] = tuple  # to try, if it is refused
        self._text: str | None = None
        try:
            self.data = packing.unpacked(self._load() if data is None else data)
            self.members = packing.members(self.data)
            if packing.is_workbook(self.members):
                text, self.sheet = packing.sheet_text(self.data)
                self._text = _tidy(text)
        except packing.PackingError as error:
            raise self.error(str(error)) from None

    @property
    def size(self) -> int:
        return max(len(self.data), len(self._text or ""))

    def choosing(self, choice: Choice) -> "File":
        """The same file, to be read afresh with more options."""
        other = copy.copy(self)
        other.reading, other.remarks = self.reading.choosing(choice), list(self.remarks)
        return other

    def account(self, first: str) -> str:
        """Say in one line how the file was read. `first` is its first link or value."""
        sheet, remarks = self.sheet and f", from {self.sheet}", dict.fromkeys(self.remarks)
        more = "".join(f"; {text.removesuffix('.')}" for text in remarks)
        self.reading.notices.append(f"{self.path}: read as {self.form}{sheet}; {first}{more}.")
        return self.reading.notices[-1]

    @cached_property
    def head(self) -> str:
        """The first lines that are neither blank nor comments."""
        text = re.sub(r"(?s)\A\s*/\*.*?\*/", "", self.text[: 2**20])
        lines = (line for found in re.finditer(".+", text) if (line := found[0].strip()))
        kept = (line[:_HEAD_CHARS] for line in lines if not line.startswith(_COMMENT_STARTS))
        return "\n".join(islice(kept, _HEAD_LINES))

    def lines(self, *comments: str) -> Iterator[tuple[int, str]]:
        """The numbers and text of the lines that are neither blank nor comments."""
        numbered = enumerate(map(str.strip, split_lines(self.text)), 1)
        starts = (*_COMMENT_STARTS, *comments)
        return ((number, line) for number, line in numbered if line and not line.startswith(starts))

    def line(self, number: int) -> str:
        """As it stands in the file, counting from 1. Empty past the end."""
        return next(islice(split_lines(self.text), number - 1, None), "")

    def error(self, problem: str, line: int | None = None) -> InputError:
        """With a `line`, it shows that."""
        text = self.line(line).strip() if line and self._text else ""
        shown = f" The line is {quoted(text, 80)}." if text else ""
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {problem}{shown}")

    def doubt(self, problem: str, line: int | None = None, choices: Sequence[Choice] = ()) -> Doubt:
        """An error that only the user can settle, by one of these choices or of the file's."""
        self.choices = (lambda: choices) if choices else self.choices
        return Doubt(str(self.error(problem, line)))

    def notice(self, text: str) -> None:
        """A choice that the reader has made, or rows that it has passed over."""
        self.remarks.append(text)

    @property
    def text(self) -> str:
        """Decoded and composed (NFC), with every kind of line ending as a newline."""
        if self._text is None:
            self._text = _tidy(self._decode())
            if "\0" in self._text:
                raise self.error("this is not a text file. Save it as CSV or plain text.")
        return self._text

    def recode(self, encoding: str) -> bool:
        """Read the text in another code page, if it can be one."""
        try:
            self._text = _tidy(self.data.decode(encoding))
        except (LookupError, UnicodeError):
            return False
        self.guessed_encoding = False
        return True

    def check_names(self, names: Iterable[str]) -> None:
        """Refuse names that a guess at the code page has turned into nonsense."""
        for name in names if self.guessed_encoding else ():
            if _NOT_WESTERN.search(name):
                raise self.error(
                    f"it is not UTF-8, and as Windows-1252 a name reads {quoted(name)}. Give its "
                    f"code page, such as --encoding {self._likely_code_page()}, or save as UTF-8."
                )

    def _likely_code_page(self) -> str:
        """Only ever a suggestion: on a few short names, statistics are often wrong."""
        from charset_normalizer import from_bytes

        best = from_bytes(self.data[: 2**16], cp_isolation=list(CODE_PAGES[1:])).best()
        return best.encoding if best else "cp1251"

    def json(self, **hooks: Any) -> Any:
        try:
            return json.loads(self.text, **hooks)
        except json.JSONDecodeError as error:
            raise self.error(f"not valid JSON: {error.msg}.", error.lineno) from None
        except (RecursionError, ValueError):
            raise self.error("the JSON is nested too deeply or has a huge number.") from None

    def _load(self) -> bytes:
        try:
            with open(self.path, "rb") as stream:
                return stream.read(packing.MAX_FILE_BYTES + 1)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"Cannot read {self.path}: {reason}. Check the path.") from None

    def _decode(self) -> str:
        data, head = self.data, self.data[:4096]
        marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
        if marked is None and head.count(0) > len(head) // 8:
            marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        try:
            return data.decode(marked or "utf-8")
        except UnicodeError:
            if marked:
                raise self.error(f"it is not valid {marked}. Save it again as UTF-8.") from None
        if encoding := self.reading.encoding:
            try:
                return data.decode(encoding)
            except (LookupError, ValueError):
                raise self.error(
                    f"it cannot be read with --encoding {quoted(encoding)}. "
                    "Name its code page, such as cp1252, or save it as UTF-8."
                ) from None
        loose = data.decode(errors="replace")
        bad = loose.count("\ufffd")
        if len(loose) - len(loose.encode("ascii", "ignore")) > 3 * bad:
            line = loose.count("\n", 0, loose.index("\ufffd")) + 1
            raise self.error("a byte here is not UTF-8, unlike the rest. Retype the line.", line)
        self.guessed_encoding = True
        self.notice("not UTF-8; read as Windows-1252. If names look wrong, give --encoding.")
        return data.decode("latin-1").translate(_WINDOWS_1252)


# Windows maps the five bytes that the code page leaves out to the same code points.
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)}


def split_lines(text: str) -> Iterator[str]:
    """As `text.split("\\n")`, but a part at a time, since a list of all would take much memory."""
    start = 0
    while (end := text.find("\n", start + 2**16)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def _tidy(text: str) -> str:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "```" in text or "~~~" in text:  # it was copied from Markdown
        text = _FENCE.sub("", text)
    if text.isascii():
        return text
    for invisible in "\ufeff\u200b":
        text = text.replace(invisible, "")
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").replace("\u202f", " "))
