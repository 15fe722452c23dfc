"""Spreads the directory, and notices peers that have gone silent.

A peer's targets are the peers linked to it, and the next live one by id, which keeps the network
connected even where the cooperation graph is not. News is pushed to every live target at once.
Each round also compares digests with one of them, which finds whatever a push has missed, and tries
one that is taken for dead, which is how a partition heals.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress

import trio

from p2pstore.errors import P2PStoreError, UnreachableError
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.runtime import tasks
from p2pstore.wire.messages.mesh import (
    Compare,
    Digests,
    Exchange,
    ListMarks,
    Marks,
    Ping,
    Statements,
)
from p2pstore.wire.request import Done
from p2pstore.wire.transport.links import Links
from p2pstore.wire.transport.server import Incoming, Routes

log = logging.getLogger(__name__)

ROUND_SECONDS = 1.0
SUSPECT_SECONDS = 3.0
METHODS = frozenset(kind.__name__ for kind in (Compare, ListMarks, Exchange))
"""The methods open even to a daemon that was replaced or evicted, as that is how it finds out."""
_SETTLE_SECONDS = 0.05
_PAGE_PEERS = 256
_WITNESSES = 2


class Gossip:
    """Exchanges one directory's statements with other peers, and answers their requests."""

    def __init__(self, directory: Directory, links: Links) -> None:
        self._directory = directory
        self._links = links
        self._changed = tasks.Bell()
        self._told: dict[str, int] = {}
        """For each peer, the `Digests.serial` up to which it needs no push."""
        self._visiting: set[str] = set()
        self._suspected: dict[str, tuple[int, float]] = {}
        """For each peer that was silent, the version of its record then, and since when."""
        directory.changed.connect(self._changed.ring)

    def add_routes(self, routes: Routes) -> None:
        routes.add(Compare, self._on_compare)
        routes.add(ListMarks, self._on_list_marks)
        routes.add(Exchange, self._on_exchange)
        routes.add(Ping, self._on_ping)

    async def run(self) -> None:
        """Gossip until cancelled, and save the directory once a round if it has changed."""
        directory, turn = self._directory, 0
        due = save_at = trio.current_time()
        async with trio.open_nursery() as nursery:
            while True:
                await self._changed.wait(max(0.0, due - trio.current_time()))
                await trio.sleep(_SETTLE_SECONDS)
                targets = self._targets()
                live = list(filter(directory.alive, targets))
                compared: list[str] = []
                if trio.current_time() >= due:
                    turn, due = turn + 1, trio.current_time() + ROUND_SECONDS
                    dead = [peer for peer in targets if peer not in live]
                    compared += (group[turn % len(group)] for group in (live, dead) if group)
                    compared += (peer for peer in live if directory.state(peer) == "suspect")
                behind = (p for p in live if self._told.get(p) != directory.digests.serial)
                for peer in (*compared, *behind):
                    if peer not in self._visiting:
                        self._visiting.add(peer)
                        nursery.start_soon(self._visit, peer, peer in compared)
                if trio.current_time() >= save_at:
                    save_at = trio.current_time() + ROUND_SECONDS
                    try:
                        await directory.save()
                    except P2PStoreError as error:
                        log.warning("%s", error)
                        save_at += 10 * ROUND_SECONDS

    async def greet(self) -> None:
        """Exchange directories with every target now. Those that fail are skipped."""

        async def tell(peer: str) -> None:
            with suppress(P2PStoreError):
                await self.exchange(peer)

        await tasks.gather(tell, self._targets())

    async def exchange(self, peer: str, *, tell: bool = True) -> None:
        """Learn what `peer` knows, and with `tell`, send it what it lacks.

        It takes one call if the two agree. Otherwise it fetches the marks of the buckets that
        differ, and swaps statements only about the peers whose marks do.
        """
        digests = self._directory.digests
        serial = digests.serial
        buckets = (await self._links.call(peer, Compare(digests.total))).buckets
        if differing := buckets and digests.differing(buckets):
            theirs = (await self._links.call(peer, ListMarks(differing))).marks
            ours = digests.marks(differing)
            wanted = [other for other, mark in theirs.items() if mark != ours.get(other)]
            news = [other for other, mark in ours.items() if tell and mark != theirs.get(other)]
            await self._swap(peer, news, wanted)
        if tell:
            self._told[peer] = serial

    async def publish(self, about: str, peers: Sequence[str]) -> bool:
        """Ask `peers` to store durably what is known of the peer `about`.

        Returns whether all of them could be reached. One that answers with an error counts as
        reached, though it may have stored nothing.
        """
        request = Exchange(self._directory.statements([about]), (), save=True)

        async def tell(peer: str) -> bool:
            try:
                await self._links.call(peer, request)
            except P2PStoreError as error:
                return not isinstance(error, UnreachableError)
            return True

        return all(await tasks.gather(tell, [p for p in peers if p != self._directory.me]))

    async def answers(self, peer: str) -> bool:
        """Return whether `peer` can be reached from here now, even if it timed out lately."""
        try:
            await self._links.probe(peer)
            await self._links.call(peer, Ping())
        except UnreachableError:
            return False
        return True

    async def _swap(self, peer: str, news: list[str], wanted: list[str]) -> None:
        """Send the statements about the peers in `news`, and merge those about `wanted`."""
        for start in range(0, max(len(wanted), len(news)), _PAGE_PEERS):
            page = slice(start, start + _PAGE_PEERS)
            request = Exchange(self._directory.statements(news[page]), tuple(wanted[page]))
            self._directory.merge((await self._links.call(peer, request)).statements)

    def _targets(self) -> list[str]:
        """Return the linked peers, and the successors by id up to the first that is not dead."""
        directory = self._directory
        linked = directory.linked(directory.me)
        targets = {peer: None for peer in linked if not directory.departures.is_final(peer)}
        for peer in directory.successors():
            targets[peer] = None
            if directory.alive(peer):
                break
        return list(targets)

    async def _visit(self, peer: str, compare: bool) -> None:
        """Push recent changes to `peer` or compare directories with it, and note any silence."""
        record, digests = self._directory.record(peer), self._directory.digests
        try:
            await self._links.probe(peer)
            if compare or peer not in self._told:
                await self.exchange(peer)
            else:
                serial = digests.serial
                await self._swap(peer, digests.changed_since(self._told[peer]), [])
                self._told[peer] = serial
            if self._told[peer] != digests.serial:
                self._changed.ring()
        except P2PStoreError as error:
            self._told[peer] = digests.serial  # Its turn to be compared will do.
            if not isinstance(error, UnreachableError):
                log.warning("gossip with %s failed: %s", self._directory.name(peer), error)
            elif record and self._directory.alive(peer):
                await self._doubt(peer, record.version)
        finally:
            self._visiting.discard(peer)

    async def _doubt(self, peer: str, version: int) -> None:
        """Report a silent peer, unless one of a few other targets can reach it.

        One broken link is not a death. The peer is only suspect until the same `version` of its
        record has been silent for SUSPECT_SECONDS, which gives it time to refute the report.
        """

        async def reaches(witness: str) -> bool:
            try:
                await self._links.call(witness, Ping(peer))
            except P2PStoreError:
                return False
            return True

        state = self._directory.state
        witnesses = [p for p in self._targets() if p != peer and state(p) == "alive"]
        if not any(await tasks.gather(reaches, witnesses[:_WITNESSES])):
            now = trio.current_time()
            if self._suspected.get(peer, (-1, now))[0] != version:
                self._suspected[peer] = version, now
            overdue = now >= self._suspected[peer][1] + SUSPECT_SECONDS
            self._directory.report_silence(peer, version, declared=overdue)

    async def _on_compare(self, request: Compare, _: Incoming) -> Digests:
        digests = self._directory.digests
        return Digests() if request.digest == digests.total else Digests(digests.buckets)

    async def _on_list_marks(self, request: ListMarks, _: Incoming) -> Marks:
        return Marks(self._directory.digests.marks(request.buckets))

    async def _on_exchange(self, request: Exchange, _: Incoming) -> Statements:
        self._directory.merge(request.statements)
        if request.save:
            await self._directory.save()
        return Statements(self._directory.statements(request.wanted))

    async def _on_ping(self, request: Ping, _: Incoming) -> Done:
        if request.peer and not await self.answers(request.peer):
            raise UnreachableError(f"{self._directory.name(request.peer)} does not answer")
        return Done()
