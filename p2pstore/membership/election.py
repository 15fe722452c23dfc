"""Makes sure that a peer gets one heir, since two would both write to its namespace.

Most of its neighbors must promise, durably, before a departure is signed. They are asked in the
order of their ids, so of two claims that meet, one is turned away at its first vote.
"""

from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress

from p2pstore.errors import P2PStoreError, RefusedError, UnreachableError
from p2pstore.mesh.mesh import Mesh
from p2pstore.runtime import tasks
from p2pstore.wire.messages.mesh import Claim, Departure, Renounce, Vote
from p2pstore.wire.transport.server import Routes


class Election:
    """Plays both parts in electing an heir: the claimant that asks for votes, and the voter."""

    def __init__(self, mesh: Mesh) -> None:
        self._directory = mesh.directory
        self._agreements = mesh.agreements
        self._links = mesh.links
        self._gossip = mesh.gossip
        self._standing: tasks.Locks[str] = tasks.Locks()
        """By departing peer. Held from the first claim until the departure is announced."""

    def add_routes(self, routes: Routes) -> None:
        routes.add(Claim, lambda request, incoming: self._vote(request, incoming.sender))
        routes.add(
            Renounce, lambda request, incoming: self._renounce(request.peer, incoming.sender)
        )

    @asynccontextmanager
    async def held(
        self, peer: str, heir: str, *, lost: Collection[str] = ()
    ) -> AsyncIterator[Departure]:
        """Elect `heir` for `peer`, and yield the departure that the block must then store.

        If `peer` turns out to have a departure already, that one is yielded, with its own heir. The
        `lost` peers have no vote. If the election or the block raises a P2PStoreError, the voters'
        promises are given back.
        """
        async with self._standing[peer]:
            try:
                yield await self._elect(peer, heir, lost)
            except P2PStoreError:
                await self._give_back(peer)
                raise

    def _voters(self, peer: str) -> list[str]:
        departures = self._directory.departures
        return [voter for voter in self._directory.linked(peer) if not departures.is_final(voter)]

    async def _elect(self, peer: str, heir: str, lost: Collection[str]) -> Departure:
        """Ask each voter and this peer for a promise, and return the departure to announce.

        A voter that has promised another heir is asked again, after that heir has been asked to
        renounce its claim.

        | If | The claim |
        |---|---|
        | A voter fails, other than by being unreachable | Fails at once |
        | A vote is still for another heir, and no departure is known | Is refused at once |
        | All were asked, and `peer` has a departure | Gives way to that one |
        | There are voters, and half or more were unreachable | Is refused |
        | Otherwise | Gives a new departure |
        """
        directory, name = self._directory, self._directory.name
        voters, silent = [voter for voter in self._voters(peer) if voter not in lost], []
        for voter in sorted({*voters, directory.me} - {peer}):
            try:
                vote = await self._ask(voter, Claim(peer, heir))
                if vote.heir and vote.heir != heir:
                    with suppress(P2PStoreError):
                        directory.learn(
                            (await self._links.call(vote.heir, Renounce(peer))).departure
                        )
                    vote = await self._ask(voter, Claim(peer, heir))
            except UnreachableError:
                silent.append(name(voter))
                continue
            directory.learn(vote.departure)
            if vote.heir and vote.heir != heir and peer not in directory.departures:
                raise RefusedError(
                    f"{name(vote.heir)} has been chosen to inherit from {name(peer)}: let it "
                    "finish, or if it is gone too, evict it first"
                )
        if begun := directory.departures.get(peer):
            return begun
        if voters and 2 * len(silent) >= len(voters):
            raise RefusedError(
                f"most of the neighbors of {name(peer)} must answer, and {', '.join(silent)} did "
                "not: bring them back, or evict them in the same command"
            )
        return Departure(peer, heir, directory.epoch_after(peer))

    async def _renounce(self, peer: str, sender: str) -> Vote:
        """Drop this peer's claim to be the heir of `peer`, and return any departure it knows of.

        A leave or an eviction that a crash cut short must not bind the voters for ever. It is
        refused while the claim may still be alive: this peer is holding the election now, or `peer`
        answers and is not the one that asks.
        """
        if self._standing[peer].locked():
            raise RefusedError(f"{self._directory.own.name} is evicting it now")
        if sender != peer and await self._gossip.answers(peer):
            raise RefusedError(f"{self._directory.name(peer)} answers, and may be leaving now")
        async with self._standing[peer]:
            await self._give_back(peer)
        return Vote(departure=self._directory.departures.get(peer))

    async def _give_back(self, peer: str) -> None:
        """Release the voters that answer from their promises, unless `peer` has a departure."""

        async def give_back(voter: str) -> None:
            with suppress(P2PStoreError):
                await self._ask(voter, Claim(peer, None))

        assert self._standing[peer].locked(), "it could undo the votes of an election under way"
        if peer not in self._directory.departures:
            await tasks.gather(
                give_back, sorted({*self._voters(peer), self._directory.me} - {peer})
            )

    async def _ask(self, voter: str, claim: Claim) -> Vote:
        if voter == self._directory.me:
            return await self._vote(claim, voter)
        await self._links.probe(voter)
        return await self._links.call(voter, claim)

    async def _vote(self, claim: Claim, sender: str) -> Vote:
        """Answer a claim by the first row that fits. A claim with no heir takes a promise back.

        | If | The answer is |
        |---|---|
        | It has an heir, and the departing peer answers but is not the sender | A RefusedError |
        | That peer has a departure | The departure |
        | No heir is promised, or the one that is has left for good | The claim's heir, stored |
        | The sender is the departing peer, or the promised heir | The claim's heir, stored |
        | Otherwise | The heir that was promised before |
        """
        peer, departures = claim.peer, self._directory.departures
        if claim.heir and sender != peer and await self._gossip.answers(peer):
            raise RefusedError(
                f"{self._directory.name(peer)} still answers {self._directory.own.name}: "
                "run `leave` there, or stop it for good first"
            )
        async with self._agreements.deciding():
            if peer in departures:
                return Vote(departure=departures.get(peer))
            promised = self._agreements.ledger.promises.get(peer)
            # A peer that asks for itself is alive, and knows that no earlier claim went through.
            if promised is None or sender in (peer, promised) or departures.is_final(promised):
                await self._agreements.promise(peer, promised := claim.heir)
            return Vote(promised)
