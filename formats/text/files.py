"""Loads and decodes a user's file, and holds the options that say how to read it."""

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
# If a file's encoding is unknown, these code pages are tried until one gives the graph's names.
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "cp437", "cp866", "koi8_r"),
)

# Western names have their accented letters one or two at a time, and few symbols.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|(?![°²³µºª’–ŠšŒœŽž])[^\0-\x7fÀ-ÖØ-öø-ÿ]")


_COMMENT_STARTS = ("#", "%", "//")
_SINGLE_OPTIONS = "name_column", "time_column", "topology_format", "nodes", "separator"
_HEAD_LINES, _HEAD_CHARS, _SIGNATURE_BYTES = 40, 400, 4096
_FENCE = re.compile(r"(?m)^[ \t]*(```|~~~)[\w-]*[ \t]*$")


Choice = dict[str, str]  # maps each flag to its text, as typed on the command line
Wishes = Sequence[tuple[str, str]]  # pairs of a column and the text it has in the rows to keep


class Doubt(InputError):
    """A table is refused because it can be read in several ways."""


@dataclass
class Reading:
    """Holds the options for reading files, and collects the notices on how they were read."""

    encoding: str | None = None
    link_columns: Sequence[str] = ()
    time_column: str | None = None
    drops_small_parts: bool = False  # set by --largest-component, which makes a stray link harmless
    separator: str | None = None
    no_link: str | None = None  # the entry that means "no link" in a matrix, besides 0
    name_column: str | None = None
    position_columns: Sequence[str] = ()
    where: Wishes = ()
    link_where: Wishes = ()
    column: Sequence[str] = ()
    sensor_columns: Sequence[str] = ()
    topology_format: str | None = None
    nodes: str | None = None  # set only while the advice to give --nodes is being tried
    notices: list[str] = field(default_factory=list[str])
    has_two_tables: bool = False  # positions and values are both given, and share `name_column`
    applied: set[str] = field(default_factory=set[str])  # the flags that have picked a column

    def choosing(self, choice: Choice) -> "Reading":
        """Return a copy with these options added, and with no notices or applied flags."""
        changes: dict[str, Any] = {"notices": [], "applied": set()}
        for flag, text in choice.items():
            name = flag.removeprefix("--").replace("-", "_")
            if name.endswith("where"):
                changes[name] = [*getattr(self, name), text.partition("=")[::2]]
            else:
                changes[name] = text if name in _SINGLE_OPTIONS else text.split(",")
        return replace(self, **changes)


class File:
    """Holds a user's file as bytes and text, and words the errors and notices about it."""

    def __init__(self, path: str, reading: Reading, data: bytes | None = None) -> None:
        """If `data` is given, no file is opened, and `path` is only a name for messages."""
        self.path, self.reading = path, reading
        self.suffix = Path(packing.SUFFIX.sub("", path.lower())).suffix
        self.guessed_encoding = False
        self.form = ""  # the format and the columns, in words, once a reader has settled them
        self.sheet = ""  # which sheet was read, if the file is a workbook
        self.remarks: list[str] = []
        self.choices: Callable[[], Iterable[Choice]] = tuple  # options to try after a refusal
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
        """Return a copy of this file, to be read afresh with these options added."""
        other = copy.copy(self)
        other.reading, other.remarks = self.reading.choosing(choice), list(self.remarks)
        return other

    def account(self, first: str) -> str:
        """Add and return a notice on how the file was read, with its `first` link or value."""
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
        """Yield the number and text of each line that is neither blank nor a comment."""
        numbered = enumerate(map(str.strip, split_lines(self.text)), 1)
        starts = (*_COMMENT_STARTS, *comments)
        return ((number, line) for number, line in numbered if line and not line.startswith(starts))

    def line(self, number: int) -> str:
        """Return the line with this number, counting from 1, or "" past the end."""
        return next(islice(split_lines(self.text), number - 1, None), "")

    def error(self, problem: str, line: int | None = None) -> InputError:
        """Return an InputError that names the file, and quotes the line if one is given."""
        text = self.line(line).strip() if line and self._text else ""
        shown = f" The line is {quoted(text, 80)}." if text else ""
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {problem}{shown}")

    def doubt(self, problem: str, line: int | None = None, choices: Sequence[Choice] = ()) -> Doubt:
        """Return a Doubt about the file. Any `choices` replace the options to be tried."""
        self.choices = (lambda: choices) if choices else self.choices
        return Doubt(str(self.error(problem, line)))

    def notice(self, text: str) -> None:
        """Note for the user a choice that the reader has made, or rows that it has skipped."""
        self.remarks.append(text)

    @property
    def text(self) -> str:
        """The decoded text in composed form (NFC), with every line ending as a newline."""
        if self._text is None:
            self._text = _tidy(self._decode())
            if "\0" in self._text:
                raise self.error("this is not a text file. Save it as CSV or plain text.")
            if not self.guessed_encoding:  # no other code page will be tried, so free the bytes
                self.data = self.data[:_SIGNATURE_BYTES]
        return self._text

    def recode(self, encoding: str) -> bool:
        """Decode the text again in another code page, and return whether that worked."""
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
        """Guess a code page to suggest. It is not applied, as short names often mislead it."""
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
        data, head = self.data, self.data[:_SIGNATURE_BYTES]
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
    """Split the text at newlines a part at a time, since a list of all lines takes much memory."""
    start = 0
    while (end := text.find("\n", start + 2**16)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def _tidy(text: str) -> str:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "```" in text or "~~~" in text:  # remove the fences of text that was copied from Markdown
        text = _FENCE.sub("", text)
    if text.isascii():
        return text
    for invisible in "\ufeff\u200b":
        text = text.replace(invisible, "")
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").replace("\u202f", " "))
