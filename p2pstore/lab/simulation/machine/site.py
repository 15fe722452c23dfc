"""One simulated machine: its storage, the peer process on it, and what can go wrong with them."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from random import Random
from typing import NamedTuple

import trio

from p2pstore.client.asynchronous import AsyncClient
from p2pstore.client.session import Session
from p2pstore.code import pooling
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.peer import Peer, open_peer
from p2pstore.disks.jobs import Job, JobQueue
from p2pstore.disks.marker import Marker
from p2pstore.disks.pool import layout
from p2pstore.disks.roster import Seat
from p2pstore.errors import FencedError, P2PStoreError, RefusedError
from p2pstore.home.home import CHARTER_MAGIC, Charter, Home, as_setting, member_locations
from p2pstore.home.invitation import Invitation
from p2pstore.home.kit import Kit
from p2pstore.home.settings import Settings
from p2pstore.lab.simulation.machine.disk import Folder, SimulatedDisk, Storage
from p2pstore.lab.simulation.machine.network import SimulatedNetwork, Switch
from p2pstore.lab.simulation.machine.seats import Seats, number_of, unpack_layout
from p2pstore.membership.restore import from_network
from p2pstore.membership.restore.from_kit import RestoreOptions, rebuild
from p2pstore.membership.split import decision
from p2pstore.mesh.agreements import ledger
from p2pstore.mesh.agreements.ledger import Ledger
from p2pstore.mesh.agreements.terms import MIN_BLOCK_BYTES, make_terms, parameters_of
from p2pstore.model import envelope
from p2pstore.runtime import tasks
from p2pstore.runtime.files import read_file, replace_file
from p2pstore.runtime.seam import Runtime
from p2pstore.wire.identity import Identity
from p2pstore.wire.messages.mesh import Terms
from p2pstore.wire.transport import server
from p2pstore.wire.transport.frames import Traffic

_HOME = Path("/home")
HALF = Path("/half")
"""Where a split puts the new peer's home."""
_INTERLEAVING = 0.2
_RESTART_SECONDS = 0.5
_YEAR_2026_NS = 1_767_225_600 * 10**9


@lru_cache(maxsize=64)
def _parse_settings(content: bytes) -> Settings:
    return Settings.from_toml(content, Path(), None)


@lru_cache(maxsize=64)
def _parse_charter(content: bytes) -> Charter:
    return envelope.unwrap(CHARTER_MAGIC, content, Charter)


class Snapshot(NamedTuple):
    """A home with its members, and its indexes."""

    home: Folder
    indexes: dict[Path, bytes]


