"""Evicting a peer that is gone for good. Only an operator starts this: silence never does.

| Phase | Until | Done by |
|---|---|---|
| checking | It is silent, and all that needs it can be decoded | `dependents` |
| electing | Most neighbors have promised, and the departure is signed | `election` |
| copying | The heir has written its data anew | `objects.reclaim.evacuator` |
| refolding | Its neighbors have rebuilt their parity without it | `cluster.folding.retirer` |

The signed departure is the one durable step. Before it, a failure changes nothing. After it, every
peer works out the phase from gossip, and goes on after any crash.
"""

import logging
from enum import StrEnum, auto

from p2pstore.cluster.api import Cluster
from p2pstore.errors import InvalidError, P2PStoreError, RefusedError, UnrecoverableError
from p2pstore.membership.dependents import Dependents
from p2pstore.membership.election import Election
from p2pstore.membership.give_up import summarize
from p2pstore.mesh.mesh import Mesh
from p2pstore.model import codec
from p2pstore.objects.store import Store
from p2pstore.runtime import tasks
from p2pstore.wire.messages.control import Evict, Outstanding, Succession
from p2pstore.wire.transport.server import Incoming, Routes

log = logging.getLogger(__name__)

_NAMED_OBJECTS = 100


class Phase(StrEnum):
    """How far an eviction has come. The module's table says what ends each phase."""

    CHECKING = auto()
    ELECTING = auto()
    COPYING = auto()
    REFOLDING = auto()


