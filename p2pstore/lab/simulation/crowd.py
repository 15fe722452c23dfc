"""Gossip alone, among many peers that store nothing, over links with latency."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from pathlib import Path
from random import Random

import trio

from p2pstore.code.parameters import Parameters
from p2pstore.lab.simulation.machine.disk import SimulatedDisk, Storage
from p2pstore.lab.simulation.machine.network import SimulatedNetwork, Switch
from p2pstore.mesh.agreements.terms import make_terms
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.mesh.gossip.protocol import ROUND_SECONDS, Gossip
from p2pstore.runtime import tasks
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.seam import Runtime
from p2pstore.wire.identity import Identity
from p2pstore.wire.messages.mesh import Agreement, PeerRecord
from p2pstore.wire.transport import server
from p2pstore.wire.transport.frames import Traffic
from p2pstore.wire.transport.links import Links

LATENCY_SECONDS = 0.025
_LOOK_SECONDS = 0.05
_MAX_ROUNDS = 300


async def _at_once(jobs: Sequence[Callable[[], None]], _habits: object = (), /) -> None:
    await trio.lowlevel.checkpoint()
    for job in jobs:
        job()


class Gossiper:
    directory: Directory

    def __init__(self, name: str, secret: bytes, rng: Random, switch: Switch) -> None:
        self.name = name
        self.id = rng.randbytes(8).hex()
        self.neighbors: list[Gossiper] = []
        self.traffic = Traffic()
        self._identity = Identity(secret, self.id, rng.randbytes(32))
        self._switch = switch
        disk = SimulatedDisk(Storage(rng, lambda _: None), lambda: None)
        self._cell = Cell(Runtime(disk, _at_once, rng.randbytes, lambda: 0), Path("/directory"))
        self._starts = 0
        self._scope = trio.CancelScope()

    def prepare(self, port: int = 1) -> None:
        """Load what it knew, as at a start."""
        self._starts += 1
        agreements = tuple(
            Agreement(other.id, b"\x0e\x0f", b"\x0e\x0f") for other in self.neighbors
        )
        code, address = make_terms(Parameters()), f"{self.name}:{port}"
        record = PeerRecord(self.id, self.name, self._starts << 32, address, code, agreements)
        self.directory = Directory(self._identity, self._cell, record)

    async def run(self) -> None:
        network, routes = SimulatedNetwork(self._switch, self.id), server.Routes()
        self._scope = trio.CancelScope()
        with self._scope, closing(await network.listen(self.directory.own.address)) as listener:
            async with tasks.background() as nursery:
                links = Links(network, nursery, self.directory.contact, self.traffic)
                self.directory.moved.connect(links.forgive)
                gossip = Gossip(self.directory, links)
                gossip.add_routes(routes)
                nursery.start_soon(
                    server.serve,
                    listener,
                    routes.dispatch,
                    self.traffic,
                    server.anyone,
                    links.forgive,
                )
                await gossip.run()

    def stop(self) -> None:
        self._scope.cancel()


class Crowd:
    """A ring in which each peer has the two nearest on each side, and at first knows only those."""

    def __init__(self, size: int, rng: Random, nursery: trio.Nursery) -> None:
        self.switch = Switch(nursery, rng)
        self.switch.latency = lambda _: LATENCY_SECONDS
        self._nursery = nursery
        secret = rng.randbytes(32)
        self.peers = [Gossiper(f"p{n}", secret, rng, self.switch) for n in range(1, size + 1)]
        for position, peer in enumerate(self.peers):
            peer.neighbors = [self.peers[(position + step) % size] for step in (-2, -1, 1, 2)]
            peer.prepare()
        for peer in self.peers:
            peer.directory.merge(other.directory.signed for other in peer.neighbors)
            nursery.start_soon(peer.run)

    def stop(self, peer: Gossiper) -> None:
        self.peers.remove(peer)
        peer.stop()

    def start(self, peer: Gossiper, port: int = 1) -> None:
        peer.prepare(port)
        self.peers.append(peer)
        self._nursery.start_soon(peer.run)

    def partition(self, some: Iterable[Gossiper]) -> None:
        inside = {peer.id for peer in some}
        outside = {peer.id for peer in self.peers} - inside
        self.switch.cut |= {frozenset({a, b}) for a in inside for b in outside}

    def is_agreed(self) -> bool:
        """Whether all know the same, and take every running peer for alive."""
        first = self.peers[0].directory
        same = all(peer.directory.digests.total == first.digests.total for peer in self.peers)
        return same and all(first.state(peer.id) == "alive" for peer in self.peers)

    async def rounds_until(self, condition: Callable[[], bool]) -> float:
        began = trio.current_time()
        with trio.fail_after(_MAX_ROUNDS * ROUND_SECONDS):
            while not condition():
                await trio.sleep(_LOOK_SECONDS)
        return (trio.current_time() - began) / ROUND_SECONDS

    async def rounds_until_all(self, knows: Callable[[Directory], bool]) -> float:
        return await self.rounds_until(lambda: all(knows(peer.directory) for peer in self.peers))

    async def traffic(self, rounds: int) -> float:
        """The bytes that a peer sends in a round, on average."""
        before = sum(peer.traffic.sent_bytes for peer in self.peers)
        await trio.sleep(rounds * ROUND_SECONDS)
        sent = sum(peer.traffic.sent_bytes for peer in self.peers) - before
        return sent / rounds / len(self.peers)
