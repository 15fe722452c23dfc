"""Packs short and sparse segments into full, low rows."""

import logging
import math

import trio

from p2pstore.cluster.api import Cluster
from p2pstore.errors import P2PStoreError, UnreachableError, UnrecoverableError, UnwritableError
from p2pstore.objects.catalog import occupancy
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.leases import Leases
from p2pstore.objects.catalog.occupancy import Occupancy
from p2pstore.objects.read.segment_reader import SegmentReader
from p2pstore.objects.reclaim.mover import Mover
from p2pstore.objects.reclaim.reclaimer import Reclaimer
from p2pstore.objects.write.packer import Packer
from p2pstore.runtime.workers import Duty, Worker, Workers

log = logging.getLogger(__name__)

_PERIOD_SECONDS = 120.0
_ROUNDS_WITHOUT_GAIN = 3


class Compactor:
    """Compacts one namespace, on request and now and then in the background.

    `catalog.occupancy` chooses the segments, and a `Mover` copies them. Each round reads every
    record in the catalog, so the worker looks only if the namespace's pieces in this cluster have
    changed.
    """

    def __init__(
        self,
        owner: str,
        name: str,
        cluster: Cluster,
        catalog: Catalog,
        segments: SegmentReader,
        packer: Packer,
        leases: Leases,
        reclaimer: Reclaimer,
        workers: Workers,
    ) -> None:
        self._owner = owner
        self._cluster = cluster
        self._catalog = catalog
        self._segments = segments
        self._packer = packer
        self._leases = leases
        self._reclaimer = reclaimer
        self.worker = workers.add(
            Worker(
                f"compacting the data of {name}",
                Duty.WATCH,
                self._compact_if_changed,
                _PERIOD_SECONDS,
                delay=_PERIOD_SECONDS,
            )
        )
        self.lock = trio.Lock()
        """Held by whoever moves segments."""
        self._looked_at = -1

    async def compact(self, *, thorough: bool = True) -> None:
        """Move and collect, round by round, for as long as that gains anything.

        A gain is a new low in the number of segments, their size, the sum of their rows, or the
        number that were cut for another k. Unless `thorough`, it moves only for a large gain, and
        at the cluster's background pace. Lost segments are left where they are. It raises if a
        neighbor does not answer, if garbage cannot be freed, or if a move fails and nothing was
        gained.
        """
        async with self.lock:
            best: tuple[float, ...] = (math.inf,) * 4
            stalled = 0
            failure: P2PStoreError | None = None
            lost = set[int]()
            while stalled < _ROUNDS_WITHOUT_GAIN:
                await self._settle()
                segments = [s for s in await self._occupancies() if s.segment not in lost]
                misfits = await self._misfits(segments) if thorough else []
                sums = sum(s.size for s in segments), sum(s.row for s in segments)
                score = len(segments), *sums, len(misfits)
                gained = any(now < before for now, before in zip(score, best, strict=True))
                if failure and not gained:
                    raise failure
                best, stalled = tuple(map(min, score, best)), 0 if gained else stalled + 1
                victims = self._choose(segments, thorough=thorough)
                if misfits and (stalled or not victims):
                    victims = occupancy.one_round(misfits, self._packer.chunk_bytes)
                if not victims or stalled == _ROUNDS_WITHOUT_GAIN:
                    break
                mover = self.mover(victims)
                try:
                    failure = None
                    await (mover.run() if thorough else self._cluster.pace.run(mover.run()))
                except UnwritableError as error:  # What was moved so far may free some room.
                    failure = error
                except UnrecoverableError:  # What is lost stays where it is until it is given up.
                    if not mover.lost:
                        raise
                    lost |= mover.lost
            self._catalog.shrink()
            self._cluster.upkeep.shrink()

    async def check_neighbors(self) -> None:
        """Send each neighbor what it is owed, or raise a P2PStoreError if one does not answer."""
        try:
            await self._cluster.folding.check_neighbors()
        except UnreachableError as error:
            raise P2PStoreError(f"cannot move or reclaim data yet: {error}") from error

    def mover(self, victims: list[int]) -> Mover:
        """Return a mover for these segments. Hold `lock` while it runs."""
        return Mover(self._catalog, self._segments, self._packer, self._leases, {*victims})

    def _choose(self, segments: list[Occupancy], *, thorough: bool) -> list[int]:
        others, capacity = (
            self._cluster.inventory.piece_count(but=self._owner),
            self._packer.chunk_bytes,
        )
        if not thorough and (folding := self._cluster.folding).is_refused:
            # Copies are never refused, so they would carry the backlog past the neighbor's limit.
            owed = {s.segment for s in segments if folding.is_owed(self._owner, s.segment)}
            others += sum(s.pieces for s in segments if s.segment in owed)
            segments = [s for s in segments if s.segment not in owed]
        return occupancy.choose(segments, capacity, thorough=thorough, other_pieces=others)

    async def _misfits(self, segments: list[Occupancy]) -> list[Occupancy]:
        """Return those that were cut for another k, and so stand in the way of a split."""
        found = await self._cluster.inventory.misfits(self._owner)
        return [segment for segment in segments if segment.segment in found]

    async def _compact_if_changed(self) -> None:
        changes = self._cluster.inventory.changes(self._owner)
        if changes != self._looked_at:
            if self._choose(await self._occupancies(), thorough=False):
                try:
                    await self.compact(thorough=False)
                except P2PStoreError as error:  # The next period is soon enough to try again.
                    log.warning("compacting has to wait: %s", error)
                    return
                log.info("compacted")
            self._looked_at = changes

    async def _settle(self) -> None:
        """Collect and unfold the garbage, or raise. While that is stuck, moving only adds to it."""
        await self.check_neighbors()
        await self._reclaimer.worker.complete_pass()
        if not (problem := self._reclaimer.worker.problem):
            await self._cluster.folding.unfold_dead()
            problem = self._cluster.folding.unfolding_problem
        if problem:
            raise P2PStoreError(f"cannot reclaim space yet: {problem}")

    async def _occupancies(self) -> list[Occupancy]:
        """Return the occupancy of every segment that is needed and not lost in this cluster."""
        found: list[Occupancy] = []
        first, lost = 0, {*self._cluster.inventory.lost_segments().get(self._owner, ())}
        while page := self._catalog.occupancies(first, 64, self._cluster.id):
            found += [s for s in page if s.needed and s.segment not in lost]
            first = page[-1].segment + 1
            await trio.lowlevel.checkpoint()
        return found