class Evictor:
    """Answers the `evict` command, and reports the progress of every eviction that it knows of."""

    def __init__(
        self, mesh: Mesh, election: Election, cluster: Cluster, store: Store, dependents: Dependents
    ) -> None:
        self._election = election
        self._unsigned: dict[str, Phase] = {}
        """The peers that a command is about to evict."""
        self._mesh = mesh
        self._directory = mesh.directory
        self._departures = mesh.directory.departures
        self._cluster = cluster
        self._store = store
        self._dependents = dependents

    def add_routes(self, control: Routes) -> None:
        control.add(Evict, self._on_evict)

    def phases(self) -> dict[str, Phase]:
        """Return the phase of each eviction that is not over, by the id of its peer."""
        signed = {d.peer: self._signed_phase(d.peer) for d in self._departures if d.final}
        return {peer: phase for peer, phase in (self._unsigned | signed).items() if phase}

    def _signed_phase(self, peer: str) -> Phase | None:
        """Return the phase of a peer whose departure is final, or None if nothing is left to do."""
        if not self._departures.is_vacated(peer):
            return Phase.COPYING
        return Phase.REFOLDING if self._directory.linked(peer) else None

    def outstanding(self, name: str) -> Outstanding:
        """Return what is left of a signed eviction, for the command that follows it."""
        directory, peer = self._directory, self._directory.find(name)
        if not self._departures.is_final(peer):
            raise InvalidError(f"{name} has not been evicted")
        evacuators = [kept.evacuator for kept in self._store.kept.values()]
        segments, waiting = sum(e.left for e in evacuators), directory.linked(peer)
        work = []
        if segments or self._signed_phase(peer) is Phase.COPYING:
            work.append(f"the data of {name} is being decoded and copied")
            work += dict.fromkeys(e.worker.problem for e in evacuators if e.worker.problem)
        elif waiting:
            work.append(f"{', '.join(sorted(map(directory.name, waiting)))} have yet to refold")
            work += filter(None, [self._cluster.folding.unfolding_problem])
        return Outstanding(
            tuple(work), segments + self._cluster.inventory.piece_count(peer) + len(waiting)
        )

    async def _on_evict(self, request: Evict, _: Incoming) -> Succession:
        """Check all the named peers together, and then evict each in turn.

        Those that are evicted already are passed over, so the command can be repeated, also to add
        `give_up`. If one election fails, the evictions before it stand.
        """
        directory = self._directory
        peers = list(dict.fromkeys(map(directory.find, request.peers)))
        if directory.me in peers:
            raise InvalidError("a peer cannot evict itself: run `leave`")
        pending = [peer for peer in peers if not self._departures.is_final(peer)]
        try:
            self._unsigned |= dict.fromkeys(pending, Phase.CHECKING)
            if pending:
                await self._check(pending, request.give_up)
            notes = tuple([await self._staleness(p) for p in pending if p not in self._departures])
            for peer in pending:
                self._unsigned[peer] = Phase.ELECTING
                await self._elect_and_sign(peer, peers)
        finally:
            for peer in pending:
                self._unsigned.pop(peer, None)
        heir = directory.name(self._departures.keeper(peers[0]))
        done = await self._give_up(heir) if request.give_up else Succession(heir)
        return codec.replace(done, notes=notes)

    async def _elect_and_sign(self, peer: str, lost: list[str]) -> None:
        """Elect an heir for `peer`, store its final departure, and tell the peers concerned.

        The heir is this peer, unless `peer` had begun to leave and so has one. The `lost` peers are
        being evicted with it, and have no vote.
        """
        directory = self._directory
        async with self._election.held(peer, directory.me, lost=lost) as departure:
            directory.learn(codec.replace(departure, final=True))
            await directory.save()
        assert self._departures.is_final(peer)
        log.info("%s is evicted", directory.name(peer))
        await self._mesh.gossip.publish(peer, [departure.heir, *directory.linked(peer)])

    async def _staleness(self, peer: str) -> str:
        """Return a note that says since when writes of `peer` may be missing from its catalog."""
        indexer = self._store.namespace(peer).indexer
        await indexer.collect_labels(skip=peer)
        return indexer.staleness()

    async def _give_up(self, heir: str) -> Succession:
        """Give up what cannot be recovered from departed clusters, and return what that was.

        This peer's own namespace is left alone, unless it has segments in such a cluster. Raise,
        and give up nothing, while a peer or a member that is out of sight may have any of it.
        """
        await self._store.open_all()
        kept = [
            each
            for owner, each in list(self._store.kept.items())
            if owner != self._directory.me or await each.evacuator.stranded()
        ]
        found = [(each, await each.assess(stranded_only=True)) for each in kept]
        losses = summarize([loss for _, loss in found])
        if losses.doubts:
            raise P2PStoreError(
                "the eviction stands, but nothing is given up while more may turn up: "
                f"{losses.doubts[0]}. Bring back or evict whoever does not answer, bring back or "
                "replace each member that is missing, and try again"
            )
        for each, loss in found:
            await each.give_up(loss)
        named = losses.objects[:_NAMED_OBJECTS]
        older = tuple(address for address in losses.older if address in named)
        return Succession(heir, named, losses.object_count, losses.table_count, older)

    async def _check(self, peers: list[str], give_up: bool) -> None:
        """Raise a RefusedError unless it is safe to evict `peers` from here.

        An eviction cannot be undone, and the disks that it shuts out may yet come back.

        | It is refused if | Without `give_up` | With it |
        |---|---|---|
        | One of `peers` answers | Yes | Yes |
        | This peer has a departure itself | Yes | Yes |
        | A peer that is linked to one of them is silent | No | Yes |
        | An object that depends on them cannot be decoded | Yes | No |
        | This peer, or another keeper, lacks room for the copies | Yes | No |
        """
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
        room = await self._cluster.writer.room()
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
        """Return the bytes that this peer would inherit, or raise if an object cannot be decoded.

        Keepers that answer check their own namespaces. Those of `peers`, and of keepers that are
        silent, are checked here, with catalogs that are rebuilt from the neighbors' labels.
        """
        keepers, needed = dict.fromkeys(peers), 0
        for peer in peers:
            keepers |= dict.fromkeys(await self._dependents.ask_all(peer))
        for keeper in keepers:
            for owner in self._departures.kept_by(keeper):
                namespace = self._store.namespace(owner)
                await namespace.indexer.collect_labels(skip=keeper)
                await namespace.assessor.check()
                needed += namespace.catalog.live_bytes() if keeper in peers else 0
        return needed
