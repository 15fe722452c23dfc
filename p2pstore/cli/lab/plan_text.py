"""A plan as tables and sentences."""

import shlex
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, cast

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from p2pstore.cli import output
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.lab.planning import report, usage, weakness
from p2pstore.lab.topology import Topology
from p2pstore.lab.topology.amounts import amount_text

if TYPE_CHECKING:
    from p2pstore.lab.planning.pools.suggest import PoolSuggestion
    from p2pstore.lab.planning.suggest import Suggestion

_MAX_ROWS = 50
_MAX_NAMES = 6
_MAX_REMEDIES = 8
_FEW_ROWS = 10
_COLORS = {"survives": "green", "loses data": "red"}
_WORDY = {"Peer", "Site loss", "Between", "And", "Matched", "Links to", "Disks"}

_Grid: TypeAlias = list[Sequence[str]]
"""The headings, and then the rows."""
_Parts: TypeAlias = Iterator[str | _Grid]


def print_plan(
    topology: Topology,
    suggestion: "Suggestion | PoolSuggestion | None",
    deployment: report.Deployment | None,
    saved: Path | None,
) -> None:
    cooperation = topology.cooperation
    parts = [
        *_peers(cooperation),
        *_helpers(cooperation, with_links=bool(suggestion)),
        *_cycles(cooperation),
    ]
    if deployment:
        parts += _pools(topology, cast("PoolSuggestion | None", suggestion), deployment)
    else:
        parts += (*_stored(topology), *_summary(cooperation), *report.notes(topology))
        parts += _suggested(cast("Suggestion", suggestion), saved) if suggestion else ()
    if saved:
        name = shlex.quote(str(saved))
        parts.append(f"Wrote {saved}. To try it: p2pstore local up DIR --topology {name}")
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    for part in parts:
        if isinstance(part, str):
            # A command that was broken into lines could not be pasted.
            whole = not console.is_terminal or part.startswith("  p2pstore ")
            console.print(_printable(part, console.encoding), soft_wrap=whole)
        else:
            console.print(_table(part, console.encoding))


def _printable(text: str, encoding: str) -> str:
    return output.printable(text).encode(encoding, "backslashreplace").decode(encoding)


