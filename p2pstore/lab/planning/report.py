"""A plan as JSON values."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, NamedTuple

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.layout.cycles import Cycle
from p2pstore.lab.planning import usage, weakness
from p2pstore.lab.topology import Topology

if TYPE_CHECKING:
    from p2pstore.lab.planning.pools.outlook import Outlook
    from p2pstore.lab.planning.pools.suggest import PoolSuggestion
    from p2pstore.lab.planning.suggest import Suggestion


class Deployment(NamedTuple):
    """What a plan also says where every peer is a pool. `commands` are by site, in order."""

    outlook: "Outlook"
    commands: Mapping[str, Sequence[str]]


def report(
    topology: Topology,
    suggestion: "Suggestion | PoolSuggestion | None" = None,
    deployment: Deployment | None = None,
) -> dict[str, object]:
    cooperation = topology.cooperation
    remedies = weakness.remedies(cooperation)
    whole: dict[str, object] = {
        "overhead": cooperation.overhead,
        "peers": {name: _peer(topology, name) for name in cooperation.peers},
        "cycles": [
            {
                "between": cycle.sides,
                "levels": cycle_levels(cooperation, cycle),
                "gamma": cycle.gamma,
                "matching": cycle.matching,
            }
            for cycle in cooperation.cycles
        ],
        "weakest": weakness.weakest(cooperation),
        "remedies": {name: str(remedy) for name, remedy in remedies.items()},
        "notes": notes(topology),
    }
    if stored := topology.stored_bytes:
        whole["stored"] = {
            "bytes": {name: stored.get(name, 0) for name in cooperation.peers},
            "home": _usage(usage.at_home(cooperation, stored)),
            "spread": _usage(usage.spread(cooperation, stored)),
        }
    if suggestion:
        whole["suggestion"] = {
            "goal": suggestion.promise,
            "links": cooperation.links,
            "max_links": suggestion.max_links,
            "overhead_bound": suggestion.overhead_bound,
            "is_lowest": suggestion.is_lowest,
        }
    if deployment:
        whole["pools"] = _pools(deployment)
    return whole


def _pools(deployment: Deployment) -> dict[str, object]:
    from p2pstore.lab.planning.pools.commands import SPREAD_BUCKET

    seen = deployment.outlook
    return asdict(seen) | {
        "fits": seen.fits,
        "replication_bytes": {str(copies): copies * seen.stored_bytes for copies in (2, 3)},
        "commands": [{"site": name, "arguments": x} for name, x in deployment.commands.items()],
        "bucket_command": SPREAD_BUCKET if seen.placement == "spread" else None,
    }


def notes(topology: Topology) -> list[str]:
    peers = topology.cooperation.peers
    found = list(topology.notes)
    members = {name: n for name, n in topology.disks.items() if name not in topology.pools}
    if topology.cooperation.cycles and len(topology.pools) == len(peers):
        found.append("The commands make no cycles: `levels --topology FILE` adds them afterwards.")
    if unlike := [name for name, disks in members.items() if disks != peers[name].n]:
        name = unlike[0]
        found.append(
            f"k + r is not the number of disks at {len(unlike):,} of the peers: {name} has "
            f"{topology.disks[name]} disks, and k + r = {peers[name].n}. "
            "Only --suggest uses `disks`, unless the peer has `pool = true`."
        )
    unstated = [name for name in peers if name not in topology.stored_bytes]
    if unstated and topology.stored_bytes:
        found.append(
            f"No amount is given for {len(unstated):,} of the peers, such as {unstated[0]}: "
            "they count as 0."
        )
    return found


def cycle_levels(cooperation: Cooperation, cycle: Cycle) -> dict[str, int]:
    """Each peer's level as a place in its hierarchy, whatever numbers a file skipped."""
    return {name: cooperation.matrix_row(name)[cycle.partners(name)[0]] for name in cycle.peers}


def _peer(topology: Topology, name: str) -> dict[str, object]:
    cooperation = topology.cooperation
    own = cooperation.peers[name]
    return {
        "hierarchy": cooperation.hierarchy(name),
        "survives_site_loss": cooperation.survives_site_loss(name),
        "k": own.k,
        "r": own.r,
        "delta": own.delta,
        "neighbors": cooperation.neighbors[name],
        "partners": {other: at for other, at in cooperation.matrix_row(name).items() if at > 1},
        "latency_ms": {
            other: topology.latency_ms[pair]
            for other in cooperation.neighbors[name]
            if (pair := frozenset((name, other))) in topology.latency_ms
        },
    }


def _usage(used: usage.Usage) -> dict[str, object]:
    return {
        "overhead": used.overhead,
        "disk_bytes": used.disk_bytes,
        "peers": {name: vars(site) for name, site in used.sites.items()},
    }
