"""Takes this peer out of the network, and answers for it as the heir of another that leaves.

| Phase | Until | Done by |
|---|---|---|
| checking | No object needs this cluster to be read, and an heir has room | `dependents` |
| handing over | The heir is elected, and the departure is stored | `election` |
| emptying | Every piece is copied elsewhere, unfolded and dropped | `objects.reclaim.evacuator` |
| unlinking | Each neighbor has found other help, and let go | `mesh.agreements.reviewer` |
| saying farewell | Another peer has stored the final departure | This module |

The stored departure is the one durable step. The later phases follow from it, and so go on after
any crash: `Leaver._advance` has the table.
"""

import logging
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from enum import StrEnum, auto

import trio

from p2pstore.cluster.api import Cluster
from p2pstore.errors import InvalidError, P2PStoreError, RefusedError, UnreachableError
from p2pstore.membership.dependents import Dependents
from p2pstore.membership.election import Election
from p2pstore.mesh.agreements.reviewer import Reviewer
from p2pstore.mesh.mesh import Mesh
from p2pstore.model import codec
from p2pstore.objects.store import Store
from p2pstore.runtime import tasks
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire.messages.cluster import GetHealth
from p2pstore.wire.messages.control import Leave, Outstanding, Succession
from p2pstore.wire.messages.mesh import Departure, Exchange
from p2pstore.wire.messages.succession import Bequeath, Room, Transfer
from p2pstore.wire.transport.server import Incoming, Routes

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.2
_CANDIDATES = 32
# More would not fit one frame. Uploads beyond it have to start again.
_MAX_EXTENTS = 100_000


class Phase(StrEnum):
    """How far a leave has come. The module's table says what ends each phase."""

    CHECKING = auto()
    HANDING_OVER = "handing over"
    EMPTYING = auto()
    UNLINKING = auto()
    FAREWELL = "saying farewell"


