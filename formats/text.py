"""The one place where a user's file becomes bytes and text."""

import codecs
import gzip
import io
import json
import re
import unicodedata
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..errors.wording import quoted
from ..protocols.arrays import Array

MAX_FILE_BYTES = 256 * 2**20  # after unpacking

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


@dataclass
class Reading:
    """How files are to be read, and what the user should be told about how they were."""

    encoding: str | None = None
    notices: list[str] = field(default_factory=list[str])


class File:
    def __init__(self, path: str, reading: Reading) -> None:
        self.path, self.reading = path, reading
        self.data = self._load()
        self.suffix = Path(path.lower().removesuffix(".gz")).suffix
        self.guessed_encoding = False
        self._text: str | None = None

    def error(self, problem: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {problem}")

    def notice(self, text: str) -> None:
        self.reading.notices.append(f"{self.path}: {text}")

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
                    "code page, such as --encoding cp1251, or save it as UTF-8."
                )

    @property
    def is_npy(self) -> bool:
        return self.data.startswith(b"\x93NUMPY")

    def npy(self) -> Array:
        """Never unpickles, and allocates no more than the file holds, whatever it declares."""
        stream = io.BytesIO(self.data)
        try:
            version = np.lib.format.read_magic(stream)
            header = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
            shape, fortran, dtype = header[version != (1, 0)](stream)
            if dtype.kind not in "biuf":
                raise self.error(f"it holds {dtype}, not real numbers. Save a numeric array.")
            flat = np.frombuffer(self.data, dtype, offset=stream.tell())
            return flat.reshape(shape, order="F" if fortran else "C")
        except InputError:
            raise
        except Exception as error:  # numpy's header parser raises many kinds
            raise self.error(f"this .npy file is damaged ({error}). Save it again.") from None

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
                data = stream.read(MAX_FILE_BYTES + 1)
            if data.startswith(b"\x1f\x8b") and len(data) <= MAX_FILE_BYTES:
                data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_FILE_BYTES + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise self.error("this gzip file is damaged or cut short. Fetch it again.") from None
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"Cannot read {self.path}: {reason}. Check the path.") from None
        if len(data) > MAX_FILE_BYTES:
            raise self.error(f"it is past the limit of {MAX_FILE_BYTES >> 20} MiB, unpacked.")
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise self.error("this is a workbook or a zip archive. Save the sheet as CSV.")
        return data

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


def _tidy(text: str) -> str:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if text.isascii():
        return text
    for invisible in "\ufeff\u200b":
        text = text.replace(invisible, "")
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").replace("\u202f", " "))
