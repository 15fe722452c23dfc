"""This cluster's own health, as it tells other peers and its own doctor."""

from collections.abc import Iterator

import trio

from p2pstore.cluster.folding.readiness import Gauge
from p2pstore.cluster.folding.retirer import Retirer
from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.repair.healer import Healer
from p2pstore.cluster.rows.fence import Fence
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.scanner import Scan, Scanner
from p2pstore.cluster.rows.tables.lost import MAX_SPANS
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.disks.roster import Roster
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model.spans import coarsen
from p2pstore.runtime import tasks
from p2pstore.wire.messages.cluster import Health

_LOOK_SECONDS = 1.0
_POLL_SECONDS = 0.05


class Vitals:
    """Collects the state of this cluster's members, repairs and parity."""

    def __init__(
        self,
        directory: Directory,
        roster: Roster,
        index: RowIndex,
        fence: Fence,
        scanner: Scanner,
        gauge: Gauge,
        healer: Healer,
        senders: Senders,
        retirer: Retirer,
    ) -> None:
        self._directory = directory
        self._roster = roster
        self._index = index
        self._fence = fence
        self._scanner = scanner
        self._gauge = gauge
        self._healer = healer
        self._senders = senders
        self._retirer = retirer

    @property
    def is_scanned(self) -> bool:
        """Whether the index has been compared with every member that is there."""
        return self._scanner.state is Scan.DONE

    def in_disks(self, slots: int) -> int:
        """Return how many disks, whichever they are, can be lost within a margin of `slots`."""
        return self._roster.in_disks(slots)

    async def health(self, *, audit: bool = False) -> Health:
        """Return this cluster's health, after a look at its members.

        With `audit`, first make a pass at each neighbor too. Each look is cut off after a second,
        so that a hung disk or peer cannot hold up the answer. It reads an entry for each row and
        own piece, to add up their sizes.
        """
        with trio.move_on_after(_LOOK_SECONDS):
            await self._roster.refresh()
            while self._scanner.state is Scan.DUE:
                self._scanner.worker.wake()
                await trio.sleep(_POLL_SECONDS)
        senders, usage = [*self._senders], self._index.usage()
        with trio.move_on_after(_LOOK_SECONDS):
            await tasks.gather(lambda s: s.worker.complete_pass(), senders if audit else ())
        hollow = ((row, row + 1) for row in self._index.hollow)
        margin = self._gauge.margin()
        return Health(
            margin,
            usage.piece_bytes,
            usage.shard_bytes,
            self._fence.ticket.token,
            self._roster.conditions(),
            self._healer.owed,
            tuple(sender.token for sender in senders if sender.token and not sender.strays),
            tuple(coarsen([*self._index.lost.spans(), *hollow], MAX_SPANS)),
            self._hindrance(),
            disk_margin=self.in_disks(margin) if isinstance(self._roster, DiskPool) else None,
        )

    def problems(self) -> Iterator[str]:
        """Yield what is wrong at this cluster itself. It reads an entry for each damaged row."""
        yield from self._roster.problems()
        if repairs := self._healer.owed:
            yield f"rows that wait for repair: {repairs}"
        if strays := len(self._senders.strays):
            yield f"neighbors hold {strays} pieces that it has yet to take up or unfold"
        if not self.is_scanned:
            yield "a member has yet to be scanned"
        elif hindrance := self._hindrance():
            yield f"parity here {hindrance}"

    def _hindrance(self) -> str:
        """Return why this cluster's parity may be of no use to its neighbors, or ""."""
        name = self._directory.name
        if not self.is_scanned:
            return "is on a member that has yet to be scanned"
        for peer in self._retirer.gone:
            if self._index.row_limit(peer):
                return f"still holds pieces of {name(peer)}, which is gone"
        for peer in self._retirer.orphaned:
            return f"still holds pieces of {name(peer)}, under no agreement"
        return ""
