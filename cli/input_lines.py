"""Reads the lines of standard input for `--value -`, from a file, a pipe or a serial port."""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import InputError

MAX_LINE_BYTES = 64 * 2**20

# Devices frame their messages with control bytes, such as NUL or ETX.
_PADDING = "".join(map(chr, (*range(33), 127, 0xFEFF)))
_ENDING = re.compile(b"([\r\n])")


class Line(NamedTuple):
    origin: str  # the line's place in the input, for error messages
    data: bytes | InputError
    is_ended: bool = True

    def text(self) -> str:
        """Decode the line and strip its padding. Raises InputError if it could not be read."""
        if isinstance(self.data, InputError):
            raise self.data
        return self.data.decode(errors="replace").strip(_PADDING).strip()


def input_lines() -> Iterator[Line]:
    """Yield each line as soon as its CR or LF has come. CR LF and LF CR count as one ending."""
    number, pending, partner = 1, bytearray(), b""
    try:
        # Not sys.stdin, whose lock Python needs at exit while another thread may be waiting here.
        while chunk := os.read(0, 2**16):
            for part in filter(None, _ENDING.split(chunk)):
                if part not in (b"\r", b"\n"):
                    pending += part if len(pending) <= MAX_LINE_BYTES else b""
                elif part != partner:
                    yield _line(number, pending, is_ended=True)
                    number, pending, partner = number + 1, bytearray(), b"\r\n".replace(part, b"")
                    continue
                partner = b""
    except OSError as error:
        yield Line("Standard input", InputError(f"Cannot read standard input: {error.strerror}."))
    if pending:
        yield _line(number, pending, is_ended=False)


def _line(number: int, data: bytearray, *, is_ended: bool) -> Line:
    origin = f"Standard input, line {number}"
    if len(data) > MAX_LINE_BYTES:
        limit = f"{MAX_LINE_BYTES >> 20} MiB"
        return Line(origin, InputError(f"{origin} is past {limit}. Use the Python API."))
    return Line(origin, bytes(data), is_ended)