class Site:
    """A machine with nothing on it, until a home is made there."""

    def __init__(
        self,
        host: str,
        rng: Random,
        switch: Switch,
        nursery: trio.Nursery,
        on_write: Callable[[bytes], None],
    ) -> None:
        self.address = f"{host}:1"
        self.storage = Storage(rng, self._on_write)
        self.pools = False
        """Whether a home that is made here may get a pool."""
        self.may_recode = True
        self.asked_to_recode = False
        self.tainted: set[Seat] = set()
        """The seats that a weak disk has had, which may have taken its damage with them."""
        self._weak_numbers: set[int | None] = set()
        self._inspect_write = on_write
        self.on_crash: Callable[[], None] = lambda: None
        self.weak: set[int] = set()
        """The members that faults may hit. All others must have a good shard of every row."""
        self.unplugged: dict[int, Folder] = {}
        self.retired = False
        """Its daemon has left the network, or has been put out of it."""
        self.switched_off = False
        self.fenced = 0
        """How often its daemon has stopped, or not started, because of another of the same peer."""
        self.rotten = False
        """Whether it may have bad shards that no scrub has come across."""
        self.peer: Peer | None = None
        self.decoded: Counter[str] = Counter()
        """How its daemons that have stopped decoded what they did."""
        self.stalls = 0.03
        """The chance that work on a thread takes time."""
        self._host = host
        self._rng = rng
        self._switch = switch
        self._nursery = nursery
        self._power_fails = False
        self._old_indexes: dict[Path, bytes] = {}
        self._clock_ns = _YEAR_2026_NS
        self._disk = SimulatedDisk(self.storage, self.crash)
        self._network = SimulatedNetwork(switch, host)
        self._scope = trio.CancelScope()
        self._stopped: trio.Event | None = None
        self._starting = trio.Lock()
        self._copied = False
        self._last_disks: list[str] = []
        self._hung: dict[str, trio.Event] = {}
        self._members: dict[JobQueue, str] = {}

    def found(self, name: str, parameters: Parameters, secret: bytes) -> None:
        settings = self._settings(parameters.n, member_locations((), parameters.n))
        terms = make_terms(parameters, MIN_BLOCK_BYTES)
        Home.draft(self._runtime(), _HOME, name, terms, settings, secret).create(self._disk)
        self.reload()

    def _settings(self, n: int, members: tuple[str, ...] = ()) -> Settings:
        """A pool has few bands, so that they hold several rows, and often little patience."""
        rng = self._rng
        if not self.pools or rng.random() < 0.15:
            return Settings(members, self.address)
        self.storage.unequal = rng.randint(1, 4)
        count = rng.choice([1, 2, 3, n, n + 1, n + 1])
        return Settings(
            listen=self.address,
            disks=tuple(f"disks/{name}" for name in range(count)),
            rebuild_minutes=rng.choice([0.01, 0.1, 10]),
            bands=rng.choice([2, 5, 8]),
        )

    async def restore(self, name: str, invitation: Invitation) -> None:
        runtime, settings = self._runtime(), self._settings(4)
        settings = settings.with_places(f"{_HOME}/{place}" for place in settings.places)
        visitor = from_network.visitor(runtime, invitation.secret)
        network = SimulatedNetwork(self._switch, visitor.name)
        await from_network.restore(runtime, network, visitor, invitation, name, _HOME, settings, 1)
        self.reload()

    def lose_home(self) -> None:
        """Only the members are left. It stays down until it is restored."""
        self.switched_off = True
        self.doom(0, power=True)
        self._last_disks = [*map(self.path_of, self.disk_names)] if self.is_pool else []
        self.lose_indexes()
        home = Folder({"disks": self.disks})
        self.storage.root.change({_HOME.name: home})
        for folder in (home, self.storage.root):
            folder.flush()

    async def restore_from_kit(self, secret: bytes) -> None:
        def network_of(identity: Identity) -> SimulatedNetwork:
            return SimulatedNetwork(self._switch, identity.name)

        runtime = replace(self._runtime(), disk=self.inspect())
        kept = [as_setting(_HOME, path) for path in self._last_disks]
        kit, wishes = (
            Kit(secret, self.id, self.name),
            RestoreOptions(kept or member_locations((), self.parameters.n)),
        )
        await rebuild(runtime, network_of, kit, self.name, _HOME, wishes)
        self.switched_off = False
        self.reload()

    def receive_half(self, other: "Site") -> None:
        """The disks and the home of a new half are carried here."""
        root = other.storage.root
        self.storage.root.change({_HOME.name: root.entries[HALF.name]})
        root.change({HALF.name: None})
        for folder in (root, self.storage.root):
            folder.flush()
        self.storage.ticks, self.storage.unequal = other.storage.ticks, other.storage.unequal
        self.reload()

    def snapshot(self) -> Snapshot:
        indexes = self._disk.snapshot_indexes() if self.running else self.storage.indexes
        return Snapshot(self.storage.folder(("home",)).copy(), indexes)

    def roll_back(self, snapshot: Snapshot, *, home: bool, members: Iterable[int]) -> None:
        """Put back the home's own files, or some members, or both. The daemon must be down."""
        assert not self.running
        old, disks = snapshot.home.copy(), self.disks
        old_disks = old.entries["disks"]
        assert isinstance(old_disks, Folder)
        for index in members:
            self.unplugged.pop(index, None)
            disks.change({str(index): old_disks.entries.get(str(index), Folder())})
        if home:
            old.change({"disks": disks})
            self.storage.root.change({_HOME.name: old})
            self.storage.indexes = self._old_indexes = snapshot.indexes
        for folder in (disks, old, self.storage.root):
            folder.flush()

    def receive_copy(self, other: "Site") -> None:
        """A copy of another machine's home, set up to listen here."""
        snapshot, self._copied = other.snapshot(), True
        self.storage.root.change({_HOME.name: snapshot.home})
        self.storage.root.flush()
        self.storage.indexes, self.storage.ticks = snapshot.indexes, other.storage.ticks
        home = Home.load(self.inspect(), _HOME)
        settings = replace(home.settings, listen=self.address)
        replace_file(self.inspect(), home.config_file, settings.to_toml().encode())
        self.reload()

    def reload(self) -> None:
        home = Home.load(self.inspect(), _HOME)
        self.id, self.name = home.charter.id, home.charter.name
        self.proves = home.identity.name
        self.place = self._host if self._copied else self.proves
        """What the network's faults know it by."""
        self._terms = home.charter.terms

    @property
    def terms(self) -> Terms:
        """As of the last `reload`, or of a change of code since, which takes effect at once."""
        with suppress(FileNotFoundError):
            stored = _parse_charter(read_file(self.inspect(), _HOME / "identity")).terms
            if stored.recodes != self._terms.recodes:
                self._terms = stored
                self.weaken(self.weak)
        return self._terms

    @property
    def has_left(self) -> bool:
        """Whether it has handed everything over, and so erases the disks that it can reach."""
        return self.retired or bool(self.peer and self.peer.parts.leaver.is_empty)

    @property
    def parameters(self) -> Parameters:
        return parameters_of(self.terms)

    def inspect(self) -> SimulatedDisk:
        """The storage, whatever has become of the process."""
        return SimulatedDisk(self.storage, lambda: None)

    @property
    def ledger(self) -> Ledger:
        return envelope.unwrap(
            ledger.MAGIC, read_file(self.inspect(), _HOME / "agreements"), Ledger
        )

    @property
    def split_record(self) -> decision.SplitRecord | None:
        return decision.load(self.inspect(), _HOME)

    @property
    def running(self) -> bool:
        return self._stopped is not None and not self._disk.dead

    @property
    def disks(self) -> Folder:
        return self.storage.folder(("home", "disks"))

    def member(self, index: int) -> Folder | None:
        found = self.unplugged.get(index) or self.disks.entries.get(str(index))
        return found if isinstance(found, Folder) else None

    @property
    def is_pool(self) -> bool:
        return bool(self._stored_settings().disks)

    @property
    def disk_names(self) -> list[int]:
        """The folders under `disks` that the settings list."""
        if not self.is_pool:
            return [*range(self.parameters.n)]
        return [int(place.rpartition("/")[2]) for place in self._stored_settings().disks]

    def tolerance(self, slots: int) -> int:
        """How many of its disks it is laid out to survive, if it can lose so many `slots`."""
        code, disks = self.parameters, len(self.disk_names)
        return (
            slots // pooling.most_slots(code.n, code.r - code.delta, disks)
            if self.is_pool
            else slots
        )

    def unused_disk_name(self) -> int:
        return 1 + max(*self.disk_names, *map(int, self.disks.entries))

    @staticmethod
    def path_of(disk: int) -> str:
        return f"{_HOME}/disks/{disk}"

    def seats(self, *, unplugged: bool) -> Seats:
        """Where its shards are now, with or without the disks that are `unplugged`."""
        found = (
            (i, self.member(i)) for i in self.disk_names if unplugged or i not in self.unplugged
        )
        home = self.storage.folder(("home",)) if self.is_pool else None
        disks = {name: disk for name, disk in found if disk}
        return Seats(self._own, self.terms, disks, home)

    def weaken(self, disks: Iterable[int]) -> None:
        """Let faults hit these disks, and no others."""
        self.weak, self.tainted = {*disks}, set()
        self._weak_numbers = {number_of(disk) for i in self.weak if (disk := self.member(i))}
        if self.weak and self.is_pool:
            self._on_layout(read_file(self.inspect(), _HOME / "layout"))

    @property
    def _own(self) -> Marker:
        return Marker(self.id, 0, divisions=self.terms.divisions, pooled=True)

    def _stored_settings(self) -> Settings:
        try:
            return _parse_settings(read_file(self.inspect(), _HOME / "config.toml"))
        except FileNotFoundError:
            return Settings(disks=tuple(self._last_disks))

    def _on_write(self, data: bytes) -> None:
        self._inspect_write(data)
        if self.weak and data.startswith(layout.MAGIC):
            self._on_layout(data)

    def _on_layout(self, content: bytes) -> None:
        self._weak_numbers |= {number_of(disk) for i in self.weak if (disk := self.member(i))}
        if found := unpack_layout(content, self._own, self.terms.recodes):
            for number in self._weak_numbers - {None}:
                self.tainted.update(found.seats_of(number or 0))

    def session(self, warn: Callable[[str], None]) -> Session:
        clients = SimulatedNetwork(self._switch, self.proves, self.place)
        return Session(_HOME, self._nursery, warn, lambda _: clients.dial(f"{self._host}:control"))

    def client(self, warn: Callable[[str], None]) -> AsyncClient:
        return AsyncClient(self.session(warn))

    async def start(self, crash_in: int = -1) -> None:
        async with self._starting:
            if not (self.running or self.retired or self.switched_off):
                if self._stopped is not None:
                    await self._stopped.wait()
                self._disk = SimulatedDisk(self.storage, self.crash)
                self._disk.crash_in = crash_in
                self._network = SimulatedNetwork(self._switch, self.proves, self.place)
                self._scope, self._stopped = trio.CancelScope(), trio.Event()
                # Clocks differ between machines, and step either way at a restart.
                self._clock_ns += self._rng.randint(-3600, 3600) * 10**9
                self._nursery.start_soon(self._run, ready := trio.Event(), self._stopped)
                with trio.CancelScope(shield=True):
                    await ready.wait()

    def doom(self, changes: int, *, power: bool) -> None:
        """Crash in the middle of a later change to the disk, or at once if `changes` is 0."""
        if self.running:
            self._power_fails, self._disk.crash_in = power, changes or -1
            if not changes:
                self.crash()

    def spare(self) -> None:
        self._disk.crash_in = -1

    def crash(self) -> None:
        """The index is not flushed, so a power cut takes it back to an earlier state."""
        indexes = self._disk.snapshot_indexes()
        if self._power_fails:
            self.storage.root.lose_power(self._rng)
            indexes = {
                p: self._rng.choice([now, self._old_indexes.get(p, b"")])
                for p, now in indexes.items()
            }
        self.storage.indexes = self._old_indexes = indexes
        self._disk.dead = True
        self._network.unplug()
        self._scope.cancel()
        self.on_crash()

    def checkpoint_indexes(self) -> None:
        if self.running:
            self._old_indexes = self._disk.snapshot_indexes()

    def lose_indexes(self) -> None:
        assert not self.running
        self.storage.indexes = self._old_indexes = {}

    def unplug(self, index: int, *, for_good: bool) -> None:
        """An empty mount point stays behind."""
        member = self.member(index)
        if member and "p2pstore-member" in member.entries:
            self._mount(index, Folder())
            self.unplugged[index] = member
        if for_good:
            self.unplugged.pop(index, None)

    def plug(self, index: int) -> None:
        if member := self.unplugged.pop(index, None):
            self._mount(index, member)

    def rot(self, index: int) -> None:
        member, self.rotten = self.member(index), True
        shards = [f for name, f in (member.files() if member else ()) if "/" in name and f.data]
        for file in self._rng.sample(shards, min(3, len(shards))):
            at = self._rng.choice([self._rng.randrange(len(file.data)), len(file.data) - 1])
            file.data = file.data[:at] + bytes([file.data[at] ^ 0x10]) + file.data[at + 1 :]

    def hang(self, index: int) -> None:
        """What is asked of the member from now on is done only when it is cured."""
        self._hung.setdefault(str(index), trio.Event())

    def cure(self) -> None:
        for sick in (self.storage.full, self.storage.failing, self.storage.unflushing):
            sick.clear()
        while self._hung:
            self._hung.popitem()[1].set()

    def _run_job(self, job: Callable[[], None]) -> trio.Event | None:
        """Run it, unless its disk hangs. The event is then set once it has run after all."""
        if not isinstance(job, Job):
            job()
            return None

        async def later(cured: trio.Event) -> None:
            await cured.wait()
            abandoned, job.abandoned = job.abandoned, False  # A thread is not called back.
            job()
            job.abandoned = abandoned
            done.set()

        if (cured := self._hung.get(self._members.get(job.queue, ""))) is not None:
            job.started, done = True, trio.Event()
            self._nursery.start_soon(later, cured)
            return done
        job()
        self._members.setdefault(job.queue, self._disk.last_member)
        return None

    def _mount(self, index: int, member: Folder) -> None:
        self.disks.change({str(index): member})
        self.disks.flush()

    def _runtime(self) -> Runtime:
        async def pool(jobs: Sequence[Callable[[], None]], _habits: object = (), /) -> None:
            """The jobs end in any order, and other tasks may run between any two."""
            rng, began = self._rng, trio.current_time()
            delays = [rng.uniform(0, 0.05) if rng.random() < self.stalls else 0 for _ in jobs]
            order = sorted(rng.sample(range(len(jobs)), len(jobs)), key=delays.__getitem__)
            hanging = []
            for turn, index in enumerate(order):
                if delays[index]:
                    await trio.sleep_until(began + delays[index])
                elif not turn or rng.random() < _INTERLEAVING:
                    await trio.lowlevel.checkpoint()
                hanging.append(self._run_job(jobs[index]))
            for done in hanging:
                if done is not None:
                    await done.wait()

        def wall_clock_ns() -> int:
            return self._clock_ns + int(trio.current_time() * 1e9)

        return Runtime(self._disk, pool, self._rng.randbytes, wall_clock_ns)

    async def _supervise(self) -> None:
        await trio.sleep(_RESTART_SECONDS)
        await self.start()

    async def _run(self, ready: trio.Event, stopped: trio.Event) -> None:
        runtime, network, disk = self._runtime(), self._network, self._disk
        try:
            with self._scope:
                async with open_peer(runtime, network, Home.load(disk, _HOME)) as peer:
                    self.peer = peer
                    with closing(await network.listen(f"{self._host}:control")) as listener:
                        async with tasks.background() as nursery:
                            dispatch = peer.switchboard.from_owner
                            nursery.start_soon(
                                server.serve, listener, dispatch, Traffic(), server.anyone
                            )
                            ready.set()
                            await peer.retirement()
                            self.retired = True
        except (OSError, P2PStoreError) as error:
            if not disk.dead:
                if not isinstance(error, RefusedError):
                    raise
                self.fenced += isinstance(error, FencedError)
                self.retired = not isinstance(error, FencedError)
                if self.peer and self.peer.mesh.directory.superseded:
                    self._nursery.start_soon(self._supervise)
        if self.peer:
            self.decoded.update(self.peer.cluster.reader.decoded)
        disk.dead, self.peer = True, None
        network.unplug()
        ready.set()
        stopped.set()
