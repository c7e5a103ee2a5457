"""Reads `--values` from a list, a file or a Python object, or generates a named pattern."""

import math
import os
from array import array
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from ...errors import InputError
from ...errors.wording import counted, listed, quoted
from ...protocols.chance import uniform
from ...protocols.inputs import Numbers
from ...topology.graph import MAX_NODES, check_size
from ...topology.names import clean_name
from ..catalog import expect_table
from ..text.arrays import holds_array, is_mat, read_array
from ..text.files import File, Reading
from ..text.numbers import NumberError, looks_missing, looks_numeric
from ..text.table import count_rows
from ..trials import Trials
from .layouts import uses_names
from .one_value import describe_shape, from_array, one_value, unmasked
from .tables import read_value_table

GENERATED_VALUES = ("ramp", "step", "spike", "random")

MAX_NUMBERS = 200_000_000  # nodes × dimension


@dataclass(frozen=True)
class Values:
    numbers: Numbers
    names: list[str] | None  # None for values in node order
    origin: str
    advice: Callable[[], str] = str  # offers other readings of the file, if this one does not fit


def generate_values(kind: str, n: int, dim: int | None, seed: int, q: int) -> Numbers:
    """Generate a pattern of values. Except with `random`, all coordinates of a node are equal."""
    width, shape, nodes = dim or 1, () if dim is None else (dim,), np.arange(n)
    if n * width > MAX_NUMBERS:
        raise InputError(f"--nodes times --dim is past the limit of {MAX_NUMBERS:,} numbers.")
    if kind == "random":
        values = np.empty((n, width))
        rows = max(1, 2**16 // width)
        for first in range(0, n, rows):
            subjects = nodes[first : first + rows, None] << 32 | np.arange(width)
            values[first : first + rows] = uniform(seed, "values", 0, subjects)
        return Numbers(values, shape)
    last = max(n - 1, 1)
    column = {"ramp": nodes / last, "step": nodes >= n // 2, "spike": nodes == 0}[kind]
    exact: dict[int, Fraction] = {}
    if kind == "ramp":
        # i/(n−1) and its float share a level, unless it is on the grid or the grid is very fine.
        every = 1 if q * last > 2**48 else last // math.gcd(q, last)
        for i in range(0, n, every):
            if math.floor(Fraction(repr(i / last)) * q) != i * q // last:
                exact |= dict.fromkeys(range(i * width, (i + 1) * width), Fraction(i, last))
    return Numbers(np.repeat(column.astype(float)[:, None], width, axis=1), shape, exact)


def read_values(given: Any, nodes: Sequence[str] | None, reading: Reading) -> Values:
    """Read the values. `nodes` are the graph's names, if any, to tell names from numbers."""
    columns = reading.column
    if isinstance(given, str) and _is_list(given):
        given = [cell.strip() for cell in given.split(",")]
    if not isinstance(given, str | os.PathLike):
        return _from_object(given, "--values", columns)
    path = os.fsdecode(given)
    if not os.path.exists(path):
        raise InputError(
            f"--values {quoted(path)} is not a file, a list such as 1,2,3, "
            f"or one of {', '.join(GENERATED_VALUES)}."
        )
    is_array = holds_array(file := File(path, reading))
    is_json = not is_array and (
        file.suffix == ".json" or (file.head.startswith(("[", "{")) and not file.sheet)
    )
    if is_array:
        array = read_array(file)
        if not isinstance(array, np.ndarray):
            raise file.error("its array is sparse. Save the values as a dense one.")
        if is_mat(file) and 1 in array.shape and len(nodes or "..") > 1:  # MATLAB's vectors are 2-D
            array = array.ravel()
        found = _from_object(array, path, columns)
    elif is_json:
        file.form, found = "JSON", _from_object(_json_values(file, columns), path, ())
    else:
        expect_table(file, "a table of values")
        found = _from_table(file, nodes)
    whose = f", of {quoted(found.names[0])}" if found.names else ""
    file.account(f"the first value is {_first(found)}{whose}")
    return found


def _from_table(file: File, nodes: Sequence[str] | None) -> Values:
    def read(file: File) -> Values:
        tried = [*map(str, range(int(file.reading.nodes or 0)))]
        return Values(*read_value_table(file, file.reading.column, nodes or tried), file.path)

    def describe(found: Values) -> str:
        return f"{counted(len(found.numbers.values), 'node')}, the first with {_first(found)}"

    def fits(found: Values) -> bool:
        are_other_names = uses_names(found.names or (), nodes) and {*(found.names or ())} != known
        return len(found.numbers.values) == len(known) and not are_other_names

    if file.text.count("\n") >= MAX_NODES:
        _check_row_count(file)
    trials = Trials(file, read, describe, fits if (known := set(nodes or ())) else None)
    return replace(trials.result(), advice=trials.advice)


def _check_row_count(file: File) -> None:
    """Refuse more rows than the limit of nodes, unless the file's two ends show it is a log."""
    ends = file.text[: 2**15].rpartition("\n")[0], file.text[-(2**15) :].partition("\n")[2]
    sample = File(file.path, file.reading.choosing({}), "\n".join(ends).encode())
    try:
        nodes = len(read_value_table(sample, file.reading.column, None)[0].values)
    except InputError:
        return
    if not (sample.form.startswith("a log") or file.reading.where):
        check_size(count_rows(file.text) - count_rows(sample.text) + nodes)


def _first(found: Values) -> str:
    return listed([f"{x:.15g}" for x in found.numbers.values[0, :5]], 4).replace("and 1 more", "…")


def _is_list(text: str) -> bool:
    cells = [cell.strip() for cell in text.split(",")]
    numeric = any(looks_numeric(cell) or looks_missing(cell) for cell in cells)
    return numeric and not os.path.exists(text)


def _json_values(file: File, columns: Sequence[str]) -> Any:
    """Read a JSON list, object by name or list of records, and keep its numbers as typed."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            seen: set[str] = set()
            twice = next(key for key, _ in pairs if key in seen or seen.add(key))
            at = file.text.rfind(f'"{twice}"')
            line = file.text.count("\n", 0, at) + 1 if at >= 0 else None
            raise file.error(f"the name {quoted(twice)} is given twice. Keep one.", line)
        return found

    data = file.json(parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=unique)
    if isinstance(data, dict) and list(data) == ["values"] and not isinstance(data["values"], str):
        data = data["values"]
    if isinstance(data, list) and data and all(isinstance(item, dict) for item in data):
        key = next((key for key in ("name", "node", "id") if all(key in r for r in data)), None)
        if key is None:
            raise file.error('every record needs a "name". Or give a plain list of numbers.')
        data = unique([(str(record.pop(key)), record) for record in data])
    if isinstance(data, dict) and data and all(isinstance(r, dict) for r in data.values()):
        fields = list(columns) or list(next(iter(data.values())))
        picked = {name: [record.get(key) for key in fields] for name, record in data.items()}
        return {name: row[0] for name, row in picked.items()} if len(fields) == 1 else picked
    if columns:
        raise file.error("it has no named fields for --column to pick. Leave --column out.")
    return data


def _from_object(given: Any, origin: str, columns: Sequence[str]) -> Values:
    names = None
    if isinstance(given, Mapping) or (hasattr(given, "items") and getattr(given, "ndim", 0) == 1):
        names, given = [clean_name(key) for key, _ in given.items()], [v for _, v in given.items()]
    elif hasattr(given, "__array__"):
        if hasattr(given, "columns") and list(getattr(given, "index", ())) not in (
            [],
            list(range(len(given))),
        ):
            names = [clean_name(key) for key in given.index]  # a DataFrame with names of its own
        given = unmasked(given)
    if names and len(set(names)) < len(names):
        raise InputError(f"{origin}: two names are the same once written as text. Keep one.")
    if (
        isinstance(given, bytes)
        or not isinstance(given, Sequence | np.ndarray)
        or getattr(given, "ndim", 1) == 0
    ):
        raise InputError(
            f"{origin} must be a list, a dict or an array, with an entry for each node."
        )
    if not len(given):
        raise InputError(f"{origin} holds no values.")
    check_size(len(given))
    if isinstance(given, np.ndarray) and given.dtype.kind in "biuf":
        found = from_array(given)
    else:
        found = _from_entries(given, names, origin)
    if columns:
        width = found.values.shape[1]
        if not all(c.isdecimal() and len(c) < 10 and 1 <= int(c) <= width for c in columns):
            raise InputError(f"{origin} has no header, so --column takes numbers, 1 to {width}.")
        picked = found.values[:, [int(column) - 1 for column in columns]]
        found = from_array(picked[:, 0] if len(columns) == 1 else picked)
    return Values(found, names, origin)


def _from_entries(entries: Any, names: list[str] | None, origin: str) -> Numbers:
    numbers, exact, shape = array("d"), dict[int, Fraction](), None
    for index, entry in enumerate(entries):
        who = f"node {names[index]}" if names else f"entry {index + 1}"
        try:
            row = one_value(entry)
        except NumberError as error:
            raise InputError(f"{origin}, {who}: {error}") from None
        if row.shape != (shape := row.shape if shape is None else shape):
            raise InputError(
                f"{origin}: {who} has {describe_shape(row.shape)}, but the first has "
                f"{describe_shape(shape)}. All vectors must have the same length."
            )
        exact |= {len(numbers) + at: number for at, number in row.exact.items()}
        numbers.frombytes(row.values.tobytes())
    return Numbers(
        np.array(numbers).reshape(len(entries), math.prod(shape or ())), shape or (), exact
    )
