"""`--positions`: a name and two or three coordinates a line."""

import re

import numpy as np

from ..topology.graph import check_size, within
from ..topology.names import natural_order
from ..topology.sequences import Cycle
from .numbers import looks_numeric
from .table import heading, read_table
from .text import File, Reading
from .value_tables import read_value_table


def read_positions(file: File, radius: float) -> tuple[list[str], Cycle]:
    table = read_table(file)
    columns: list[str] = []
    for row in table.rows[:10]:
        axes = [
            [cell for cell in row if re.fullmatch(f"(?i){axis}([_ ].*)?", cell)] for axis in "xyz"
        ]
        if axes[0] and axes[1]:
            columns = [found[0] for found in axes if found]
        elif any(re.fullmatch("lat(itude)?(deg.*)?", heading(cell)) for cell in row):
            raise file.error("degrees of latitude are not distances. Project them to x and y.")
    width = len(table.rows[-1])
    if width == 2 and not columns:
        columns = ["1", "2"]
    if not columns and width > 2 and all(map(looks_numeric, table.rows[-1])):
        # Without a header, whole numbers that never repeat in the first column are names.
        firsts = [row[0] for row in table.rows if len(row) == width and looks_numeric(row[0])]
        named = all(map(str.isdecimal, firsts))
        nodes = firsts if named else None
    else:
        nodes = [row[0] for row in table.rows if len(row) == width and looks_numeric(row[-1])]
        nodes = nodes if width > max(2, len(columns)) else None
    # The reader of values would announce x and y as a vector, and try to match the code page.
    guessed, file.guessed_encoding = file.guessed_encoding, False
    notices, file.reading = file.reading, Reading(file.reading.encoding)
    numbers, names = read_value_table(file, columns, nodes)
    file.reading, file.guessed_encoding = notices, guessed
    points = numbers.values
    if points.shape[1] not in (2, 3) or np.abs(points).max() > 1e100:
        raise file.error("a position is `name x y` or `name x y z`, with numbers below 1e100.")
    if points.shape[1] == 3 and not columns:
        file.notice("its last three columns read as x, y and z.")
    check_size(len(points))
    file.check_names(names or ())
    row_of = {name: row for row, name in enumerate(names or map(str, range(len(points))))}
    ordered = natural_order(row_of)
    return ordered, Cycle.of_graphs([within(points[[row_of[name] for name in ordered]], radius)])
