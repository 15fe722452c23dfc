"""What every story has: sites, clients whose answers are checked, faults, and healing."""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from random import Random

import trio

from p2pstore.client import sending
from p2pstore.client.levels import Leveller
from p2pstore.client.multipart import Multipart
from p2pstore.client.sending import source_of
from p2pstore.client.session import Channel
from p2pstore.client.transfer import no_progress
from p2pstore.code.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.errors import NotFoundError, P2PStoreError
from p2pstore.lab.simulation.inspector import Inspector, check_cycles
from p2pstore.lab.simulation.model import Model, ViolationError
from p2pstore.lab.simulation.network import Switch
from p2pstore.lab.simulation.site import Site
from p2pstore.names import Address
from p2pstore.runtime import tasks
from p2pstore.wire.messages.control import Join
from p2pstore.wire.messages.objects import Attributes, CreateBucket

HEAL_SECONDS = 600.0
_GOSSIP_SECONDS = 2.0
_IN_PARTS = 48
"""Of 256 puts, this many are multipart uploads."""
_SIZES = (0, 1, 300, 300, 3000, 3000, 9000, 20_000)


class World:
    """`events` counts what happened, and `trace` is told of each thing as it does."""

    def __init__(self, rng: Random, nursery: trio.Nursery, trace: Callable[[str], None]) -> None:
        self.events: Counter[str] = Counter()
        self.rng = rng
        self.trace = trace
        self.secret = rng.randbytes(32)
        self.switch = Switch(nursery, rng)
        self.model = Model()
        self.sites: list[Site] = []
        self.changing: list[Site] = []
        """Those whose disks cannot be judged just now: they are being split, or rebuilt."""
        self.addresses: list[str] = []
        self._nursery = nursery
        self._inspector = Inspector()
        self._violation: ViolationError | None = None
        self._machines = 0
        self._uploads: list[Multipart] = []

    def note(self, event: str, detail: str) -> None:
        self.events[event] += 1
        self.trace(f"{event} {detail}")

    def machine(self) -> Site:
        self._machines += 1
        host = f"m{self._machines}"
        return Site(host, self.rng, self.switch, self._nursery, self._inspector.on_write)

    async def found(self, codes: Sequence[Parameters]) -> None:
        """A network in which all are linked."""
        peers = {f"p{number}": code for number, code in enumerate(codes, 1)}
        await self.build(Cooperation(peers, combinations(peers, 2)))

    async def build(self, cooperation: Cooperation) -> None:
        for name, code in cooperation.peers.items():
            earlier = tuple(s.name for s in self.sites if s.name in cooperation.neighbors[name])
            self.sites.append(site := self.machine())
            site.found(name, code, self.secret)
            await site.start()
            if len(self.sites) > 1:
                await site.session(self.trace).call(Join(self.sites[0].address, earlier))
        if cooperation.cycles:
            await trio.sleep(_GOSSIP_SECONDS)
            session = self.sites[0].session(self.trace)
            await Leveller(session, no_progress, HEAL_SECONDS).arrange(cooperation.cycles)

    def inspect(self) -> None:
        """It may run inside a peer's disk operation, so what it finds is raised later."""
        try:
            steady = [site for site in self.sites if site not in self.changing]
            self._inspector.check_rows(steady, healed=False, in_full=not self.changing)
        except ViolationError as violation:
            self._violation = self._violation or violation

    def check(self) -> None:
        self.inspect()
        if self._violation:
            raise self._violation

    async def request(self, site: Site, kind: str) -> P2PStoreError | None:
        """One client's put, delete, get or compact. Returns why it was refused, if it was."""
        warnings: list[str] = []
        client, rng = site.client(warnings.append), self.rng
        own = [address for address in self.addresses if address.startswith(f"{site.name}:")]
        address = rng.choice(own if own and rng.random() < 0.6 else self.addresses)
        try:
            if kind == "get":
                await self._read(site, address, client.get, warnings)
            elif kind == "compact":
                await client.compact()
            else:
                value = rng.randbytes(rng.choice(_SIZES)) if kind == "put" else None
                write = self.model.begin(address, value)
                if value is None:
                    await client.delete(address)
                elif value and value[0] < _IN_PARTS:
                    await self._put_in_parts(site.session(warnings.append), address, value)
                else:
                    await client.put(address, value)
                write.ended, write.protected = self.model.now(), not warnings
        except P2PStoreError as error:
            self.note(f"{kind} refused", f"{address} via {site.name}: {error}")
            return error
        self.note(kind, f"{address} via {site.name}")
        return None

    async def read_all(self, reader: Site, owner: str = "") -> int:
        """Check every key, or those of one owner. Returns their bytes."""
        client = reader.client(self.trace)
        addresses = [a for a in self.addresses if not owner or a.startswith(f"{owner}:")]
        return sum([len(await self._read(reader, a, client.get, []) or b"") for a in addresses])

    async def strike(self, site: Site, fault: str) -> None:
        rng, other = self.rng, self.rng.choice([s for s in self.sites if s is not site] or [site])
        weak = rng.choice(sorted(site.weak)) if site.weak else None
        self.note(fault, f"{site.name}, member {weak}, against {other.name}")
        site.checkpoint_indexes()
        if fault in ("crash", "power cut"):
            changes = rng.choice([0, rng.randint(1, 12), rng.randint(1, 60)])
            site.doom(changes, power=fault != "crash")
        elif fault == "lost index":
            site.doom(0, power=False)
            site.lose_indexes()
        elif fault == "full":
            site.storage.full.add(str(rng.randrange(site.parameters.n)))
        elif fault == "partition":
            self.switch.cut.add(frozenset({site.proves, other.proves}))
        elif fault == "relief":
            self._relieve(site)
            await tasks.gather(
                lambda s: s.start(rng.choice([-1] * 9 + [rng.randint(1, 30)])), self.sites
            )
        elif weak is not None:
            await self._damage(site, weak, fault)
        self.inspect()

    async def calm(self) -> None:
        """End every fault that can be ended."""
        self.switch.unruly = 0.0
        self.switch.mend()
        for site in self.sites:
            site.spare()
            self._relieve(site)
        await tasks.gather(Site.start, self.sites)

    async def sync(self) -> None:
        await tasks.gather(lambda site: site.client(self.trace).sync(HEAL_SECONDS), self.sites)

    async def heal(self) -> None:
        self.note("heal", "")
        await self.calm()
        await trio.sleep(5)  # Frames that are still on their way arrive.
        await tasks.gather(self._repair, self.sites)
        while self._uploads:
            await replace(self._uploads.pop(), channel=self.sites[0].session(self.trace)).abort()
        for site in self.sites:
            await self.sync()
            await site.client(self.trace).compact()
            site.weak = set()
        await self.check_healed()

    async def check_healed(self) -> None:
        for _ in range(2):  # One peer's repair can give another something to send again.
            await self.sync()
        self.model.protect_all()
        self._inspector.check_rows(self.sites, healed=True)
        check_cycles(self.sites)
        stored, live = 0, await self.read_all(self.rng.choice(self.sites))
        for site in self.sites:
            status = await site.client(self.trace).status()
            if problems := [p for p in status.problems if "short of the help" not in p]:
                raise ViolationError(f"after healing, {site.name} says: {problems}")
            stored += status.usage.piece_bytes
        owners = {address.partition(":")[0] for address in self.addresses}
        if stored > 1.4 * live + 8192 * len(owners):
            raise ViolationError(f"the clusters keep {stored} bytes for {live}")

    async def _put_in_parts(self, channel: Channel, address: str, value: bytes) -> None:
        """An abort may overtake the completion, which must then keep its data or fail."""
        place, half = Address.parse(address), len(value) // 2
        upload = Multipart(channel, place, self.rng.randbytes(16).hex())
        self._uploads.append(upload)

        async def abort() -> None:
            await trio.sleep(self.rng.random() / 50)
            with suppress(P2PStoreError):
                await upload.abort()

        await channel.call(CreateBucket(place.peer, place.bucket))
        await upload.begin(Attributes())
        for number, part in ((2, value[half:]), (1, value[:half])):
            await sending.upload(channel, upload.part(number), source_of(part), no_progress)
        parts = [info async for _, info in upload.parts()]
        if len(parts) != 2:
            raise NotFoundError("a part is out of sight")
        async with tasks.nursery() as nursery:
            if self.rng.random() < 0.3:
                nursery.start_soon(abort)
            await upload.complete(parts, Attributes())
        self.note("put in parts", address)

    async def _damage(self, site: Site, member: int, fault: str) -> None:
        if fault == "rot":
            site.rot(member)
        elif fault in ("unplug", "lost disk"):
            site.unplug(member, for_good=fault == "lost disk")
        elif member not in site.unplugged:
            with suppress(P2PStoreError):
                await site.client(self.trace).replace_member(member, wait=False)

    def _relieve(self, site: Site) -> None:
        site.storage.full.clear()
        for index in sorted(site.unplugged):
            site.plug(index)
        if self.rng.random() < 0.3:
            self.switch.mend()

    async def _repair(self, site: Site) -> None:
        client = site.client(self.trace)
        await client.replace_member()
        await client.sync(HEAL_SECONDS)
        await client.scrub()

    async def _read(
        self, site: Site, address: str, get: Callable[[str], Awaitable[bytes]], warnings: list[str]
    ) -> bytes | None:
        began, value, excuse = self.model.now(), None, ""
        try:
            value = await get(address)
        except NotFoundError as error:
            excuse = str(error)
        unknown = "there is no peer named" in excuse
        if not (unknown or any("reached only" in text for text in (*warnings, excuse))):
            at_owner = address.startswith(f"{site.name}:") and not site.ledger.departure
            self.model.check_read(address, value, began, at_owner=at_owner)
        return value
