"""Tell the titles and the header of an edge list from its first link.

`node1,node2` is a header in one file and a link in the next. The evidence is the rest of the
file: a peer tends to appear again, or to be named like the others. Without evidence, we stop.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from p2pstore.errors import InvalidError
from p2pstore.lab.topology.formats.table import MAX_TITLES, Row, Table, fits_spaces
from p2pstore.lab.topology.values import is_quantity, latency_heading, latency_scale, located, words

_SOURCES = {"source", "src", "from", "origin", "start", "von", "quelle", "origen", "origine"}
_TARGETS = {
    *("target", "tgt", "dst", "dest", "destination", "to", "end", "sink"),
    *("neighbor", "neighbour", "nach", "ziel", "destino", "cible"),
}
_NOUNS = {"node", "peer", "site", "host", "vertex", "endpoint", "city", "name", "id", "column"}
_MARKERS = {"1", "2", "a", "b", "u", "v", "i", "j", "x", "y", "first", "second", "left", "right"}
_MEASURES = {"weight", "cost", "distance", "length", "bandwidth", "capacity"}
_TITLE_WORDS = {
    *("network", "topology", "graph", "links", "edges", "edgelist", "list", "map", "table"),
    *("connections", "peers", "sites", "nodes", "report", "export", "exported", "title"),
}


@dataclass(frozen=True)
class Layout:
    """The rows that are links, and which column holds what."""

    links: list[Row]
    titles: list[Row]
    header: Row | None = None
    ends: tuple[int, int] = (0, 1)
    latency: int | None = 2
    ms_per_unit: float = 1.0
    inferred: bool = False
    """The header's words could also have been the names of peers."""


def find_layout(table: Table) -> Layout:
    rows = table.rows
    for index, row in enumerate(rows[:MAX_TITLES]):
        if layout := _under_header(row, rows[:index], rows[index + 1 :], table.spaced):
            return layout
    if layout := _under_caption(table):
        return layout
    start = 0
    while start < min(len(rows) - 1, MAX_TITLES):
        if not _is_title(rows[start], rows[start + 1 :], table.spaced):
            break
        start += 1
    return Layout(rows[start:], rows[:start])


def heads_links(row: Row) -> bool:
    """Whether `row` names the two ends of a link. `site,city` could head a list of sites."""
    paired = _paired_ends(row)
    marked = paired and all(_MARKERS.intersection(words(row.cells[end])) for end in paired)
    roles = set(_roles(row))
    return bool(marked or (roles & _TARGETS and roles & {*_SOURCES, "neighbor", "neighbour"}))


def _roles(row: Row) -> list[str]:
    return [" ".join(word for word in words(cell) if word not in _NOUNS) for cell in row.cells]


def _unclear(row: Row, other_reading: str) -> InvalidError:
    return InvalidError(
        f"line {row.line}: {row} could be a link or {other_reading}: if it is a link, put the "
        "header 'source,target' (and 'latency') above it with the file's separator; "
        "if not, start the line with #"
    )


def _peers(rows: list[Row], ends: tuple[int, int] = (0, 1)) -> set[str]:
    return {row.cell(end) for row in rows for end in ends} - {""}


def _family(name: str) -> str:
    """What `p1` shares with `p12`, `a` with `b`, and `site-a` with `site-c`."""
    numbered = re.sub(r"\d+", "0", name)
    return re.sub(r"(?<![^\W_])[^\W\d_]$", lambda end: "A" if end[0].isupper() else "a", numbered)


def _kin(names: Sequence[str], peers: set[str]) -> list[bool]:
    """For each name, whether some peer is named like it."""
    families = {_family(peer) for peer in peers}
    return [_family(name) in families for name in names]


def _named_ends(row: Row) -> tuple[int, int] | None:
    """The columns of `source` and `target`, or of `peer` and `neighbor`."""
    roles = _roles(row)
    sources = [i for i, role in enumerate(roles) if role in _SOURCES]
    targets = [i for i, role in enumerate(roles) if role in _TARGETS]
    if targets and not sources and roles[targets[0]].startswith("neighb"):
        sources = [i for i, role in enumerate(roles) if not role and row.cells[i]]
    if sources and targets and len(sources) + len(targets) > 2:
        raise InvalidError(
            f"line {row.line}: more than two columns of {row} could hold the peers: "
            "keep one source and one target"
        )
    return (sources[0], targets[0]) if sources and targets else None


def _paired_ends(row: Row) -> tuple[int, int] | None:
    """The columns of `node1` and `node2`, or of `u` and `v`: words that could also be peers."""
    found = [
        i
        for i, cell in enumerate(row.cells)
        if (parts := set(words(cell))) - {"id", "name"}
        and parts <= _NOUNS | _MARKERS
        and not cell.isdigit()
    ]
    return (found[0], found[1]) if len(found) == 2 else None


