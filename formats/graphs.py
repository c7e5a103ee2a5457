"""`--topology FILE`: tells a file's format from its content, and hands it to that reader."""

import re

from .edge_lists import endpoint_columns, read_edge_list, refuse_lookalikes
from .graph_documents import read_gml, read_graphml, read_json_graph
from .links import NamedLinks
from .matrices import Entries, is_matrix_market, read_matrix, text_matrix
from .numbers import exact_number
from .table import Table, read_table
from .text import File


def read_graph(file: File, table_format: str | None) -> NamedLinks:
    """`table_format` settles whether a table of numbers is an edge list or a matrix."""
    if file.is_npy:
        array = file.npy()
        is_list = array.ndim == 2 and array.shape[1] == 2 and array.dtype.kind in "iu"
        if is_list and (len(array) != 2 or table_format == "edges"):
            return NamedLinks(*array.T.astype(str).tolist())
        return read_matrix(file).links()
    start = file.text[:100_000].lstrip()
    if is_matrix_market(file) or table_format == "matrix":
        return read_matrix(file).links()
    if re.match(r"<(\?xml|!|(\w+:)?graphml)", start):
        return read_graphml(file)
    if file.suffix == ".json" or re.match(r'\{\s*"|\[\s*[\[{]', start):
        return read_json_graph(file)
    if file.suffix == ".gml" or re.search(r"(?m)^[ \t]*graph\s*\[", start):
        return read_gml(file)
    if re.match(r"(?i)\*(vertices|network)\b|(strict\s+)?(di)?graph\b[^\n]*\{", start):
        raise file.error("Pajek and DOT files are not read. Export GraphML or an edge list.")
    table = read_table(file)
    columns = endpoint_columns(table)
    if columns or table_format:
        return read_edge_list(table, columns)
    entries = text_matrix(table)
    if entries is None:
        refuse_lookalikes(table)
        return read_edge_list(table, None)
    if entries.names:
        return entries.links()
    if _is_adjacency(entries, table):
        file.notice("read as an adjacency matrix. For an edge list, give --topology-format edges.")
        return entries.links()
    file.notice("read as an edge list. For a matrix, give --topology-format matrix.")
    return read_edge_list(table, None)


def _is_adjacency(entries: Entries, table: Table) -> bool:
    """Whether a square table of numbers looks more like a matrix than like a few links."""
    cells, rows = entries.cells, table.rows[-entries.size :]
    hollow = not any(i == j for i, j in cells)
    binary = all(exact_number(cell, entries.mark) == 1 for cell in set(cells.values()))
    fractional = any(exact_number(cell, entries.mark) % 1 for row in rows for cell in row[:2])
    if entries.size <= 2:
        return hollow or fractional
    symmetric = all(cells.get((j, i)) == cell for (i, j), cell in cells.items())
    return hollow or binary or fractional or (symmetric and entries.size > 3) or entries.size > 8
