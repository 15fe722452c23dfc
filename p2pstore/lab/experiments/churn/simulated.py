"""Churn on the simulator's machines."""

from contextlib import AbstractAsyncContextManager, nullcontext

from p2pstore.client.asynchronous import AsyncClient
from p2pstore.code.parameters import Parameters
from p2pstore.home.invitation import Invitation
from p2pstore.lab.experiments.testbed import Testbed
from p2pstore.lab.simulation.machine.site import HALF, Site
from p2pstore.wire.messages.control import Join


class SimulatedBackend:
    def __init__(self, bed: Testbed) -> None:
        self._bed = bed
        self._bytes = 0
        self._halves: dict[str, tuple[Site, int]] = {}
        bed.switch.tap = self._count
        bed.slow_down()

    def _count(self, _: frozenset[str], data: bytes) -> None:
        self._bytes += len(data)

    def client(self, name: str) -> AbstractAsyncContextManager[AsyncClient]:
        return nullcontext(self._bed.client(name))

    async def traffic(self) -> int:
        return self._bytes

    async def join(self, name: str, code: Parameters, via: str) -> None:
        bed = self._bed
        if all(site.name != name for site in bed.sites):
            site = bed.machine()
            site.found(name, code, bed.secret)
            bed.distances.attach(name, via)
            bed.enter(site)
            await site.start()
        await bed.site(name).session(bed.trace).call(Join(bed.site(via).address))

    async def split(self, name: str, new: str) -> None:
        bed, site = self._bed, self._bed.site(name)
        if new not in self._halves:
            self._halves[new] = bed.machine(), len(site.terms.divisions)
        half, splits_before = self._halves[new]
        site.reload()
        if len(site.terms.divisions) == splits_before or site.split_record:
            await bed.client(name).split(new, HALF, listen=half.address)
            site.reload()
        half.receive_half(site)
        bed.distances.attach(new, name)
        bed.enter(half)
        await half.start()

    def has_left(self, name: str) -> bool:
        return self._bed.site(name).retired

    async def kill(self, name: str) -> None:
        self._bed.site(name).doom(0, power=False)

    async def start(self, name: str) -> None:
        await self._bed.site(name).start()

    async def destroy(self, name: str) -> None:
        self._bed.site(name).switched_off = True
        await self.kill(name)

    async def restore(self, name: str, via: str) -> None:
        bed, site = self._bed, self._bed.machine()
        await site.restore(name, Invitation(bed.secret, bed.site(via).address))
        bed.enter(site)
        await site.start()
