"""The part of a plan that is about pools, as a table, sentences and commands."""

import shlex
from collections.abc import Iterator, Mapping, Sequence

from p2pstore.cli import output
from p2pstore.lab.planning.pools import commands
from p2pstore.lab.planning.pools.outlook import Outlook, SiteOutlook, outlook
from p2pstore.lab.planning.pools.suggest import PoolSuggestion
from p2pstore.lab.topology import Topology
from p2pstore.lab.topology.amounts import amount_text, sizes_text

_WHERE = {"home": "at home", "spread": "spread"}


def table(topology: Topology, seen: Outlook) -> list[Sequence[str]]:
    """The headings and a row for each site, without the columns of which nothing is known."""

    def row(name: str, site: SiteOutlook) -> list[str]:
        own, helped = topology.sized.get(name), site.survives_disks_with_help
        amounts = (site.stored_bytes, site.disk_bytes) if seen.stored_bytes else (None, None)
        return [
            name,
            sizes_text(own.sizes) if own else str(site.disks),
            *("-" if x is None else amount_text(x) for x in (*amounts, site.room_bytes)),
            "-" if site.capacity_bytes is None else amount_text(site.capacity_bytes),
            output.counted(site.survives_disks_alone, "disk"),
            "all" if helped == site.disks else output.counted(helped, "disk"),
        ]

    headings = "Peer", "Disks", "Stores", "On disks", "Room", "Can store", "Survives alone"
    rows = [row(name, site) for name, site in seen.sites.items()]
    shown = [column for column in range(len(rows[0])) if any(r[column] != "-" for r in rows)]
    return [[cells[column] for column in shown] for cells in ([*headings, "With help"], *rows)]


def costs(topology: Topology, seen: Outlook) -> Iterator[str]:
    if not (total := seen.stored_bytes):
        yield "--stored shows what the data would take, and how much fits."
        return
    yield (
        f"With buckets {_WHERE[seen.placement]}, these {amount_text(total)} take "
        f"{amount_text(seen.disk_bytes)}: {seen.overhead:.2f} bytes per byte, or "
        f"{seen.overhead_with_files:.2f} with the files' headers and last blocks."
    )
    yield (
        f"Replication would take {amount_text(2 * total)} for two copies, which survive one site "
        f"and nothing more, or {amount_text(3 * total)} for three."
    )
    if seen.capacity_bytes is None:
        yield "Give every disk's size, as in oslo=2x4TB+1TB, to see how much fits."
    else:
        yield (
            f"{'' if seen.fits else 'The data does not fit. '}Usable capacity: "
            f"{amount_text(seen.capacity_bytes)} in these proportions. "
            f"Then {seen.limited_by} is full."
        )
    if seen.placement == "spread":
        unspread = outlook(topology, "home")
        yield (
            "Spread buckets are read over the network. A bucket is at home unless it is made "
            f"otherwise, and at home these codes would cost {unspread.overhead:.2f}"
            f"{' and not fit' if unspread.fits is False else ''}."
        )


def choices(suggestion: PoolSuggestion, seen: Outlook) -> Iterator[str]:
    yield f"This meets the goal: {suggestion.promise}."
    several = {name: site for name, site in seen.sites.items() if site.disks > 1}
    sturdy = [name for name, site in several.items() if site.survives_disks_alone]
    if sturdy and not suggestion.goal.alone:
        yield f"It is cheap to survive a disk alone at {', '.join(sturdy)}, so the plan does."
    if bare := [name for name in several if name not in sturdy]:
        yield (
            f"A lost disk at {', '.join(bare)} is mended with the neighbors' help. Parity to do "
            "that alone would cost too much, or not fit."
        )
    if suggestion.other:
        other = outlook(suggestion.other, "home" if seen.placement == "spread" else "spread")
        reads = "keeps reads local" if other.placement == "home" else "reads over the network"
        holds = f" and holds {amount_text(other.capacity_bytes)}" if other.capacity_bytes else ""
        yield (
            f"--placement {other.placement} {reads}. Its plan costs {other.overhead:.2f} bytes per "
            f"byte{holds}."
        )


def setup(planned: Mapping[str, Sequence[str]], seen: Outlook) -> Iterator[str]:
    yield (
        "Run these in order, each at its site and followed by `p2pstore serve`. "
        f"{commands.TOKEN} is what `p2pstore invite` prints at {next(iter(planned))}."
    )
    yield from (f"  {shlex.join(['p2pstore', *arguments])}" for arguments in planned.values())
    if seen.placement == "spread":
        yield "Then make every bucket like this:"
        yield f"  {shlex.join(['p2pstore', *commands.SPREAD_BUCKET])}"
    if not all("--listen" in arguments for arguments in planned.values()):
        yield "A site listens on loopback only, unless --addresses says where the others dial it."
