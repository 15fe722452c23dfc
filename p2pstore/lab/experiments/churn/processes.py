"""Churn on real peer processes, on loopback ports and in a temporary folder."""

import logging
import shutil
import signal
import threading
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, suppress
from typing import TypeVar

import trio

from p2pstore.client.asynchronous import AsyncClient, connect
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.errors import P2PStoreError
from p2pstore.home.home import Home
from p2pstore.lab import changes
from p2pstore.lab.blueprint import Blueprint
from p2pstore.lab.local import LocalNetwork, temporary_network
from p2pstore.mesh.agreements.terms import MIN_BLOCK_BYTES
from p2pstore.runtime import tasks

T = TypeVar("T")

_STATUS_SECONDS = 2.0


class ProcessBackend:
    """A local network picks by itself the peer through which another joins or is restored."""

    def __init__(self, network: LocalNetwork) -> None:
        self._network = network
        self._bytes = 0
        self._received: dict[str, int] = {}
        self._reading = tasks.Locks[str]()

    def client(self, name: str) -> AbstractAsyncContextManager[AsyncClient]:
        return connect(self._network.home(name), on_warning=lambda _: None)

    async def traffic(self) -> int:
        await tasks.gather(self._read_counter, self._network.running())
        return self._bytes

    async def _read_counter(self, name: str) -> None:
        """Bytes count where they arrive, since a peer that leaves takes its counter along."""
        with trio.move_on_after(_STATUS_SECONDS), suppress(P2PStoreError):
            async with self._reading[name], self.client(name) as client:
                now = (await client.status()).traffic.received_bytes
                last = self._received.get(name, 0)
                self._bytes += now - last if now >= last else now
                self._received[name] = now

    async def join(self, name: str, code: Parameters, via: str) -> None:
        if Home.exists(self._network.home(name)):
            await self.start(name)
        else:
            await changes.add(self._network, name, code, None, wait=False)

    async def split(self, name: str, new: str) -> None:
        await changes.split(self._network, name, new, wait=False)

    def has_left(self, name: str) -> bool:
        return self._network.is_retired(name)

    async def kill(self, name: str) -> None:
        await self._read_counter(name)
        await self._network.kill(name)
        self._received.pop(name, None)

    async def start(self, name: str) -> None:
        await self._network.start(name)

    async def destroy(self, name: str) -> None:
        await self.kill(name)
        shutil.rmtree(self._network.home(name))

    async def restore(self, name: str, via: str) -> None:
        await changes.restore(self._network, name, wait=False)


def run(cooperation: Cooperation, story: Callable[[ProcessBackend], Awaitable[T]]) -> T:
    """Tell a story on a new network. No process or file outlives it, even after SIGTERM."""

    async def tell() -> T:
        blueprint = Blueprint.of(cooperation, MIN_BLOCK_BYTES)
        async with temporary_network("churn", blueprint) as network:
            await network.up()
            return await story(ProcessBackend(network))

    async def tell_until_terminated() -> T:
        with trio.open_signal_receiver(signal.SIGTERM) as signals:
            async with tasks.nursery() as nursery:

                async def watch() -> None:
                    await anext(signals)
                    nursery.cancel_scope.cancel()

                nursery.start_soon(watch)
                result = await tell()
                nursery.cancel_scope.cancel()
                return result
        signal.raise_signal(signal.SIGTERM)
        raise P2PStoreError("the trial was terminated")

    logging.getLogger("p2pstore").addHandler(logging.NullHandler())
    hears_signals = threading.current_thread() is threading.main_thread()
    return trio.run(tell_until_terminated if hears_signals else tell)
