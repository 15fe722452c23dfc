"""The simulator as an instrument: only the links take time, and no fault strikes unasked."""

import logging
import threading
from collections import deque
from collections.abc import Awaitable, Callable
from random import Random
from typing import TypeVar

import trio
import trio.testing

from p2pstore.client.asynchronous import AsyncClient
from p2pstore.errors import InvalidError
from p2pstore.lab.experiments.distances import Distances
from p2pstore.lab.simulation.machine.network import Switch
from p2pstore.lab.simulation.machine.site import Site
from p2pstore.lab.simulation.run import repeatable
from p2pstore.lab.simulation.world import World
from p2pstore.lab.topology import Topology
from p2pstore.runtime import tasks

T = TypeVar("T")

MAX_PEERS = 1000

# trio has one source of scheduling order in a process, and a Dask worker has many threads.
_ONE_AT_A_TIME = threading.Lock()


class Wires(Switch):
    """Keeps each stream in order, as TCP does. `tap` sees what passes between two hosts."""

    def __init__(self, nursery: trio.Nursery, rng: Random) -> None:
        super().__init__(nursery, rng)
        self.tap: Callable[[frozenset[str], bytes], None] = lambda *_: None
        self._in_flight: dict[Callable[[bytes], None], deque[bytes]] = {}

    def carry(self, pair: frozenset[str], data: bytes, deliver: Callable[[bytes], None]) -> None:
        if len(pair) == 1:
            deliver(data)
            return
        self.tap(pair, data)
        self._in_flight.setdefault(deliver, deque()).append(data)
        self._nursery.start_soon(self._arrive, deliver, self.latency(pair))

    async def _arrive(self, deliver: Callable[[bytes], None], seconds: float) -> None:
        await trio.sleep(seconds)
        deliver(self._in_flight[deliver].popleft())
        if not self._in_flight[deliver]:
            del self._in_flight[deliver]


class Testbed(World):
    switch: Wires

    def __init__(self, rng: Random, nursery: trio.Nursery, distances: Distances) -> None:
        super().__init__(rng, nursery, lambda _: None)
        self.switch = Wires(nursery, rng)
        self.distances = distances
        self._names: dict[str, str] = {}
        self._clients: dict[Site, AsyncClient] = {}

    def machine(self) -> Site:
        site = super().machine()
        site.stalls, site.storage.on_write = 0.0, lambda _: None
        return site

    def site(self, name: str) -> Site:
        """The latest machine of that name."""
        return next(site for site in reversed(self.sites) if site.name == name)

    def client(self, name: str) -> AsyncClient:
        if (site := self.site(name)) not in self._clients:
            self._clients[site] = site.client(self.trace)
        return self._clients[site]

    def enter(self, site: Site) -> None:
        self.sites.append(site)
        self._names[site.proves] = site.name

    def slow_down(self) -> None:
        """From now on, links take time. Building the network is cheaper without."""
        self._names |= {site.proves: site.name for site in self.sites}
        self.switch.latency = self._one_way_seconds

    def _one_way_seconds(self, pair: frozenset[str]) -> float:
        return self.distances.between(*sorted(self._names.get(host, "") for host in pair)) / 2000


def check_size(peers: int) -> None:
    if peers > MAX_PEERS:
        raise InvalidError(f"{peers:,} peers are above the simulator's limit of {MAX_PEERS:,}")


def simulate(
    topology: Topology,
    span_ms: tuple[float, float],
    seed: str,
    story: Callable[[Testbed], Awaitable[T]],
) -> T:
    """Tell a story on a network that has been built. The same seed gives the same result."""
    rng = Random(seed)

    async def main() -> T:
        async with tasks.background() as nursery:
            testbed = Testbed(rng, nursery, Distances(topology, span_ms, rng))
            await testbed.build(topology.cooperation)
            return await story(testbed)

    with _ONE_AT_A_TIME, repeatable(rng.getrandbits(64), logging.NullHandler()):
        return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
