"""Moves a namespace's segments out of the places where they cannot stay.

Those are clusters that are leaving or were evicted, hosts of spread pieces that are unlinked or
have too little help, and rows that are spoiled or claimed twice.

It is compaction with other victims. So a segment is copied, the copy is folded everywhere, the
original is declared dead, and only then does whoever holds the original let go of it.
"""

import trio

from p2pstore.cluster.api import Cluster
from p2pstore.errors import NotYetError, P2PStoreError, UnrecoverableError, UnwritableError
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model import codec
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.reclaim.collector import Collector
from p2pstore.objects.reclaim.compactor import Compactor
from p2pstore.objects.reclaim.reclaimer import Reclaimer
from p2pstore.objects.write.catch_up import CatchUp
from p2pstore.objects.write.census import Census
from p2pstore.objects.write.hosts import Hosts
from p2pstore.runtime.pacing import Backoff
from p2pstore.runtime.workers import Duty, Worker, Workers

_PERIOD_SECONDS = 120.0
_ROUND_SEGMENTS = 4096
_ROUND_PIECES = 32
_FIRST_DELAY_SECONDS = 0.5
_MAX_DELAY_SECONDS = 120.0
_HURRY_SECONDS = 2.0


class Evacuator:
    """The worker that reviews the census, and moves every segment that `pending` lists.

    Once an inherited namespace has nothing left to move and the copies are folded, it announces
    that the earlier bases are vacated.
    """

    def __init__(
        self,
        owner: str,
        directory: Directory,
        cluster: Cluster,
        catalog: Catalog,
        hosts: Hosts,
        census: Census,
        catch_up: CatchUp,
        reclaimer: Reclaimer,
        collector: Collector,
        compactor: Compactor,
        workers: Workers,
    ) -> None:
        name = f"moving the data of {directory.name(owner)}"
        self.worker = workers.add(
            Worker(name, Duty.PROTECT, self._evacuate, _PERIOD_SECONDS, rest=0.1)
        )
        self.left = 0
        """How many segments are still to be moved."""
        self.unreadable = ""
        """Why some of those cannot be decoded, or ""."""
        self._owner = owner
        self._directory = directory
        self._cluster = cluster
        self._catalog = catalog
        self._hosts = hosts
        self._census = census
        self._catch_up = catch_up
        self._reclaimer = reclaimer
        self._collector = collector
        self._compactor = compactor
        self._hurried_until = 0.0
        self._failure: P2PStoreError | None = None
        self._retry_at, self._backoff = 0.0, Backoff(_FIRST_DELAY_SECONDS, _MAX_DELAY_SECONDS)

    def look_again(self) -> None:
        """Wake the worker after a write or a fold, if it is stuck or may have new work.

        A write may have gone to a cluster just as that began to leave.
        """
        departures = self._directory.departures
        if self.worker.problem:
            # Its own passes cause such news, so they may hurry the next one only so much.
            if trio.current_time() >= self._hurried_until:
                self._hurried_until = trio.current_time() + _HURRY_SECONDS
                self.worker.wake()
        elif self._census.unchecked or any(
            c in departures or c in self._census.unfit_hosts()
            for c in self._catalog.segments.clusters()
        ):
            self.worker.wake()

    async def stranded(self) -> list[int]:
        """Return the segments that have any part in a departing cluster. It reads each of them."""
        return await self._hosts.segments_in({d.peer for d in self._directory.departures})

    async def pending(self) -> list[int]:
        """Return every segment that has to be moved, in order.

        | The segment | Is moved |
        |---|---|
        | Has a part in a departing cluster | Always |
        | Is spared | Always |
        | Is misplaced, by the census | If it is needed, or is a filler |
        | Is lost, but holds no data of a live object | If it is needed, or is a filler |
        """
        index = self._catalog.segments
        spared = (n for n in self._catalog.flags.spared if index.stage(n) is not None)
        # A lost segment can be written anew if all that is needed of it is in the catalog.
        # Garbage may be kept for long, as the last version of something that is lost.
        recorded = (n for n in self._census.lost if not self._catalog.has_data(n))
        misplaced = (
            number
            for number in (*await self._census.misplaced(), *recorded)
            if self._catalog.is_needed(number) or index.note(number).filler
        )
        return sorted({*misplaced, *spared, *await self.stranded()})

    async def _evacuate(self) -> None:
        """Make one pass. It raises while anything is left to move, or the copies to be folded."""
        departures = self._directory.departures
        line = departures.line(self._owner)
        inherited = departures.bases(self._owner) != line[-1:]
        await self._catch_up.refresh()
        lost = self._census.lost
        await self._census.review()
        if self._census.lost != lost:
            self._reclaimer.worker.wake()
        if not (inherited or await self.pending()):
            self.left, self.unreadable = 0, ""
            return
        async with self._compactor.lock:
            await self._move_all()
        if self._reclaimer.worker.problem or self._cluster.folding.is_behind:
            raise NotYetError(self._reclaimer.worker.problem or "the copies have yet to be folded")
        if departure := departures.get(self._owner):
            self._directory.learn(codec.replace(departure, vacated=len(line) - 1))

    async def _move_all(self) -> None:
        """Move and collect in rounds until nothing is pending. Raise if it makes no progress."""
        await self._reclaimer.worker.complete_pass()
        stranded, index = await self.pending(), self._catalog.segments
        if (
            stranded and not self._catch_up.is_caught_up
        ):  # A copy could bring back a deleted object.
            self.left = len(stranded)
            raise NotYetError(self._reclaimer.worker.problem)
        while stranded:
            self.left, failure = len(stranded), None
            pending = list(reversed(stranded))
            while victims := self._next_round(pending):
                try:
                    await self._move(victims)
                except UnrecoverableError as error:  # The rest may well be readable.
                    failure = failure or error
                self.left -= len(victims)
                self._collector.doomed += [
                    n for n in victims if index.stage(n) is not None and index.note(n).filler
                ]
                await self._reclaimer.worker.complete_pass()
            before, stranded = stranded, await self.pending()
            self.left, self.unreadable = len(stranded), str(failure or "")
            if stranded == before:
                cause = self._reclaimer.worker.problem or "transfers or folds have to finish first"
                raise failure or NotYetError(cause)
        self.left = 0

    async def _move(self, victims: list[int]) -> None:
        """Copy what is needed of the victims. The caller holds the compactor's lock.

        A copy that fails costs space until every neighbor answers. So it checks the neighbors
        first, and backs off after a write has failed.
        """
        assert self._compactor.lock.locked()
        if not any(map(self._catalog.is_needed, victims)):
            return
        await self._compactor.check_neighbors()
        if self._failure and trio.current_time() < self._retry_at:
            raise UnwritableError(str(self._failure))
        try:
            await self._cluster.pace.run(self._compactor.mover(victims).run())
        except UnwritableError as error:
            self._failure, self._retry_at = error, trio.current_time() + self._backoff.take()
            raise
        self._failure = None
        self._backoff.reset()

    def _next_round(self, pending: list[int]) -> list[int]:
        """Remove one round's worth of segments from the end of `pending`, and return them."""
        victims, room = list[int](), _ROUND_PIECES * self._cluster.writer.piece_bytes
        while pending and room > 0 and len(victims) < _ROUND_SEGMENTS:
            victims.append(pending.pop())
            room -= sum(piece.size for piece in self._catalog.segments.pieces(victims[-1]))
        return victims
