"""The bytes on each site's disks, for the amounts that the sites store.

Rows fill from the lowest, so a cluster's pieces take the first stored / k bytes of each data
member: its height. Its parity members reach the greatest height of itself and those that it folds.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from p2pstore.code.layout.cooperation import MAX_SPREAD_HOSTS, Cooperation


@dataclass(frozen=True)
class SiteUsage:
    disk_bytes: int
    fullest_member_bytes: int


@dataclass(frozen=True)
class Usage:
    stored_bytes: int
    sites: Mapping[str, SiteUsage]

    @property
    def disk_bytes(self) -> int:
        return sum(site.disk_bytes for site in self.sites.values())

    @property
    def overhead(self) -> float | None:
        return self.disk_bytes / self.stored_bytes if self.stored_bytes else None


def at_home(cooperation: Cooperation, stored_bytes: Mapping[str, int]) -> Usage:
    heights = {name: stored_bytes.get(name, 0) / own.k for name, own in cooperation.peers.items()}
    return _usage(cooperation, heights, sum(stored_bytes.values()))


def spread(cooperation: Cooperation, stored_bytes: Mapping[str, int]) -> Usage:
    """With every bucket cut into equally wide pieces for its own cluster and its neighbors.

    This takes the pieces of different writers to line up in rows, which they need not do.
    """
    heights = dict.fromkeys(cooperation.peers, 0.0)
    for name, size_bytes in stored_bytes.items():
        hosts = name, *cooperation.neighbors[name][:MAX_SPREAD_HOSTS]
        width = size_bytes / sum(cooperation.peers[host].k for host in hosts)
        for host in hosts:
            heights[host] += width
    return _usage(cooperation, heights, sum(stored_bytes.values()))


def _usage(cooperation: Cooperation, heights: Mapping[str, float], stored_bytes: int) -> Usage:
    sites = {}
    for name, own in cooperation.peers.items():
        partners = (p for cycle in cooperation.cycles_of[name] for p in cycle.partners(name))
        folded = (*partners, *(cooperation.neighbors[name] if own.delta else ()))
        parity = max(heights[other] for other in (name, *folded))
        sites[name] = SiteUsage(round(own.k * heights[name] + own.r * parity), round(parity))
    return Usage(stored_bytes, sites)
