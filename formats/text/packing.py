"""Unpacks gzip, xz and bzip2 files, checks zip archives, and turns .xlsx workbooks into text."""

import bz2
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

from ...errors import InputError
from ...errors.wording import import_extra, quoted

MAX_FILE_BYTES = 256 * 2**20  # after unpacking
_MAX_ROWS, _MAX_CELLS = 2**20, 2**24  # of a sheet, counting the empty ones
SUFFIX = re.compile(r"\.(gz|xz|bz2)$")

_PACKERS: dict[str, tuple[bytes, Callable[[io.BytesIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
}
TOO_LARGE = f"it is past the limit of {MAX_FILE_BYTES >> 20} MiB, unpacked."


class PackingError(Exception):
    """A file cannot be unpacked. The caller adds the file's path to the message."""


def unpacked(data: bytes) -> bytes:
    for name, (signature, opened) in _PACKERS.items():
        if re.match(signature, data) and len(data) <= MAX_FILE_BYTES:
            try:
                data = opened(io.BytesIO(data)).read(MAX_FILE_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                raise PackingError(
                    f"this {name} file is damaged or cut short. Fetch it again."
                ) from None
    if len(data) > MAX_FILE_BYTES:
        raise PackingError(TOO_LARGE)
    if data[257:262] == b"ustar" and data[262:263] in (b"\0", b" ") and b"\0" in data[:257]:
        raise PackingError("this is a tar archive. Unpack it, and give the file that is in it.")
    return data


def members(data: bytes) -> list[str]:
    """List the names in a .npz or .xlsx archive, after checking the sizes that it declares."""
    if not data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return []
    try:
        entries = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        if data.startswith(b"PK"):
            raise PackingError(
                "this workbook or zip archive is damaged or cut short. Save the sheet as CSV, or "
                "fetch it again."
            ) from None
        entries = []
    if sum(entry.file_size for entry in entries) > MAX_FILE_BYTES:
        raise PackingError(TOO_LARGE)
    names = [entry.filename for entry in entries]
    if not (names and (is_workbook(names) or all(n.endswith(".npy") for n in names))):
        raise PackingError(
            "this is a zip archive, or a workbook that is not .xlsx. Save the sheet as CSV, or "
            "unpack the archive."
        )
    return names


def is_workbook(names: list[str]) -> bool:
    """Whether these zip members make a workbook. Its main part may have any name."""
    return "[Content_Types].xml" in names and any(
        "sheet" in name.lower() and name.endswith(".xml") for name in names
    )


def sheet_text(data: bytes) -> tuple[str, str]:
    """Return the first visible sheet with data as tab-separated text, and a label for it."""
    openpyxl = import_extra("openpyxl", "xlsx", "Reading a workbook")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        parts = (
            name for name in archive.namelist() if re.fullmatch(r"[^/]*/[^/]*(xml|rels)", name)
        )
        if any(b"purl.oclc.org/ooxml" in archive.open(name).read(4096) for name in parts):
            raise PackingError("this is Strict Open XML. Save it as an Excel Workbook, or as CSV.")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                if (text := _as_text(sheet)).strip():
                    among = f" of {len(sheets)}" if len(sheets) > 1 else ""
                    return text, f"sheet {quoted(sheet.title)}{among}"
    except (PackingError, InputError):
        raise
    except Exception as error:  # openpyxl raises many kinds of exception on a damaged file
        raise PackingError(f"this workbook is damaged ({error!s:.100}). Save it again.") from None
    raise PackingError("it holds no data.")


def _as_text(sheet: Any) -> str:
    out = io.StringIO()
    writer = csv.writer(out, delimiter="\t", lineterminator="\n", quoting=csv.QUOTE_MINIMAL)
    sheet.reset_dimensions()  # the size that a sheet declares may be false
    seen = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        seen += len(row)
        if number > _MAX_ROWS or seen > _MAX_CELLS or out.tell() > MAX_FILE_BYTES // 8:
            raise PackingError(
                "its sheet is past the limit on rows, cells or text. Save it as CSV."
            )
        if row.count(None) == len(row):
            out.write("\n")
        else:
            writer.writerow(map(_cell_text, row))
    return out.getvalue()


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"  # a spreadsheet shows 15 digits, and the rest are a float's noise
    return "" if cell is None else " ".join(str(cell).split())
