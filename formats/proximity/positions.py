"""Reads `--positions`, the nodes' coordinates, and links the nodes that are within a radius."""

import math
import re

import numpy as np

from ...errors.wording import quoted
from ...protocols.arrays import Array
from ...topology.graph import within
from ...topology.names import natural_order
from ...topology.sequences import Cycle
from ..catalog import expect_table
from ..text.files import File
from ..text.numbers import looks_numeric
from ..text.table import Table, read_table
from ..values.layouts import drop_totals
from ..values.tables import read_value_table

_EARTH_METRES = 6_371_008.8  # the mean radius
_ANGLES = [
    re.compile(rf"(?<![a-zA-Z])(?i:{name})(?![a-z])|(?<=[a-z])(?=[A-Z])(?i:{name})(?![a-z])")
    for name in (
        "lat|latitud(e|ine)?|breite(ngrad)?",
        "lon|lng|long|longitud(e|ine)?|länge(ngrad)?",
    )
]
_AXES = [
    re.compile(rf"(?i)^((pos|position|coord|loc)[_. ]?)?{axis}([_ (\[].*)?$") for axis in "xyz"
]


def read_positions(file: File, radius: float) -> tuple[list[str], Cycle]:
    """Return the names and the graph. For latitude and longitude, `radius` is in metres."""
    expect_table(file, "a table of positions")
    table = read_table(file)
    drop_totals(table, None)
    columns, on_earth = _headed_columns(table)
    width = len(table.rows[-1])
    last_word = max(
        (at for at, c in enumerate(table.rows[-1], 1) if not looks_numeric(c)), default=0
    )
    if given := list(file.reading.position_columns):
        columns, on_earth = _given_columns(table, given)
    elif not columns and (width == 2 or (last_word > 1 and width - last_word in (2, 3))):
        columns = [str(at + 1) for at in range(last_word * (width > 2), width)]
    if not columns and width > 2 and all(map(looks_numeric, table.rows[-1])):
        # Without a header, whole numbers that never repeat in the first column are names.
        firsts = [row[0] for row in table.rows if len(row) == width and looks_numeric(row[0])]
        named = all(map(str.isdecimal, firsts))
        nodes = firsts if named else None
    else:
        nodes = [row[0] for row in table.rows if len(row) == width and looks_numeric(row[-1])]
        nodes = nodes if width > max(2, len(columns)) else None
    # Hide the guessed encoding, or `read_value_table` would try other code pages.
    guessed, file.guessed_encoding = file.guessed_encoding, False
    numbers, names = read_value_table(file, columns, nodes, only_rows=True)
    file.guessed_encoding = guessed
    points = numbers.values
    if points.shape[1] not in (2, 3) or np.abs(points).max() > 1e100:
        raise file.error(
            "a position is `name x y` or `name x y z`, with numbers below 1e100. "
            "Name its columns with --position-columns."
        )
    first = ", ".join(f"{x:g}" for x in points[0])
    file.form = file.form.replace("a table of values, with the values", "positions,", 1)
    file.form += ", as degrees with --radius in metres" * on_earth
    file.account(f"the first node is {quoted(names[0] if names else '0')}, at {first}")
    if on_earth:
        points = _in_space(file, points)
        radius = 2 * _EARTH_METRES * math.sin(min(radius / _EARTH_METRES, math.pi) / 2)  # the chord
    file.check_names(names or ())
    row_of = {name: row for row, name in enumerate(names or map(str, range(len(points))))}
    ordered = natural_order(row_of)
    return ordered, Cycle.of_graphs([within(points[[row_of[name] for name in ordered]], radius)])


def _headed_columns(table: Table) -> tuple[list[str], bool]:
    """Return the columns that a header names as coordinates, and whether they are angles."""
    for row in table.rows[:10]:
        axes = [next(filter(pattern.search, row), "") for pattern in _AXES]
        angles = [next(filter(pattern.search, row), "") for pattern in _ANGLES]
        has_angles = all(angles) and angles[0] != angles[1]
        if axes[0] and axes[1] and not (has_angles and axes[0] in angles):
            return list(filter(None, axes)), False
        if has_angles:
            return angles, True
    cells = _commented_header(table)
    places = [[str(i) for i, cell in enumerate(cells, 1) if p.search(cell)] for p in _ANGLES]
    if all(places) and len(cells) == len(table.rows[0]):
        return [found[0] for found in places], True
    return [], False


def _given_columns(table: Table, given: list[str]) -> tuple[list[str], bool]:
    """Return the given columns and whether they are headed as angles, with latitude first if so."""
    for row in (*table.rows[:10], _commented_header(table)):
        titles = {str(at): cell for at, cell in enumerate(row, 1)}
        found = [next((c for c in given if p.search(titles.get(c, c))), "") for p in _ANGLES]
        if all(found) and found[0] != found[1]:
            return found, True
    return given, False


def _commented_header(table: Table) -> list[str]:
    cells = table.comments.get(table.lines[0] - 1, [])
    return cells[1:] if cells[:1] in (["#"], ["%"]) else cells


def _in_space(file: File, degrees: Array) -> Array:
    if np.abs(degrees[:, 0]).max() > 90 or np.abs(degrees[:, 1]).max() > 360:
        raise file.error("a latitude is past ±90°, or a longitude past ±360°. Are they swapped?")
    up, around = np.radians(degrees).T
    flat = np.cos(up)
    return _EARTH_METRES * np.column_stack(
        (flat * np.cos(around), flat * np.sin(around), np.sin(up))
    )
