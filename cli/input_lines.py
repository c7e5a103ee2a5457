"""`--value -`: a value on each line of standard input."""

from collections.abc import Iterator

from ..errors import InputError
from ..formats.one_value import node_value
from ..protocols.inputs import Numbers

MAX_LINE_BYTES = 64 * 2**20


def input_lines() -> Iterator[tuple[str, Numbers | InputError | None]]:
    """Where each line is, with its value, or what is wrong with it, or None if it is blank."""
    try:
        yield from _lines()
    except OSError as error:
        yield "Standard input", InputError(f"Cannot read standard input: {error.strerror}.")


def _lines() -> Iterator[tuple[str, Numbers | InputError | None]]:
    # Not sys.stdin, whose lock Python needs at exit while another thread may be waiting here.
    with open(0, "rb", closefd=False) as stream:
        for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_BYTES + 1), b""), 1):
            origin = f"Standard input, line {number}"
            if len(line) > MAX_LINE_BYTES:
                limit = f"{MAX_LINE_BYTES >> 20} MiB"
                yield origin, InputError(f"{origin} is past {limit}. Use the Python API.")
                while line and not line.endswith(b"\n"):
                    line = stream.readline(2**16)
                continue
            try:
                found = node_value(line.decode(errors="replace"), origin) if line.strip() else None
            except InputError as error:
                found = error
            yield origin, found
