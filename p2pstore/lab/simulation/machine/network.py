"""Streams above TLS, on which frames are delayed, overtaken, repeated or held by a partition."""

import errno
import math
from collections.abc import Callable
from random import Random

import trio

from p2pstore.runtime.seam import Buffer
from p2pstore.wire.transport import frames

# Requests between clusters must be safe to repeat. A client's put is not, and TCP never does it.
_REPEATABLE = (
    b"\xa7SetFold",
    b"\xa9ListFolds",
    b"\xa7Propose",
    b"\xa8Exchange",
    b"\xa6Review",
    b"\xa4Bury",
)


class Switch:
    """`cut` holds the pairs of hosts between which nothing gets through, for now."""

    def __init__(self, nursery: trio.Nursery, rng: Random) -> None:
        self.cut: set[frozenset[str]] = set()
        self.isolated: set[str] = set()
        """The hosts that are cut off from every other."""
        self.unruly = 0.0
        """The chance that a frame is late, and that a request arrives again later."""
        self.latency: Callable[[frozenset[str]], float] = lambda _: 0.0
        """The seconds that a frame takes, one way, between a pair of hosts."""
        self.listeners: dict[str, SimulatedListener] = {}
        self._nursery = nursery
        self._rng = rng
        self._mended = trio.Event()

    def mend(self) -> None:
        """The `isolated` stay so."""
        self.cut.clear()
        self._mended.set()
        self._mended = trio.Event()

    async def reachable(self, pair: frozenset[str]) -> None:
        while self._is_cut(pair):
            await self._mended.wait()

    def carry(self, pair: frozenset[str], data: bytes, deliver: Callable[[bytes], None]) -> None:
        """Empty `data` is the end of the stream. A host's own clients are never disturbed."""
        chance = self.unruly if len(pair) > 1 and data != frames.PREAMBLE else 0.0
        if any(method in data[:64] for method in _REPEATABLE) and self._rng.random() < 2 * chance:
            self._nursery.start_soon(self._later, pair, data, deliver, self._rng.uniform(0, 3))
        delay = self._rng.expovariate(3) if self._rng.random() < chance else 0.0
        if len(pair) > 1 and (latency := self.latency(pair)):
            self._nursery.start_soon(self._later, pair, data, deliver, latency + delay)
        elif delay or self._is_cut(pair):
            first = data == frames.PREAMBLE
            self._nursery.start_soon(
                self._later, pair, data, deliver, 0.0 if first else delay + 0.01
            )
        else:
            deliver(data)

    def _is_cut(self, pair: frozenset[str]) -> bool:
        return pair in self.cut or (len(pair) > 1 and not self.isolated.isdisjoint(pair))

    async def _later(
        self, pair: frozenset[str], data: bytes, deliver: Callable[[bytes], None], delay: float
    ) -> None:
        await self.reachable(pair)
        await trio.sleep(delay)
        deliver(data)


class SimulatedStream:
    other: "SimulatedStream"

    def __init__(self, switch: Switch, host: "SimulatedNetwork", pair: frozenset[str]) -> None:
        self.host = host
        self._switch = switch
        self._pair = pair
        self._received = bytearray()
        self._ended = self._closed = False
        self._arrived = trio.Event()
        host.streams[self] = None

    async def authenticate(self) -> str:
        return self.other.host.name

    async def send(self, *parts: Buffer) -> None:
        await trio.lowlevel.checkpoint()
        if self._closed:
            raise OSError(errno.EPIPE, "the stream is closed")
        for part in parts:
            self._switch.carry(self._pair, bytes(part), self.other._deliver)

    async def receive_into(self, buffer: memoryview) -> int:
        while not (self._received or self._ended):
            self._arrived = trio.Event()
            await self._arrived.wait()
        count = min(len(buffer), len(self._received))
        buffer[:count] = self._received[:count]
        del self._received[:count]
        return count

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._received.clear()
            self._deliver(b"")
            self.host.streams.pop(self)
            self._switch.carry(self._pair, b"", self.other._deliver)

    def _deliver(self, data: bytes) -> None:
        if not self._ended:
            self._received += data
            self._ended = not data
            self._arrived.set()


class SimulatedListener:
    def __init__(self, switch: Switch, host: "SimulatedNetwork", address: str) -> None:
        self.host = host
        self.address = address
        self._switch = switch
        self.offer, self._offers = trio.open_memory_channel[SimulatedStream](math.inf)
        switch.listeners[address] = self

    async def accept(self) -> SimulatedStream:
        return await self._offers.receive()

    def close(self) -> None:
        if self._switch.listeners.get(self.address) is self:
            del self._switch.listeners[self.address]


class SimulatedNetwork:
    """One process's connections. `name` is the id that it proves, and by default its `place`."""

    def __init__(self, switch: Switch, name: str, place: str = "") -> None:
        self.name = name
        self.place = place or name
        self.streams: dict[SimulatedStream, None] = {}
        self._switch = switch
        self._dead = False

    def unplug(self) -> None:
        self._dead = True
        for stream in list(self.streams):
            stream.close()

    async def listen(self, address: str) -> SimulatedListener:
        return SimulatedListener(self._switch, self, address)

    async def dial(self, address: str) -> SimulatedStream:
        await trio.lowlevel.checkpoint()
        if listener := self._switch.listeners.get(address):
            await self._switch.reachable(pair := frozenset({self.place, listener.host.place}))
        if (
            not listener
            or self._switch.listeners.get(address) is not listener
            or self._dead
            or listener.host._dead
        ):
            raise OSError(f"nothing listens at {address}")
        ours, theirs = (SimulatedStream(self._switch, host, pair) for host in (self, listener.host))
        ours.other, theirs.other = theirs, ours
        listener.offer.send_nowait(theirs)
        return ours
