"""What every story has: sites, clients whose answers are checked, faults, and healing."""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from itertools import combinations
from random import Random

import trio

from p2pstore.client.levels import Leveller
from p2pstore.client.transfer import no_progress
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.errors import NotFoundError, P2PStoreError
from p2pstore.lab.simulation import operator
from p2pstore.lab.simulation.checks.inspector import Inspector, check_cycles
from p2pstore.lab.simulation.checks.model import Model, ViolationError
from p2pstore.lab.simulation.checks.oracle import Oracle
from p2pstore.lab.simulation.machine.network import Switch
from p2pstore.lab.simulation.machine.site import Site
from p2pstore.lab.simulation.workload import Workload
from p2pstore.runtime import tasks
from p2pstore.wire.messages.control import Join

HEAL_SECONDS = 600.0
_GOSSIP_SECONDS = 2.0
_PATIENCE_SECONDS = 200.0
# Late frames arrive, and a shard that failed to be read is tried again.
_SETTLE_SECONDS = 6.0
# The links that a story has made or ended can leave a peer so, and only an operator mends that.
_SHORT_OF_LINKS = ("short of the help", "would not survive the loss of its site")


class World:
    """`events` counts what happened, and `trace` is told of each thing as it does."""

    def __init__(
        self, rng: Random, nursery: trio.Nursery, trace: Callable[[str], None], pools: bool = False
    ) -> None:
        self.pools = pools
        """Whether most sites have a pool, whose disks are added and removed among the faults."""
        self.events: Counter[str] = Counter()
        self.rng = rng
        self.trace = trace
        self.secret = rng.randbytes(32)
        self.switch = Switch(nursery, rng)
        self.model = Model()
        self.sites: list[Site] = []
        self.changing: list[Site] = []
        """Those whose disks cannot be judged just now: they are being split, or rebuilt."""
        self.ids: dict[str, str] = {}
        """Of every peer that has had keys, by name."""
        self.workload = Workload(rng, self.model, self.note)
        self._nursery = nursery
        self._inspector = Inspector()
        self.oracle = Oracle(self.secret, self._inspector.written)
        self._violation: ViolationError | None = None
        self._machines: list[Site] = []

    def note(self, event: str, detail: str) -> None:
        self.events[event] += 1
        self.trace(f"{event} {detail}")

    def machine(self) -> Site:
        host = f"m{len(self._machines) + 1}"
        site = Site(host, self.rng, self.switch, self._nursery, self._inspector.on_write)
        site.pools = self.pools
        self._machines.append(site)
        return site

    def tally(self) -> Counter[str]:
        """The events, with the excuses that were used and the joint solves that were made."""
        running = (site.peer.cluster.reader.decoded for site in self._machines if site.peer)
        joint = sum(site.decoded["joint"] for site in self._machines)
        excused = {f"excused as {e.name.lower()}": n for e, n in self.model.excused.items()}
        solves = {"joint solve": joint + sum(decoded["joint"] for decoded in running)}
        codes = {"code changed": sum(site.terms.recodes for site in self.sites)}
        return self.events + Counter(excused) + Counter(solves) + Counter(codes)

    def add_keys(self, site: Site, count: int) -> None:
        self.ids[site.name] = site.id
        self.workload.addresses += [f"{site.name}:bucket/{key}" for key in range(count)]

    def kept_by(self, site: Site) -> list[str]:
        """The owners whose objects a running site keeps."""
        kept = site.peer.store.kept if site.peer else {}
        return [name for name, peer in self.ids.items() if peer in kept]

    def other(self, site: Site) -> Site:
        return self.rng.choice([other for other in self.sites if other is not site])

    def lose(self, site: Site, event: str = "lost site") -> None:
        """It is gone, with whatever it alone had."""
        self.note(event, site.name)
        self.sites.remove(site)
        self.model.forfeit(self.workload.addresses_of(site.name))
        site.switched_off, site.on_crash = True, lambda: None
        site.doom(0, power=False)

    async def insist(
        self, attempt: Callable[[], Awaitable[object]], done: Callable[[], bool] = lambda: False
    ) -> None:
        """Ask again and again, as an operator would."""
        deadline = trio.current_time() + _PATIENCE_SECONDS
        while not done():
            try:
                await attempt()
                return
            except P2PStoreError as error:
                self.trace(f"not yet: {error}")
                if trio.current_time() > deadline:
                    raise
            await trio.sleep(self.rng.uniform(0.2, 2))

    async def until(self, condition: Callable[[], bool], otherwise: str) -> None:
        deadline = trio.current_time() + _PATIENCE_SECONDS
        while not condition():
            if trio.current_time() > deadline:
                raise ViolationError(otherwise)
            await trio.sleep(0.5)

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
            steady = [site for site in self.sites if not (site in self.changing or site.has_left)]
            self._inspector.check_rows(steady, healed=False, in_full=not self.changing)
        except ViolationError as violation:
            self._violation = self._violation or violation

    def check(self) -> None:
        self.inspect()
        if self._violation:
            raise self._violation

    async def read_all(self, reader: Site, owner: str = "") -> int:
        """Check every key and listing, or those of one owner. Returns the bytes of the values."""
        workload = self.workload
        addresses = workload.addresses_of(owner) if owner else workload.addresses
        for address in {address.partition(":")[0]: address for address in addresses}.values():
            await workload.check_listing(reader, address)
        return sum([len(await workload.read(reader, address) or b"") for address in addresses])

    async def perhaps_recode(self) -> None:
        """Have a pool begin to change its code. Among faults it is seldom fit to."""
        if self.pools and self.rng.random() < 0.4:
            await self.strike(self.rng.choice(self.sites), "recode")

    def faults(self, usual: Sequence[str]) -> list[str]:
        return [*usual, *(operator.CHANGES if self.pools else ())]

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
            site.storage.full.add(str(rng.choice(site.disk_names)))
        elif fault == "partition":
            self.switch.cut.add(frozenset({site.place, other.place}))
        elif fault in operator.CHANGES:
            if await operator.change_disks(rng, site, fault, self.trace):
                self.note(f"{fault} begun", site.name)
        elif fault == "relief":
            self.relieve(site)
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
            self.relieve(site)
        await tasks.gather(Site.start, self.sites)

    async def reconnect(self) -> None:
        """Wait until the running sites have stopped shunning each other, and are all there."""

        def is_connected(site: Site) -> bool:
            directory = site.peer.mesh.directory if site.peer else None
            return bool(directory and all(directory.state(s.id) == "alive" for s in self.sites))

        await trio.sleep(_SETTLE_SECONDS)
        await self.until(lambda: all(map(is_connected, self.sites)), "gossip never settled")
        for site in self.sites:
            for other in self.sites if site.peer else ():
                assert site.peer
                site.peer.mesh.links.forgive(other.id)

    def note_given_up(
        self, owner: str, lost: Sequence[str], older: Sequence[str], tables: int, tolerable: bool
    ) -> None:
        """Only what was named may change, and if the damage was `tolerable`, nothing protected."""
        self.note("given up" if lost or tables else "nothing given up", f"{lost}, {tables} tables")
        for address in self.workload.addresses_of(owner):
            exposed = not (tolerable and self.model.is_protected(address))
            if address in lost and not exposed:
                raise ViolationError(f"{address} was protected, and has been given up")
            if address in lost or (tables and exposed):
                self.model.give_up(address, deleted=address in lost and address not in older)

    async def sync(self) -> None:
        await tasks.gather(lambda site: self.workload.sync(site, HEAL_SECONDS), self.sites)

    async def heal(self) -> None:
        self.note("heal", "")
        await self.calm()
        await trio.sleep(5)  # Frames that are still on their way arrive.
        await tasks.gather(self._repair, self.sites)
        await self.workload.clear_up(self.sites[0].session(self.trace))
        for site in self.sites:
            await self.sync()
            await site.client(self.trace).compact()
            site.weaken(())
        await self.check_healed()

    async def check_healed(self) -> None:
        for _ in range(2):  # One peer's repair can give another something to send again.
            await self.sync()
        if self.pools:
            await tasks.gather(lambda s: operator.settle(s, HEAL_SECONDS, self.trace), self.sites)
            await self.sync()
        seen = self._inspector.check_rows(self.sites, healed=True)
        check_cycles(self.sites)
        stored, live = 0, await self.read_all(self.rng.choice(self.sites))
        self.model.note_sync(self.workload.addresses, self.model.now())
        for site in self.sites:
            status = await site.client(self.trace).status()
            if problems := [p for p in status.problems if not any(s in p for s in _SHORT_OF_LINKS)]:
                raise ViolationError(f"after healing, {site.name} says: {problems}")
            if seen[site.id] != status.usage.piece_bytes:
                raise ViolationError(f"{site.name} counts other pieces than its disks hold")
            stored += status.usage.piece_bytes
        if stored < live:
            raise ViolationError(f"the inspector saw {stored} bytes of pieces for {live} of values")
        if stored > 1.4 * live + 8192 * len(self.ids):
            raise ViolationError(f"the clusters keep {stored} bytes for {live}")

    async def _damage(self, site: Site, member: int, fault: str) -> None:
        if fault == "rot":
            site.rot(member)
        elif fault == "I/O errors":
            site.storage.failing.add(str(member))
        elif fault == "failing flushes":
            site.storage.unflushing.add(str(member))
        elif fault == "hung disk":
            site.hang(member)
        elif fault in ("unplug", "lost disk"):
            site.unplug(member, for_good=fault == "lost disk")
        elif member not in site.unplugged:
            with suppress(P2PStoreError):
                client = site.client(self.trace)
                if not site.is_pool:
                    await client.replace_member(member, wait=False)
                elif member in site.disk_names:
                    await client.add_disk(site.path_of(member))

    def relieve(self, site: Site) -> None:
        site.cure()
        for index in sorted(site.unplugged):
            site.plug(index)
        if self.rng.random() < 0.3:
            self.switch.mend()

    async def _repair(self, site: Site) -> None:
        await operator.finish_recoding(site, HEAL_SECONDS, self.trace)
        client = site.client(self.trace)
        await client.replace_member()
        for disk in await client.disks() if site.is_pool else ():
            if disk.state == "missing":
                with suppress(NotFoundError):  # An earlier removal of it has just ended.
                    await client.remove_disk(disk.path)
        await client.sync(HEAL_SECONDS)
        await client.scrub()
        site.rotten = False
