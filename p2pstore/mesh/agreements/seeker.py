"""Chooses neighbors: for a newcomer, and in place of those that depart."""

import logging
from contextlib import suppress

import trio

from p2pstore.errors import P2PStoreError
from p2pstore.mesh.agreements import terms
from p2pstore.mesh.agreements.book import Agreements
from p2pstore.mesh.agreements.negotiator import Negotiator
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.runtime import tasks
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire.messages.mesh import Ping
from p2pstore.wire.transport.links import Links

log = logging.getLogger(__name__)

_SEEK_SECONDS = 15.0
_MEASURED_PEERS = 32
_PINGS = 3


class Seeker:
    """Links to suitable peers, on request and whenever this peer has a `shortfall`."""

    def __init__(
        self,
        directory: Directory,
        agreements: Agreements,
        links: Links,
        negotiator: Negotiator,
        workers: Workers,
    ) -> None:
        self.worker = workers.add(
            Worker("finding neighbors", Duty.PROTECT, self._replace_the_departed, _SEEK_SECONDS)
        )
        self._directory = directory
        self._agreements = agreements
        self._links = links
        self._negotiator = negotiator
        self._seen: tuple[int, int] | None = None

    @property
    def shortfall(self) -> int:
        """How many equations this peer has lost against its will, and not found again.

        It is 0 for a peer that is itself departing.
        """
        if self._directory.me in self._directory.departures:
            return 0
        return max(0, self._agreements.ledger.wanted - self._agreements.lasting_equations)

    async def link_until(self, delta: int, inviter: str = "") -> list[str]:
        """Link to peers until others hold `delta` equations about each piece, or none is left.

        Returns the message of each attempt that failed. Falling short raises nothing.
        """
        problems = []
        for peer in await self._candidates(inviter):
            if self._agreements.lasting_equations >= delta:
                break
            try:
                await self._negotiator.link(peer)
            except P2PStoreError as error:
                problems.append(str(error))
        return problems

    def reconsider(self) -> None:
        """Seek at once if there is a shortfall, and it or the count of sealed agreements changed.

        That happens when a cycle breaks, or a former partner can now be linked. A refused proposal
        also changes the agreements, and must not cause the next one.
        """
        before, self._seen = self._seen, (self.shortfall, len(self._agreements.sealed))
        if self.shortfall and before != self._seen:
            self.worker.wake()

    async def _replace_the_departed(self) -> None:
        if self.shortfall:
            for problem in await self.link_until(self._agreements.ledger.wanted):
                log.debug("no new neighbor: %s", problem)

    async def _candidates(self, inviter: str) -> list[str]:
        """Return the peers to propose to, best first. It ranks every live peer in the directory.

        Timing them all would not scale, so at most 32 are pinged. Up to half are the inviter, its
        neighbors, or two links away, and the rest have the fewest neighbors. Silent ones are
        left out.
        """
        directory, me = self._directory, self._directory.me
        others = [
            record
            for record in directory.records
            if record.id != me
            and directory.alive(record.id)
            and not (record.id in directory.departures or self._agreements.get(record.id))
        ]
        degrees = {
            record.id: sum(p not in directory.departures for p in directory.neighbors(record.id))
            for record in others
        }
        ranked = terms.rank_candidates(others, degrees, {}, inviter)
        close = {inviter}.union(*map(directory.neighbors, (inviter, *directory.neighbors(me))))
        near = [record for record in ranked if record.id in close][: _MEASURED_PEERS // 2]
        chosen = [*near, *(record for record in ranked if record not in near)][:_MEASURED_PEERS]
        times = await tasks.gather(self._latency, [record.id for record in chosen], 8)
        latencies = {r.id: time for r, time in zip(chosen, times, strict=True) if time is not None}
        answering = [record for record in chosen if record.id in latencies]
        return [r.id for r in terms.rank_candidates(answering, degrees, latencies, inviter)]

    async def _latency(self, peer: str) -> float | None:
        """Return the shortest of a few round trips to `peer`, in seconds, or None if it fails."""
        times = []
        with suppress(P2PStoreError):
            await self._links.probe(peer)
            for _ in range(_PINGS):
                sent = trio.current_time()
                await self._links.call(peer, Ping())
                times.append(trio.current_time() - sent)
        return min(times, default=None)
