"""This peer's place in the network: gossip, agreements and departures together."""

from collections.abc import Callable

import trio

from p2pstore.code.layout import cycles
from p2pstore.errors import P2PStoreError, RefusedError, UnreachableError
from p2pstore.membership.election import Election
from p2pstore.mesh.agreements import ledger, terms
from p2pstore.mesh.agreements.book import Agreements
from p2pstore.mesh.agreements.negotiator import Negotiator
from p2pstore.mesh.agreements.reviewer import Reviewer
from p2pstore.mesh.agreements.seeker import Seeker
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.mesh.gossip.protocol import Gossip
from p2pstore.wire.identity import is_peer
from p2pstore.wire.messages.control import Joined
from p2pstore.wire.transport.links import Links
from p2pstore.wire.transport.server import Routes


class Mesh:
    def __init__(self, directory: Directory, agreements: Agreements, links: Links) -> None:
        self.has_folds_of: Callable[[str], bool] = lambda _: True
        self.directory = directory
        self.agreements = agreements
        self.links = links
        self.gossip = Gossip(directory, links)
        self.negotiator = Negotiator(directory, agreements, links)
        self.seeker = Seeker(directory, agreements, links, self.negotiator)
        self.reviewer = Reviewer(directory, agreements, links)
        self.election = Election(directory, agreements, links, self.gossip)
        agreements.watchers.append(self._announce)
        directory.on_moved.append(links.forgive)
        self._announce()

    def add_routes(self, routes: Routes) -> None:
        for part in (self.gossip, self.negotiator, self.reviewer, self.election):
            part.add_routes(routes)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            for part in (self.gossip, self.negotiator, self.seeker, self.reviewer):
                nursery.start_soon(part.run)

    def _announce(self) -> None:
        sealed = sorted(self.agreements.sealed, key=lambda agreement: agreement.peer)
        self.directory.announce(self.agreements.terms, sealed)
        self.directory.learn(self.agreements.ledger.departure)

    @property
    def neighbor_names(self) -> tuple[str, ...]:
        return tuple(sorted(self.directory.name(a.peer) for a in self.agreements.neighbors))

    @property
    def hierarchy(self) -> tuple[int, ...]:
        """A cycle that is being made or withdrawn lowers d0, and adds no level."""
        agreements, me = self.agreements, self.directory.me
        own, deltas = (
            terms.parameters_of(agreements.terms),
            (len(a.gives) for a in agreements.neighbors),
        )
        _, *helped = cycles.hierarchy(me, own, deltas, ledger.whole_cycles(agreements.active))
        return own.r - own.delta - self.reserved_slots, *helped

    @property
    def reserved_slots(self) -> int:
        """The parities that cycles take up here, or are about to."""
        in_use = (
            a.cycle
            for a in self.agreements.all
            if a.cycle and (not a.closing or self.has_folds_of(a.peer))
        )
        return cycles.reserved(self.directory.me, in_use)

    def would_weaken(self, host: str) -> bool:
        """Whether this peer's pieces survive the loss of their site here, and not at `host`."""
        directory = self.directory
        gone = [departure.peer for departure in directory.departures if departure.final]

        def survives(peer: str) -> bool:
            record = directory.record(peer)
            return bool(record and ledger.equations(record.agreements, gone) >= record.terms.k)

        return survives(directory.me) and not survives(host)

    async def meet(self, address: str) -> None:
        await self.gossip.exchange(await self._peer_at(address))
        await self.directory.save()

    async def _peer_at(self, address: str) -> str:
        if not is_peer(found := await self.links.meet(address)):
            raise RefusedError(f"a member answers at {address}, not a peer")
        return found

    async def link(self, peer: str) -> None:
        if peer != self.directory.me:
            await self.links.probe(peer)
        await self.negotiator.link(peer)

    async def join(self, address: str, neighbors: tuple[str, ...] | None) -> Joined:
        """Enter the network through the peer at `address`.

        Without `neighbors`, link to peers until their deltas cover the loss of this whole site.
        A newcomer that everyone refuses leaves no trace in the network.
        """
        directory = self.directory
        inviter = await self._peer_at(address)
        await self.gossip.exchange(inviter, tell=False)
        if len(directory.named(directory.own.name)) > 1:
            raise RefusedError(f"another peer is already named {directory.own.name}: pick --name")

        problems = []
        if neighbors is None:
            problems = await self.seeker.link_until(self.agreements.terms.k, inviter)
        for peer in [directory.find(name) for name in neighbors or ()]:
            try:
                await self.link(peer)
            except P2PStoreError as error:
                problems.append(str(error))
        if neighbors != () and not self.agreements.all:
            raise RefusedError(
                "; ".join(problems) or "degree limit: no peer has room for a neighbor"
            )

        await directory.save()
        await self.gossip.greet()
        try:
            await self.gossip.exchange(inviter)
        except UnreachableError as error:
            problems.append(str(error))
        return Joined(self.neighbor_names, tuple(problems))
