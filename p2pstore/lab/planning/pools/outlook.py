"""What a network of pools costs, holds and survives, for the amounts that its sites store."""

from collections.abc import Mapping
from dataclasses import dataclass

from p2pstore.code import pooling
from p2pstore.code.layout.cooperation import MAX_SPREAD_HOSTS
from p2pstore.lab.planning import usage
from p2pstore.lab.planning.pools import space
from p2pstore.lab.topology import Topology
from p2pstore.wire.messages.objects import Placement


@dataclass(frozen=True)
class SiteOutlook:
    """A figure is None where it needs the disks' sizes, or amounts, and they were not given.

    `disk_bytes` includes the files' own overhead. `room_bytes` is how far that can grow, and
    `capacity_bytes` what the site stores when the first site of the network is full.
    """

    disks: int
    survives_disks_alone: int
    survives_disks_with_help: int
    stored_bytes: int
    disk_bytes: int
    room_bytes: int | None
    capacity_bytes: int | None


@dataclass(frozen=True)
class Outlook:
    """`overhead` counts the shards' contents, and `overhead_with_files` their files too."""

    placement: Placement
    sites: Mapping[str, SiteOutlook]
    stored_bytes: int
    disk_bytes: int
    overhead: float | None
    overhead_with_files: float | None
    capacity_bytes: int | None
    limited_by: str | None

    @property
    def fits(self) -> bool | None:
        return None if self.capacity_bytes is None else self.capacity_bytes >= self.stored_bytes


def outlook(topology: Topology, placement: Placement) -> Outlook:
    """Every peer must be a pool. Capacity is for all sites growing in proportion."""
    assert topology.pools.keys() == topology.cooperation.peers.keys()
    cooperation, stored = topology.cooperation, topology.stored_bytes
    used = (usage.spread if placement == "spread" else usage.at_home)(cooperation, stored)
    factor = _spread_file_factor(topology) if placement == "spread" else space.file_factor()
    on_disk = {name: round(factor * site.disk_bytes) for name, site in used.sites.items()}
    rooms = {
        name: int(space.room(own.sizes, cooperation.peers[name].n, cooperation.hierarchy(name)[0]))
        for name, own in topology.sized.items()
    }
    known = len(rooms) == len(on_disk)
    growths = {name: rooms[name] / size for name, size in on_disk.items() if size and known}
    limit = min(growths, key=growths.__getitem__, default=None)

    def grown(size: int) -> int | None:
        return None if limit is None else int(size * growths[limit])

    sites = {
        name: SiteOutlook(
            topology.pools[name],
            *_survived(topology, name),
            stored.get(name, 0),
            on_disk[name],
            rooms.get(name),
            grown(stored.get(name, 0)),
        )
        for name in cooperation.peers
    }
    return Outlook(
        placement,
        sites,
        used.stored_bytes,
        sum(on_disk.values()),
        used.overhead,
        used.overhead and used.overhead * factor,
        grown(used.stored_bytes),
        limit,
    )


def _survived(topology: Topology, name: str) -> tuple[int, int]:
    """How many of its disks, whichever they are, a pool survives alone and with help."""
    n, disks = topology.cooperation.peers[name].n, topology.pools[name]
    d0, *_, top = topology.cooperation.hierarchy(name)
    helped = disks if top >= n else top // pooling.most_slots(n, d0, disks)
    return pooling.tolerance(n, d0, disks), helped


def _spread_file_factor(topology: Topology) -> float:
    peers, neighbors = topology.cooperation.peers, topology.cooperation.neighbors

    def hosts(name: str) -> int:
        return sum(peers[host].k for host in (name, *neighbors[name][:MAX_SPREAD_HOSTS]))

    amounts = topology.stored_bytes.items()
    return space.spread_file_factor([(size, peers[name].k, hosts(name)) for name, size in amounts])