def _announced(row: Row, spaced: bool) -> Layout | None:
    """The columns that `row` would announce, going by its words alone."""
    if len(row.cells) < 2 or row.attributes or any(map(is_quantity, row.cells)):
        return None
    with located(f"line {row.line}"):
        found = latency_heading(row.cells) if len(row.cells) > 2 else None
    latency = row.cells.index(found[0]) if found else None
    ends = _named_ends(row) or _paired_ends(row)
    others = [i for i, cell in enumerate(row.cells) if cell and i != latency]
    if not ends and found and len(others) == 2 and (latency == 2 or not spaced):
        ends = others[0], others[1]
    if not ends:
        return None
    if len(row.cells) == 2:
        latency = 2
    return Layout([], [], row, ends, latency, found[1] if found else 1.0)


def _is_measure(cell: str) -> bool:
    return latency_scale(cell) is not None or not _MEASURES.isdisjoint(words(cell))


def _under_header(row: Row, above: list[Row], below: list[Row], spaced: bool) -> Layout | None:
    """The layout under `row`, or None if it is not the header."""
    if spaced and below and len(row.cells) > max(3, *(len(other.cells) for other in below)):
        return None  # A sentence, such as "Links from site to site".
    layout = _announced(row, spaced)
    if not layout:
        return None
    named = _named_ends(row) is not None
    if not named and below and _named_ends(below[0]) and _announced(below[0], spaced):
        return None  # A title, above the real header.
    certain = len(row.cells) > 2 and (named or any(map(_is_measure, row.cells)))
    # Joined files repeat their header.
    links = [other for other in below if other.cells != row.cells or not (named or certain)]
    names, peers = [row.cells[end] for end in layout.ends], _peers(links, layout.ends)
    if not certain and named and not peers.isdisjoint(names):
        if above:
            return None
        raise _unclear(row, "a header")
    if not certain and not named:
        nouns = all(_NOUNS.intersection(words(name)) for name in names)
        follows_link = any(_may_be_link(earlier, peers, spaced) for earlier in above)
        if not nouns or not links or follows_link or any(_kin(names, peers)):
            return None
    for title in above:
        if _may_be_link(title, peers, spaced):
            raise InvalidError(
                f"line {title.line}: {title} looks like a link, but the header is on line "
                f"{row.line}: move it below the header, or start the line with #"
            )
    return replace(layout, links=links, titles=above, inferred=not (named or certain))


def _under_caption(table: Table) -> Layout | None:
    """Honour a comment such as `# latency source target`, but no sentence with those words."""
    caption, rows = table.caption, table.rows
    if not caption or not rows or len(caption.cells) != len(rows[0].cells):
        return None
    layout = _announced(caption, table.spaced)
    if not layout or not (_named_ends(caption) or _paired_ends(caption)):
        return None
    others = [cell for i, cell in enumerate(caption.cells) if cell and i not in layout.ends]
    return replace(layout, links=rows) if all(map(_is_measure, others)) else None


def _has_title_word(cells: Sequence[str], peers: set[str]) -> bool:
    return any(cell.casefold().strip(":,") in _TITLE_WORDS for cell in set(cells) - peers)


def _may_be_link(row: Row, peers: set[str], spaced: bool) -> bool:
    ends = row.cell(0), row.cell(1)
    if not all(ends) or (row.cell(2) and not is_quantity(row.cell(2))):
        return False
    if spaced and _has_title_word(ends, peers):
        return False
    return not peers.isdisjoint(ends) or all(_kin(ends, peers))


def _is_broken_link(cell: str, peers: set[str]) -> bool:
    """A link with the wrong separator, or with one peer missing, fills one cell as a title does."""
    parts = re.split(r"\s*[,;|\t]\s*", cell)
    if len(parts) == 1 and fits_spaces(cell) and cell not in peers:
        parts = cell.split()
    if _has_title_word(parts, peers):
        return False
    return not peers.isdisjoint(parts[:2]) or all(_kin(parts[:2], peers))


def _is_title(row: Row, below: list[Row], spaced: bool) -> bool:
    """For a file without a header. False leaves the row to be read, or refused, as a link."""
    peers = _peers(below)
    cells = [cell for cell in row.cells if cell]
    if len(cells) == 1:
        return not _is_broken_link(cells[0], peers)
    if spaced and len(below) > 2 and row.cells == (str(len(peers)), str(len(below))):
        raise _unclear(row, "the numbers of peers and links")
    ends, timed = cells[:2], is_quantity(row.cell(2))
    titled, familiar = _has_title_word(cells, peers), all(_kin(ends, peers))
    if row.attributes:
        return False
    if not peers.isdisjoint(ends):
        alone_untimed = not timed and all(other.cell(2) for other in below)
        if spaced and not familiar and (titled or alone_untimed):
            raise _unclear(row, "a title")
        return False
    if familiar and (timed or "".join(ends).casefold() not in ("uv", "ij", "xy")):
        return False
    if timed and not spaced and below[0].cell(2):
        return False
    if spaced and (titled or (len(cells) > 4 and not any(map(is_quantity, cells[2:])))):
        return True
    raise _unclear(row, "a header or title")
