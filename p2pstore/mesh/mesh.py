"""Connects this peer's directory, agreements and links into its place in the network."""

from p2pstore.errors import RefusedError
from p2pstore.mesh.agreements import ledger
from p2pstore.mesh.agreements.book import Agreements
from p2pstore.mesh.agreements.negotiator import Negotiator
from p2pstore.mesh.agreements.seeker import Seeker
from p2pstore.mesh.agreements.widener import Widener
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.mesh.gossip.protocol import Gossip
from p2pstore.runtime.signals import Signal
from p2pstore.runtime.workers import Workers
from p2pstore.wire.identity import is_peer
from p2pstore.wire.transport.links import Links
from p2pstore.wire.transport.server import Routes


class Mesh:
    """The parts of the mesh, wired together, with their background work added to `workers`.

    It keeps the peer's own record in step with its agreements. The `Reviewer`, which ends
    agreements, is not part of it, since that needs the cluster.
    """

    def __init__(
        self, directory: Directory, agreements: Agreements, links: Links, workers: Workers
    ) -> None:
        self.directory = directory
        self.agreements = agreements
        self.links = links
        self.gossip = Gossip(directory, links)
        self.negotiator = Negotiator(directory, agreements, links, workers)
        self.seeker = Seeker(directory, agreements, links, self.negotiator, workers)
        self.disputed: Signal[[str]] = Signal()
        """Emitted with a peer whose view of its agreement with this one seems to differ."""
        workers.spawn(self.gossip.run)
        directory.links_changed.connect(Widener(directory, agreements, workers).reconsider)
        agreements.changed.connect(self.seeker.reconsider, self._announce)
        directory.departed.connect(self.seeker.worker.wake)
        directory.moved.connect(links.forgive)
        self._announce()

    def add_routes(self, routes: Routes) -> None:
        self.gossip.add_routes(routes)
        self.negotiator.add_routes(routes)

    @property
    def neighbor_names(self) -> tuple[str, ...]:
        return tuple(sorted(self.directory.name(a.peer) for a in self.agreements.neighbors))

    def would_weaken(self, host: str) -> bool:
        """Return whether a piece here survives the loss of its site, and one at `host` would not.

        A piece survives if other clusters hold at least k equations about it, going by gossip.
        """
        directory = self.directory
        gone = [departure.peer for departure in directory.departures if departure.final]

        def survives(peer: str) -> bool:
            record = directory.record(peer)
            return bool(record and ledger.equations(record.agreements, gone) >= record.terms.k)

        return survives(directory.me) and not survives(host)

    async def meet(self, address: str) -> None:
        """Exchange directories with whichever peer is at `address`, and save the result."""
        await self.gossip.exchange(await self.peer_at(address))
        await self.directory.save()

    async def peer_at(self, address: str) -> str:
        """Connect to `address`, and return the id of the peer there. A member is a RefusedError."""
        if not is_peer(found := await self.links.meet(address)):
            raise RefusedError(f"a member answers at {address}, not a peer")
        return found

    async def link(self, peer: str) -> None:
        """Make `peer` a neighbor, dialling it even if it timed out lately."""
        if peer != self.directory.me:
            await self.links.probe(peer)
        await self.negotiator.link(peer)

    def _announce(self) -> None:
        """Put the sealed agreements, and any departure of this peer's own, into the directory."""
        sealed = sorted(self.agreements.sealed, key=lambda agreement: agreement.peer)
        self.directory.announce(self.agreements.terms, sealed)
        self.directory.learn(self.agreements.ledger.departure)