def _table(grid: _Grid, encoding: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    for heading in grid[0]:
        wordy = heading in _WORDY or heading.startswith("Level")
        table.add_column(heading, justify="left" if wordy else "right", overflow="fold")
    for row in grid[1:]:
        table.add_row(
            *(
                Text(_printable(cell, encoding), _COLORS[cell] if heading == "Site loss" else "")
                for heading, cell in zip(grid[0], row, strict=True)
            )
        )
    return table


def _peers(cooperation: Cooperation) -> _Parts:
    """A row for each peer or, in a large network, for each set of peers with the same figures."""
    names = list(cooperation.peers)
    if grouped := len(names) > _MAX_ROWS:
        names.sort(key=lambda name: weakness.strength(cooperation, name))
    depth = max(len(cooperation.hierarchy(name)) for name in names)
    rows: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for name in names:
        own, hierarchy = cooperation.peers[name], cooperation.hierarchy(name)
        figures = own.k, own.r, own.delta, len(cooperation.neighbors[name]), *hierarchy
        verdict = "survives" if cooperation.survives_site_loss(name) else "loses data"
        blanks = ["-"] * (depth - len(hierarchy))
        rows["" if grouped else name, *map(str, figures), *blanks, verdict].append(name)
    headings = "Peer", "k", "r", "delta", "Neighbors", *(f"d{n}" for n in range(depth)), "Site loss"
    yield [headings, *[(_some(alike), *row[1:]) for row, alike in rows.items()][:_MAX_ROWS]]
    if len(rows) > _MAX_ROWS:
        yield f"These are the weakest {_MAX_ROWS} of {len(rows):,} rows. --json has every peer."
    yield ""


def _helpers(cooperation: Cooperation, with_links: bool) -> _Parts:
    top = cooperation.depth
    levels = range(1 if with_links and cooperation.links else 2, top + 1)
    if levels and len(cooperation.peers) <= _MAX_ROWS:
        grid: _Grid = [["Peer", *(f"Level {n} partners" if n > 1 else "Links to" for n in levels)]]
        for name in cooperation.peers:
            grid.append([name, *(", ".join(cooperation.helpers(name, n)) or "-" for n in levels)])
        yield from (grid, "")


def _cycles(cooperation: Cooperation) -> _Parts:
    if not (cycles := cooperation.cycles):
        return
    shown = cycles if len(cycles) <= _MAX_ROWS else cycles[:_FEW_ROWS]
    grid: _Grid = [["Cycle", "Between", "And", "gamma", "Matched"]]
    for number, cycle in enumerate(shown, 1):
        levels = report.cycle_levels(cooperation, cycle)
        sides = (", ".join(f"{name}:{levels[name]}" for name in side) for side in cycle.sides)
        matched = ", ".join(map("/".join, cycle.matching)) or "-"
        grid.append([str(number), *sides, str(cycle.gamma), matched])
    triangles = any(cycle.matching for cycle in shown)
    yield grid if triangles else [row[:-1] for row in grid]
    if len(shown) < len(cycles):
        yield f"These are the first {len(shown)} of {len(cycles):,} cycles. --json has them all."
    matched = " Matched peers of two triangles are not partners." * triangles
    yield f"After each name is its level.{matched}"
    yield ""


def _stored(topology: Topology) -> _Parts:
    if not (stored := topology.stored_bytes):
        return
    home = usage.at_home(topology.cooperation, stored)
    spread = usage.spread(topology.cooperation, stored)
    names = list(home.sites)
    if len(names) > _MAX_ROWS:
        names = sorted(names, key=lambda name: -home.sites[name].disk_bytes)[:_FEW_ROWS]
    grid: _Grid = [["Peer", "Stores", "On disks", "Fullest disk", "On disks if spread"]]
    for name in names:
        own = home.sites[name]
        sizes = own.disk_bytes, own.fullest_member_bytes, spread.sites[name].disk_bytes
        grid.append([name, *map(amount_text, (stored.get(name, 0), *sizes))])
    yield grid
    if len(names) < len(home.sites):
        yield f"These are the fullest {len(names)} sites. --json has them all."
    if home.stored_bytes:
        yield (
            f"These {amount_text(home.stored_bytes)} take {amount_text(home.disk_bytes)}: "
            f"{home.overhead:.2f} bytes per byte. In spread buckets they would take about "
            f"{amount_text(spread.disk_bytes)}: {spread.overhead:.2f}."
        )
    yield ""


def _pools(
    topology: Topology, suggestion: "PoolSuggestion | None", deployment: report.Deployment
) -> _Parts:
    from p2pstore.cli.lab import plan_pools

    seen = deployment.outlook
    yield from (plan_pools.table(topology, seen), "")
    yield from plan_pools.costs(topology, seen)
    yield from (
        plan_pools.choices(suggestion, seen) if suggestion else _exposed(topology.cooperation)
    )
    yield from (*report.notes(topology), "")
    yield from plan_pools.setup(deployment.commands, seen)


def _summary(cooperation: Cooperation) -> Iterator[str]:
    yield "A peer mends d0 lost members alone, and d1 with help when the other sites are intact."
    if cooperation.cycles:
        yield "Each further figure adds the help of that level's partners."
    alike = len({own.k for own in cooperation.peers.values()}) == 1
    filled = "Evenly filled" if alike else "Filled in proportion to each site's k"
    yield f"{filled}, the network stores {cooperation.overhead:.2f} bytes per byte of data."
    yield _weakest(cooperation)
    yield from _exposed(cooperation)


def _exposed(cooperation: Cooperation) -> Iterator[str]:
    exposed: dict[str, list[str]] = defaultdict(list)
    for name, remedy in weakness.remedies(cooperation).items():
        exposed[str(remedy)].append(name)
    if not exposed:
        yield "Every peer survives the loss of its whole site."
        return
    gammas = " and the gammas of its cycles" if cooperation.cycles else ""
    yield (
        f"Site loss is not survived by {sum(map(len, exposed.values())):,} of "
        f"{len(cooperation.peers):,} peers. To survive it, the deltas of a peer's neighbors"
        f"{gammas} must add up to its k:"
    )
    yield from [f"  {_some(names)}: {text}." for text, names in exposed.items()][:_MAX_REMEDIES]
    if len(exposed) > _MAX_REMEDIES:
        yield "  --json has the remedies for the others."


def _weakest(cooperation: Cooperation) -> str:
    names = weakness.weakest(cooperation)
    survives, figure, d0 = weakness.strength(cooperation, names[0])
    who = "all peers alike" if len(names) == len(cooperation.peers) > 1 else _some(names)
    if survives:
        margin = output.counted(figure, "cross parity block") if figure else "no help"
        return f"Weakest: {who}, with a d0 of {d0} and {margin} to spare after site loss."
    return f"Weakest: {who}, with a d0 of {d0}. Losing {figure + 1} members can lose data."


def _suggested(suggestion: "Suggestion", saved: Path | None) -> Iterator[str]:
    cooperation = suggestion.topology.cooperation
    yield ""
    yield f"This meets the goal: {suggestion.goal}."
    capped = suggestion.max_links < len(cooperation.peers) - 1
    within = f" with at most {output.counted(suggestion.max_links, 'link')} at a site" * capped
    if suggestion.is_lowest:
        yield f"No single-level code{within} meets it at a lower overhead."
    else:
        bound = int(suggestion.overhead_bound * 10_000) / 10_000
        yield (
            f"Its overhead of {cooperation.overhead:.4f} is the lowest that was found. "
            f"No single-level code{within} can be below {bound:.4f}."
        )
    if not cooperation.links:
        yield "It needs no links."
    else:
        yield f"Links: {len(cooperation.links):,}, and none can be dropped."
        if (groups := suggestion.groups) > 1:
            yield f"The sites form {groups:,} groups with no link between them."
    name, own = min(cooperation.peers.items(), key=lambda peer: peer[1].k / peer[1].n)
    if 2 * own.k * cooperation.overhead < own.n:
        yield f"{name} holds data on only {own.k} of its {own.n} disks. --min-k evens that out."
    if not saved:
        yield "--output FILE.toml writes it for `plan` and `local up`."


def _some(names: list[str]) -> str:
    rest = len(names) - _MAX_NAMES
    return ", ".join(names[:_MAX_NAMES]) + (f" and {rest:,} more" if rest > 0 else "")
