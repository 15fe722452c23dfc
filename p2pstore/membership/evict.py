"""Evicting a peer that is gone for good. Only an operator starts this: silence never does.

Once the eviction is signed, the heir decodes and copies the data and declares the originals dead,
and each neighbor then refolds the rows that held them.
"""

import logging

from p2pstore.cluster.wiring import Cluster
from p2pstore.errors import InvalidError, P2PStoreError, RefusedError, UnrecoverableError
from p2pstore.membership.dependents import Dependents
from p2pstore.membership.give_up import summarize
from p2pstore.mesh.mesh import Mesh
from p2pstore.model import codec
from p2pstore.objects.store import Store
from p2pstore.runtime import tasks
from p2pstore.wire.messages.control import Evict, Outstanding, Succession
from p2pstore.wire.transport.server import Incoming, Routes

log = logging.getLogger(__name__)

_NAMED_OBJECTS = 100


class Evictor:
    def __init__(self, mesh: Mesh, cluster: Cluster, store: Store, dependents: Dependents) -> None:
        self._mesh = mesh
        self._directory = mesh.directory
        self._departures = mesh.directory.departures
        self._cluster = cluster
        self._store = store
        self._dependents = dependents

    def add_routes(self, control: Routes) -> None:
        control.add(Evict, self._on_evict)

    def outstanding(self, name: str) -> Outstanding:
        directory, peer = self._directory, self._directory.find(name)
        if not self._departures.is_final(peer):
            raise InvalidError(f"{name} has not been evicted")
        evacuators = [kept.evacuator for kept in self._store.kept.values()]
        segments, waiting = sum(e.left for e in evacuators), directory.linked(peer)
        work = []
        if segments or not self._departures.is_vacated(peer):
            work.append(f"the data of {name} is being decoded and copied")
            work += dict.fromkeys(e.chore.problem for e in evacuators if e.chore.problem)
        elif waiting:
            work.append(f"{', '.join(sorted(map(directory.name, waiting)))} have yet to refold")
            work += filter(None, [self._cluster.reconciler.retiring.problem])
        return Outstanding(
            tuple(work), segments + self._cluster.index.piece_count(peer) + len(waiting)
        )

    async def _on_evict(self, request: Evict, _: Incoming) -> Succession:
        directory = self._directory
        peers = list(dict.fromkeys(map(directory.find, request.peers)))
        if directory.me in peers:
            raise InvalidError("a peer cannot evict itself: run `leave`")
        if pending := [peer for peer in peers if not self._departures.is_final(peer)]:
            await self._check(pending, request.give_up)
        notes = tuple([await self._staleness(p) for p in pending if p not in self._departures])
        for peer in pending:
            async with self._mesh.election.held(peer, directory.me, lost=peers) as departure:
                directory.learn(codec.replace(departure, final=True))
                await directory.save()
            log.info("%s is evicted", directory.name(peer))
            await self._mesh.gossip.publish(peer, [departure.heir, *directory.linked(peer)])
        heir = directory.name(self._departures.keeper(peers[0]))
        done = await self._give_up(heir) if request.give_up else Succession(heir)
        return codec.replace(done, notes=notes)

    async def _staleness(self, peer: str) -> str:
        indexer = self._store.parts(peer).indexer
        await indexer.collect_labels(skip=peer)
        return indexer.staleness()

    async def _give_up(self, heir: str) -> Succession:
        await self._store.open_all()
        kept = list(self._store.kept.values())
        found = [(each, await each.assess(stranded_only=True)) for each in kept]
        losses = summarize([loss for _, loss in found])
        if losses.doubts:
            raise P2PStoreError(
                "the eviction stands, but nothing is given up while more may turn up: "
                f"{losses.doubts[0]}. Bring back or evict whoever does not answer, and try again"
            )
        for each, loss in found:
            await each.give_up(loss)
        named = losses.objects[:_NAMED_OBJECTS]
        older = tuple(address for address in losses.older if address in named)
        return Succession(heir, named, losses.object_count, losses.table_count, older)

    async def _check(self, peers: list[str], give_up: bool) -> None:
        """An eviction cannot be undone, and the disks that it shuts out may yet come back."""
        directory, gossip, silent = self._directory, self._mesh.gossip, []
        for peer in peers:
            if await gossip.answers(peer):
                name = directory.name(peer)
                raise RefusedError(
                    f"{name} still answers: run `leave` there, or stop it for good first"
                )

        async def catch_up(neighbor: str) -> None:
            try:
                await self._mesh.links.probe(neighbor)
                await gossip.exchange(neighbor)
            except P2PStoreError:
                silent.append(directory.name(neighbor))

        around = {other for peer in peers for other in directory.linked(peer)}
        around -= {directory.me, *peers, *filter(self._departures.is_final, around)}
        await tasks.gather(catch_up, sorted(around))
        if directory.me in self._departures:
            raise RefusedError(f"{directory.own.name} is leaving: run `evict` on another peer")
        room = await self._cluster.room()
        if give_up and silent:
            raise RefusedError(
                f"nothing is given up while {', '.join(sorted(silent))} may have part of it: bring "
                "each of them back, or evict them in the same command"
            )
        if give_up:
            return
        try:
            needed = await self._check_readable(peers)
        except UnrecoverableError as error:
            raise RefusedError(
                f"evicting now would lose data: {error}. Bring back what is missing, or pass "
                "--give-up to keep only what can be read"
            ) from error
        if needed > room:
            raise RefusedError(
                f"{directory.own.name} has room for {room} of the {needed} bytes that it would "
                "inherit: run `evict` on another peer"
            )

    async def _check_readable(self, peers: list[str]) -> int:
        """Check also for the keepers that do not answer. Returns the bytes to inherit."""
        keepers, needed = dict.fromkeys(peers), 0
        for peer in peers:
            keepers |= dict.fromkeys(await self._dependents.ask_all(peer))
        for keeper in keepers:
            for owner in self._departures.kept_by(keeper):
                parts = self._store.parts(owner)
                await parts.indexer.collect_labels(skip=keeper)
                await parts.salvage.check()
                needed += parts.catalog.live_bytes() if keeper in peers else 0
        return needed