class Leaver:
    """Answers the `leave` command, and carries the leave through with a worker.

    `hold_requests` keeps clients' requests about objects waiting for the length of a block, so that
    none is under way while the namespaces change hands.
    """

    def __init__(
        self,
        mesh: Mesh,
        reviewer: Reviewer,
        election: Election,
        cluster: Cluster,
        store: Store,
        dependents: Dependents,
        hold_requests: Callable[[], AbstractAsyncContextManager[None]],
        workers: Workers,
    ) -> None:
        self.worker = workers.add(Worker("leaving", Duty.WATCH, self._advance, rest=_POLL_SECONDS))
        self._mesh = mesh
        self._directory = mesh.directory
        self._reviewer = reviewer
        self._election = election
        self._cluster = cluster
        self._store = store
        self._dependents = dependents
        self._hold_requests = hold_requests
        self._deciding = trio.Lock()
        self._has_heir = False

    def add_routes(self, routes: Routes, control: Routes) -> None:
        routes.add(Bequeath, self._on_bequeath)
        control.add(Leave, self._on_leave)

    @property
    def _departure(self) -> Departure | None:
        return self._directory.departures.get(self._directory.me)

    @property
    def phase(self) -> Phase | None:
        """The phase of this peer's leave, or None if it is not leaving."""
        if departure := self._departure:
            if not departure.emptied:
                return Phase.EMPTYING
            return Phase.UNLINKING if self._mesh.agreements.all else Phase.FAREWELL
        if self._deciding.locked():
            return Phase.HANDING_OVER if self._has_heir else Phase.CHECKING
        return None

    @property
    def is_empty(self) -> bool:
        """Whether it is leaving and has no piece and no agreement left.

        The farewell may still be unsaid: for that, see whether the departure is final.
        """
        return self.phase is Phase.FAREWELL

    def outstanding(self) -> Outstanding:
        """Return what is left of the leave and what holds it up, or raise if none has begun."""
        if not self._departure:
            raise InvalidError(f"{self._directory.own.name} is not leaving")
        inventory, name = self._cluster.inventory, self._directory.name
        neighbors = [agreement.peer for agreement in self._mesh.agreements.all]
        left = sum(inventory.piece_count(cluster) for cluster in (self._directory.me, *neighbors))
        if pieces := inventory.piece_count():
            work = f"{pieces} pieces have yet to be copied by their keepers, and unfolded"
        elif neighbors:
            work = f"{', '.join(sorted(map(name, neighbors)))} have yet to unlink"
        else:
            work = "the network has yet to be told"
        problems = (
            self.worker.problem,
            self._store.guests.worker.problem,
            self._cluster.folding.unfolding_problem,
            self._reviewer.worker.problem,
        )
        reasons = dict.fromkeys(filter(None, problems))
        return Outstanding((work, *reasons), left + len(neighbors) + 1)

    async def _on_leave(self, request: Leave, _: Incoming) -> Succession:
        """Begin the leave unless it has begun, and return once the heir keeps the namespaces."""
        directory = self._directory
        async with self._deciding:
            if not self._departure:
                await self._check()
                heir = await self._choose(request.heir)
                try:
                    self._has_heir = True
                    async with self._election.held(directory.me, heir) as departure:
                        await self._hand_over(departure)
                finally:
                    self._has_heir = False
        return Succession(directory.name(directory.departures.keeper(directory.me)))

    async def _check(self) -> None:
        """Refuse if any object, of any peer, needs this cluster in order to be read."""
        directory, name = self._directory, self._directory.name
        keepers = map(directory.departures.keeper, self._cluster.inventory.owners(directory.me))
        concerned = {*keepers, *(a.peer for a in self._mesh.agreements.all)} - {directory.me}

        async def check(peer: str) -> None:
            try:
                await self._mesh.links.probe(peer)
                healthy = (await self._mesh.links.call(peer, GetHealth())).margin >= 0
            except UnreachableError as error:
                raise RefusedError(
                    f"{name(peer)} does not answer, and its objects may need this peer: bring it "
                    "back, `restore` it or `evict` it first"
                ) from error
            if not healthy:
                raise RefusedError(
                    f"{name(peer)} has lost so many shards that its objects need this peer: "
                    "replace its members first"
                )

        await tasks.gather(
            check, sorted(p for p in concerned if not directory.departures.is_final(p))
        )
        await self._cluster.writer.check_writable()
        await self._dependents.ask_all(directory.me, self._cluster.inventory.owners(directory.me))
        for kept in list(self._store.kept.values()):
            await kept.catch_up.refresh()
            try:
                await kept.check_inheritable()
            except P2PStoreError as error:
                raise RefusedError(f"the heir could not take everything over: {error}") from error

    async def _choose(self, wanted: str) -> str:
        """Return an heir with room for this cluster's pieces, or raise a RefusedError.

        If `wanted` names a peer, only that one is asked. Otherwise it is the neighbor with the most
        room, or if no neighbor has enough, the roomiest of a few other live peers.
        """
        directory, needed = self._directory, self._cluster.inventory.usage().piece_bytes
        neighbors = [agreement.peer for agreement in self._mesh.agreements.neighbors]
        others = [p for p in directory.successors() if directory.alive(p) and p not in neighbors]
        groups = [[directory.find(wanted)]] if wanted else [neighbors, others[:_CANDIDATES]]
        if groups[0] == [directory.me]:
            raise InvalidError("a peer cannot be its own heir")
        problems = []

        async def room(peer: str) -> int:
            try:
                free = (await self._mesh.links.call(peer, Bequeath())).free_bytes
            except P2PStoreError as error:
                problems.append(str(error))
                return -1
            if free < needed:
                problems.append(f"{directory.name(peer)} has room for {free} of {needed} bytes")
            return free

        for group in groups:
            rooms = dict(zip(group, await tasks.gather(room, group), strict=True))
            if fitting := [peer for peer in group if rooms[peer] >= needed]:
                return max(fitting, key=rooms.__getitem__)
        why = "; ".join(sorted(problems)[:8]) or "there is no other peer"
        raise RefusedError(f"no heir can take the data: {why}")

    async def _hand_over(self, departure: Departure) -> None:
        """Pass the open transfers to the heir, store the departure, and announce it.

        Requests are held and writes are paused until the heir has been told, so that it finds every
        write that was acknowledged.
        """
        mesh, me = self._mesh, self._directory.me
        async with self._hold_requests(), self._store.paused():
            await mesh.links.call(departure.heir, Bequeath(_fitting(self._store.transfers())))
            async with mesh.agreements.deciding():
                await mesh.agreements.depart(departure)
            log.info("leaving: %s is the heir", self._directory.name(departure.heir))
            await mesh.gossip.publish(me, [departure.heir])
        await mesh.gossip.publish(me, self._directory.linked(me))

    async def _advance(self) -> None:
        """Take the next step of the leave. Once there is a departure, poll until the peer stops.

        The step follows from the stored state alone, so a start after a crash goes on from here.

        | This peer's departure | And | The step |
        |---|---|---|
        | None | | Nothing. A leave that crashed before storing one has not happened |
        | Not `emptied` | The cluster may have pieces | Wait for their keepers to move them |
        | Not `emptied` | It surely has none | Mark the departure `emptied` |
        | `emptied` | Agreements remain | Save the directory, and have the reviewer end them |
        | `emptied` | None remains | Save it, delete what crashes left, and say farewell |

        A final departure stops the daemon, so no worker runs after it.
        """
        departure, directory = self._departure, self._directory
        if not departure:
            return
        self.worker.wake()
        if self.phase is Phase.EMPTYING:
            if self._cluster.inventory.is_empty:
                directory.learn(codec.replace(departure, emptied=True))
            return
        await directory.save()
        if not self._reviewer.withdrawing:
            self._reviewer.withdrawing = True
            self._reviewer.worker.wake()
        if self.phase is Phase.FAREWELL:
            await self._cluster.upkeep.discard_garbage()
            await self._say_farewell(codec.replace(departure, final=True))

    async def _say_farewell(self, final: Departure) -> None:
        """Have another peer store the final departure, and only then take it up here.

        Taking it up stops this daemon for good, so it could never tell anyone afterwards. Raise an
        UnreachableError if no peer takes it.
        """
        assert final.emptied, "the members are erased after this, so they must hold no piece"
        directory = self._directory
        request = Exchange(
            (*directory.statements([directory.me]), directory.sign(final)), (), save=True
        )
        others = (
            directory.departures.keeper(directory.me),
            *filter(directory.alive, directory.successors()),
        )
        for peer in others:
            with suppress(P2PStoreError):
                await self._mesh.links.call(peer, request)
                directory.learn(final)
                return
        raise UnreachableError("no other peer answers")

    async def _on_bequeath(self, request: Bequeath, _: Incoming) -> Room:
        """Return how much room this peer has as an heir, and hold any transfers ready.

        It is refused if this peer is leaving too, or could not fold at a neighbor that is dead. The
        answer binds it to nothing: only the departure makes it the heir.
        """
        directory, name = self._directory, self._directory.own.name
        free = await self._cluster.writer.room()
        if self.phase:
            raise RefusedError(f"{name} is leaving too")
        for agreement in self._mesh.agreements.active:
            if not directory.alive(agreement.peer):
                raise RefusedError(f"{name} could not fold at {directory.name(agreement.peer)}")
        self._store.take_over(request.transfers)
        return Room(free)


def _fitting(transfers: list[Transfer]) -> tuple[Transfer, ...]:
    """Return as many of the transfers as one frame can carry, those with fewest extents first."""
    chosen, room = [], _MAX_EXTENTS
    for transfer in sorted(transfers, key=lambda transfer: len(transfer.extents)):
        if (room := room - len(transfer.extents)) >= 0:
            chosen.append(transfer)
    return tuple(chosen)
