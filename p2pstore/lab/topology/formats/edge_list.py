"""Edge lists: two peers and an optional latency on each line."""

import ast

from p2pstore.errors import InvalidError
from p2pstore.lab.topology.draft import Draft
from p2pstore.lab.topology.formats.header import Layout, find_layout
from p2pstore.lab.topology.formats.table import Row, Table
from p2pstore.lab.topology.values import has_decimal_comma, latency_in, latency_ms, located, shown


def read_edge_list(table: Table) -> Draft:
    layout = find_layout(table)
    if not layout.links:
        raise InvalidError("the file has no links: add lines such as 'berlin,paris,12'")
    draft = Draft()
    for title in layout.titles:
        draft.note(f"Line {title.line}, {title}, was skipped as a title.")
    if layout.header and layout.inferred:
        draft.note(f"Line {layout.header.line}, {layout.header}, was read as the header.")
    headings = layout.header.cells if layout.header else ()
    for column, heading in enumerate(headings):
        if heading and column not in (*layout.ends, layout.latency):
            draft.note(f"The column {shown(heading)} was not used.")
    width = max(len(headings), (layout.latency or 0) + 1)
    decimal_comma = any(has_decimal_comma(row.cell(layout.latency)) for row in layout.links)
    for row in layout.links:
        with located(f"line {row.line}"):
            _check_shape(row, layout, width)
            a, b = (draft.mention(row.cell(end)) for end in layout.ends)
            cell = row.cell(layout.latency)
            latency = latency_ms(cell, layout.ms_per_unit, decimal_comma=decimal_comma)
            draft.link(a, b, latency_in(_attributes(row)) if latency is None else latency)
    _refuse_total(layout)
    return draft


def _check_shape(row: Row, layout: Layout, width: int) -> None:
    if not all(row.cell(end) for end in layout.ends):
        raise InvalidError(
            f"{row} does not name two peers: separate them as on the other lines, "
            "or start the line with #"
        )
    row.check_width(width)


def _attributes(row: Row) -> dict[str, object]:
    try:
        attributes = ast.literal_eval(row.attributes) if row.attributes else {}
        return {str(key): value for key, value in attributes.items()}
    except (ValueError, SyntaxError, TypeError, AttributeError, MemoryError) as error:
        raise InvalidError(
            f"cannot read the attributes {shown(row.attributes)}: write them like {{'latency': 12}}"
        ) from error


def _refuse_total(layout: Layout) -> None:
    """A spreadsheet's closing `Total,17` would pass for a link."""
    *others, last = layout.links
    name = last.cell(layout.ends[0])
    if name.casefold() in ("total", "sum") and not any(name in row.cells for row in others):
        raise InvalidError(f"line {last.line}: {last} looks like a total: start the line with #")
