"""Site lists: a name on each line, with its disks or what it stores, and no links.

`oslo,12` is also a link from oslo to a peer named 12, so these must be told from edge lists.
"""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from p2pstore.errors import InvalidError
from p2pstore.lab.topology.draft import Draft
from p2pstore.lab.topology.facts import settings_in
from p2pstore.lab.topology.formats.header import heads_links
from p2pstore.lab.topology.formats.table import MAX_TITLES, Row, Table
from p2pstore.lab.topology.values import located, shown, words

_NAMES = ("site", "sites", "peer", "name", "node", "host", "location", "city", "id")
_HEADINGS = {
    "disks": re.compile(r"((number|no|num|n) (of )?)?(disk|drive|member)(s|s? count)"),
    "stored": re.compile(r"(data |amount )?(stored|stores|used)( data)?|data"),
}
_UNIT = re.compile(r"(?:[\s_(\[]+in)?[\s_(\[]+([kmgtpe]i?b|bytes)[)\]]?$", re.IGNORECASE)
_SIZE = re.compile(r"[\d.,]+ ?([kmgtpe](i?b)?|b)", re.IGNORECASE)


@dataclass(frozen=True)
class SiteList:
    """The rows that are sites, and the column of each fact."""

    rows: list[Row]
    titles: list[Row]
    columns: Mapping[str, int]
    name: int = 0
    header: Row | None = None
    units: Mapping[str, str] = field(default_factory=dict)


def find_site_list(table: Table) -> SiteList | None:
    """None leaves the table to be read as an edge list."""
    for index, row in enumerate(table.rows[:MAX_TITLES]):
        if heads_links(row):
            return None
        if found := _under_header(row, table.rows[:index], table.rows[index + 1 :], table.spaced):
            return found
    if table.caption and (found := _under_header(table.caption, [], table.rows, table.spaced)):
        return found
    return _without_header(table)


def read_site_list(found: SiteList) -> Draft:
    draft, header = Draft(), found.header
    for title in found.titles:
        draft.note(f"Line {title.line}, {title}, was skipped as a title.")
    if not header:
        draft.note(f"The columns were read as site, {', '.join(found.columns)}.")
    for column, heading in enumerate(header.cells if header else ()):
        if heading and column not in (found.name, *found.columns.values()):
            draft.note(f"The column {shown(heading)} was not used.")
    width = len(header.cells) if header else 1 + len(found.columns)
    stored = found.columns.get("stored")
    decimal_comma = any("," in row.cell(stored) for row in found.rows)
    for row in found.rows:
        with located(f"line {row.line}"):
            _check_row(row, found.name, width)
            if decimal_comma and re.match(r"[1-9]\d{0,2}\.\d{3}(?!\d)", row.cell(stored)):
                raise InvalidError(
                    f"the amount {shown(row.cell(stored))} can be read two ways, since others "
                    "have a decimal comma: leave out the point, or make it a comma"
                )
            cells = {key: row.cell(column) for key, column in found.columns.items()}
            for key, unit in found.units.items():
                cells[key] += unit * cells[key][-1:].isdigit()
            draft.declare(row.cell(found.name), settings_in(cells))
    return draft


def _check_row(row: Row, name: int, width: int) -> None:
    if row.cell(name).casefold().rstrip(":") in ("total", "sum"):
        raise InvalidError(f"{row} looks like a total: start the line with #")
    if not row.cell(name) or len(row.cells) == 1:
        raise InvalidError(
            f"{row} is not a site with its figures: separate them as on the other lines, "
            "or start the line with #"
        )
    row.check_width(width)


def _under_header(row: Row, above: list[Row], below: list[Row], spaced: bool) -> SiteList | None:
    if spaced and below and len(row.cells) > max(len(other.cells) for other in below):
        return None
    plain = replace(row, cells=tuple(unicodedata.normalize("NFKC", cell) for cell in row.cells))
    headings = [" ".join(words(_UNIT.sub("", cell))) for cell in plain.cells]
    matches = [
        (key, column)
        for column, heading in enumerate(headings)
        for key, pattern in _HEADINGS.items()
        if pattern.fullmatch(heading)
    ]
    columns = dict(matches)
    others = [i for i, cell in enumerate(row.cells) if cell and i not in columns.values()]
    # A peer may be called `data`. Figures below the word make it a heading.
    figures = (other.cell(i)[:1].isdigit() for other in below[:3] for i in columns.values())
    if "disks" in columns and not below and not above:
        raise InvalidError(
            f"line {row.line}: no sites follow the header: add lines such as oslo,12"
        )
    if not any(figures):
        return None
    if not others:
        raise InvalidError(f"line {row.line}: no column names the sites: add one headed 'site'")
    if len(matches) > len(columns):
        raise InvalidError(f"line {row.line}: two columns of {row} say the same: keep one")
    named = (i for word in _NAMES for i in others if word in headings[i].split())
    unit = _UNIT.search(plain.cell(columns.get("stored")))
    sites = [other for other in below if other.cells != row.cells]  # Joined files repeat it.
    units = {"stored": unit[1]} if unit else {}
    return SiteList(sites, above, columns, next(named, others[0]), row, units)


def _without_header(table: Table) -> SiteList | None:
    """Names that never recur on the left, and figures on the right."""
    rows = [_without_equals(row) for row in table.rows]
    start = next((i for i, row in enumerate(rows) if row.cell(1)[:1].isdigit()), MAX_TITLES)
    titles, rows = rows[:start], rows[start:]
    if start >= MAX_TITLES or len(rows) < 2 or any(row.attributes for row in rows):
        return None
    names = {row.cell(0) for row in rows}
    if any(name.isdigit() for name in names) or 2 * len(names) <= len(rows):
        return None
    if any(row.cell(1) in names for row in rows) or any(names & {*t.cells} for t in titles):
        return None
    if 2 * sum(row.cell(1).isdigit() for row in rows) > len(rows):
        if not any(row.cell(2) for row in rows):
            return SiteList(rows, titles, {"disks": 1})
        if any(_SIZE.fullmatch("".join(row.cells[2:])) for row in rows):
            return SiteList(rows, titles, {"disks": 1, "stored": 2})
    if 2 * sum(bool(_SIZE.fullmatch(row.cell(1))) for row in rows) > len(rows):
        return SiteList(rows, titles, {"stored": 1})
    return None


def _without_equals(row: Row) -> Row:
    """`oslo=12`, as on the command line."""
    name, equals, value = " ".join(row.cells).partition("=")
    return replace(row, cells=(name.strip(), value.strip())) if equals else row
