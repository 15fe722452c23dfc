"""Site lists: a name on each line, with its disks or what it stores, and no links.

`oslo,12` is also a link from oslo to a peer named 12, so these must be told from edge lists.
"""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from p2pstore.errors import InvalidError
from p2pstore.lab.topology.amounts import Disks, disks
from p2pstore.lab.topology.draft import Draft
from p2pstore.lab.topology.facts import Setting, settings_in
from p2pstore.lab.topology.formats.header import heads_links
from p2pstore.lab.topology.formats.table import MAX_TITLES, Row, Table
from p2pstore.lab.topology.values import located, shown, words

_NAMES = ("site", "sites", "peer", "name", "node", "host", "location", "city", "id")
_HEADINGS = {
    "disks": re.compile(r"((number|no|num|n) (of )?)?(disk|drive|member)(s|s? count)"),
    "sizes": re.compile(r"(disk|drive)s? sizes?|sizes? (per|of|of each) (disk|drive)s?"),
    "stored": re.compile(r"(data |amount )?(stored|stores|used)( data)?|data"),
}
_UNIT = re.compile(r"(?:[\s_(\[]+in)?[\s_(\[]+([kmgtpe]i?b|bytes)[)\]]?$", re.IGNORECASE)
_SIZE = re.compile(r"[\d.,]+ ?([kmgtpe](i?b)?|b)", re.IGNORECASE)
_SEVERAL_SIZES = re.compile(r"\d.*[x×*+] ?" + _SIZE.pattern, re.IGNORECASE)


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
            draft.declare(row.cell(found.name), _facts(cells, found.units))
    return draft


def _facts(cells: Mapping[str, str], units: Mapping[str, str]) -> dict[str, Setting]:
    """`units` are those of the headings. One size beside a count is that of each disk."""
    stored = cells.get("stored", "")
    facts = settings_in({"stored": stored + units.get("stored", "") * stored[-1:].isdigit()})
    with located("disks"):
        stated = {
            key: disks(cells[key], units.get(key, ""))
            for key in ("disks", "sizes")
            if cells.get(key)
        }
    counted, sized = stated.get("disks"), stated.get("sizes")
    if sized and not sized.sizes:
        raise InvalidError(f"the size {shown(cells['sizes'])} has no unit: add one, such as TB")
    if counted and sized:
        if counted.sizes or sized.count not in (1, counted.count):
            raise InvalidError(
                f"the disks {shown(cells['disks'])} do not go with the sizes "
                f"{shown(cells['sizes'])}: give a count, and one size for all or one for each"
            )
        sized = Disks(counted.count, sized.sizes * (counted.count // sized.count))
    return facts | {"disks": own} if (own := sized or counted) else facts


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
    sites = [other for other in below if other.cells != row.cells]  # Joined files repeat it.
    units = {key: unit[1] for key, i in columns.items() if (unit := _UNIT.search(plain.cell(i)))}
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
    listed = any(_SEVERAL_SIZES.fullmatch(row.cell(1)) for row in rows)
    # Of two amounts, the first can only be a site's one disk.
    paired = all(_SIZE.fullmatch(row.cell(1)) and _SIZE.fullmatch(row.cell(2)) for row in rows)
    if listed or paired or 2 * sum(row.cell(1).isdigit() for row in rows) > len(rows):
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
