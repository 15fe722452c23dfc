"""One look at the peer, from which the page, the metrics and the health check are all made."""

import sqlite3
from dataclasses import dataclass

import trio

from p2pstore.code import pooling
from p2pstore.daemon.peer import Peer
from p2pstore.errors import P2PStoreError
from p2pstore.http.inside import Inside
from p2pstore.wire.messages.control import Condition, GetStatus, PeerStatus, Status
from p2pstore.wire.messages.mesh import PeerRecord

MAX_DRAWN = 256
FRESH_SECONDS = 1.5
_ASKED_PER_SECOND = 10
_STATUS_SECONDS = 20.0


@dataclass(frozen=True)
class Snapshot:
    """`nearest` starts with this peer. `mended` counts the shards that it has rebuilt."""

    status: Status
    nearest: tuple[tuple[PeerRecord, PeerStatus], ...]
    mended: int

    @property
    def conditions(self) -> tuple[Condition, ...]:
        return self.nearest[0][1].members

    @property
    def configured(self) -> tuple[int, int]:
        """The margins alone and with help when nothing is wrong: in members, or a pool's disks."""
        status, disks = self.status, len(self.status.members)
        n, (alone, *_, helped) = status.k + status.r, status.hierarchy
        if not (status.pool and disks):
            return alone, helped
        # `tolerance` falls while a disk is missing, so it is raised to what the layout aims at.
        aims = (
            disks if slots >= n else pooling.tolerance(n, slots, disks) for slots in (alone, helped)
        )
        return max(next(aims), status.tolerance[0]), max(next(aims), status.tolerance[-1])


@dataclass(frozen=True)
class Failure:
    reason: str


async def take(peer: Peer) -> Snapshot | Failure:
    with trio.move_on_after(_STATUS_SECONDS):
        try:
            status = await Inside(peer.switchboard.from_owner).call(GetStatus())
        except (P2PStoreError, OSError, sqlite3.Error) as error:
            return Failure(str(error))
        return Snapshot(status, _nearest(peer, status), peer.cluster.upkeep.mended)
    return Failure(f"the peer could not tell its status within {_STATUS_SECONDS:g} seconds")


def fresh_seconds(taken: Snapshot | Failure) -> float:
    """A status asks every neighbor and partner, so a peer with many takes one less often."""
    if isinstance(taken, Failure):
        return FRESH_SECONDS
    asked = len(taken.status.neighbors) + len(taken.status.partners)
    return max(FRESH_SECONDS, asked / _ASKED_PER_SECOND)


def _nearest(peer: Peer, status: Status) -> tuple[tuple[PeerRecord, PeerStatus], ...]:
    """Breadth first from this peer, and then the peers that no chain of links leads to."""
    directory = peer.mesh.directory
    records = {record.id: record for record in directory.records}
    order, seen = [directory.me], {directory.me}
    for known in order:
        if len(order) >= MAX_DRAWN:
            break
        found = [other for other in directory.linked(known) if other not in seen]
        order += found
        seen.update(found)
    order += (other for other in records if other not in seen)
    # Two peers can have one name, and a status has no ids.
    told = {(other.name, other.address): other for other in status.peers}
    drawn = [records[other] for other in order if other in records][:MAX_DRAWN]
    return tuple((record, told[record.name, record.address]) for record in drawn)
