"""A network of peer processes on one machine, formed the way that a real one is."""

import shutil
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path

import msgspec
import trio

from p2pstore.client.asynchronous import open_session
from p2pstore.client.levels import Leveller
from p2pstore.client.progress import STALL_SECONDS
from p2pstore.client.transfer import no_progress
from p2pstore.code.parameters import Parameters
from p2pstore.daemon import enrol
from p2pstore.daemon.member_process import enlist
from p2pstore.disks.remote.client import SCHEME
from p2pstore.errors import (
    InvalidError,
    NotFoundError,
    P2PStoreError,
    RefusedError,
    UnreachableError,
)
from p2pstore.home.home import RETIRED_FILE, Home
from p2pstore.home.listening import DEFAULT_LISTEN
from p2pstore.lab.blueprint import Blueprint
from p2pstore.lab.processes import MemberProcess, PeerProcess, Process
from p2pstore.runtime import tasks
from p2pstore.runtime.files import replace_file
from p2pstore.runtime.host.system import SystemDisk, locked
from p2pstore.wire.messages.control import Join, Meet, Status
from p2pstore.wire.transport import control

_STARTING_AT_ONCE = 6
_MEMBERS_AT_ONCE = 2
_MEETING_AT_ONCE = 8
_MEET_SECONDS = 5.0
# No peer's name starts with a dot.
_OWN_FOLDER = ".local"


class LocalNetwork:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self._file = self.folder / _OWN_FOLDER / "network.json"
        self._member_processes: dict[tuple[str, int], MemberProcess] = {}
        self._processes: dict[str, PeerProcess] = {}

    @property
    def exists(self) -> bool:
        return self._file.exists()

    @property
    def blueprint(self) -> Blueprint:
        try:
            return msgspec.json.decode(self._file.read_bytes(), type=Blueprint)
        except (FileNotFoundError, NotADirectoryError) as error:
            raise NotFoundError(
                f"{self.folder} holds no network: make one with `local up`"
            ) from error
        except msgspec.DecodeError as error:
            raise InvalidError(f"{self._file} is damaged: {error}") from error

    def home(self, name: str) -> Path:
        return self.folder / name

    def is_retired(self, name: str) -> bool:
        """Whether it has left, or has found out that it was evicted."""
        return (self.home(name) / RETIRED_FILE).exists()

    def running(self) -> list[str]:
        return [name for name in self.blueprint.codes if self.process(name).find()]

    async def note_peer(self, name: str, code: Parameters | None) -> None:
        """Record a later peer's code, or that it never came to be. Commands may do so at once."""
        while True:
            with suppress(RefusedError), locked(self._file.with_name("peers.lock"), ""):
                return self._store(self.blueprint.with_peer(name, code))
            await trio.sleep(0.01)

    def enlist_members(self, name: str) -> None:
        for index, member in enumerate(self.members(name)):
            if not member.is_enlisted:
                enlist(SystemDisk(), member.root, enrol.invite_member(self.home(name), index))

    def process(self, name: str) -> PeerProcess:
        if name not in self._processes:
            if name not in (names := self.blueprint.codes):
                raise NotFoundError(f"{self.folder} has no peer {name}; it has {', '.join(names)}")
            pid_file = self.folder / _OWN_FOLDER / f"{name}.pid"
            self._processes[name] = PeerProcess(self.home(name), pid_file)
        return self._processes[name]

    def member(self, name: str, index: int) -> MemberProcess:
        home, blueprint = self.process(name).home, self.blueprint
        if not blueprint.member_processes or not 0 <= index < blueprint.codes[name].n:
            raise NotFoundError(f"{name} has no process for member {index}: see --member-processes")
        pid_file = self.folder / _OWN_FOLDER / f"{name}+{index}.pid"
        return self._member_processes.setdefault(
            (name, index), MemberProcess(home, index, pid_file)
        )

    def create(self, blueprint: Blueprint) -> None:
        for name in blueprint.codes:
            if self.home(name).exists():
                raise InvalidError(f"{self.home(name)} is in the way: pick an unused folder")
        self._file.parent.mkdir(parents=True, exist_ok=True)
        self._store(blueprint)

    def turn_on_s3(self) -> None:
        self._store(msgspec.structs.replace(self.blueprint, s3=True))

    async def up(self) -> list[Status]:
        """Start every peer that has a home. On failure, stop those that this started."""
        blueprint = self.blueprint
        with locked(self._file.with_name("lock"), f"{self.folder} is already being started"):
            if not blueprint.formed:
                self._make_homes(blueprint)
            names = [name for name in blueprint.codes if Home.exists(self.home(name))]
            stopped = [process for process in self._all_processes() if not process.find()]
            try:
                found = await tasks.gather(self._start_unless_retired, names, _STARTING_AT_ONCE)
                started = [status for status in found if status]
                if not blueprint.formed:
                    await self._form(blueprint, started[0].address)
                await self._introduce(started)
                if not blueprint.formed:
                    await self._add_cycles(blueprint)
                    self._store(msgspec.structs.replace(blueprint, formed=True))
            except BaseException:
                with trio.CancelScope(shield=True):
                    await tasks.gather(Process.stop, stopped)
                raise
        return started

    async def down(self, *, kill: bool = False) -> None:
        """Peers stop first, so that none sees its members fail."""
        peers = [self.process(name) for name in self.blueprint.codes]
        for processes in (peers, self._all_processes()):
            await tasks.gather(lambda process: process.stop(kill=kill), processes)

    async def kill(self, name: str, member: int | None = None) -> None:
        await (self.process(name) if member is None else self.member(name, member)).stop(kill=True)

    async def start(self, name: str, member: int | None = None) -> Status:
        """A `member` that is named is started even if its disk was deleted, and is then empty."""
        if not Home.exists(self.process(name).home):
            raise NotFoundError(
                f"the home of {name} is gone: `local restore` rebuilds it. Meanwhile the other "
                f"peers can list and read its objects, as {name}:BUCKET/KEY"
            )
        Home.load(SystemDisk(), self.home(name)).check_in_service(SystemDisk())
        if member is not None and not (process := self.member(name, member)).is_enlisted:
            await process.stop()
            enlist(SystemDisk(), process.root, enrol.invite_member(self.home(name), member))
        status = await self._start_site(name, member)
        running = [other for other in self.running() if other != name]
        await tasks.gather(
            lambda other: self._meet(other, status.address), running, _MEETING_AT_ONCE
        )
        return status

    def members(self, name: str) -> list[MemberProcess]:
        blueprint = self.blueprint
        count = blueprint.codes[name].n if blueprint.member_processes else 0
        return [self.member(name, index) for index in range(count)]

    def _all_processes(self) -> list[Process]:
        return [
            p for name in self.blueprint.codes for p in (self.process(name), *self.members(name))
        ]

    async def _start_unless_retired(self, name: str) -> Status | None:
        try:
            return None if self.is_retired(name) else await self._start_site(name)
        except P2PStoreError:
            if self.is_retired(name):
                return None
            raise

    async def _start_site(self, name: str, only: int | None = None) -> Status:
        """Start the members, and then the peer: again, if its settings have had to change."""
        disk, peer = SystemDisk(), self.process(name)
        members = {
            i: m for i, m in enumerate(self.members(name)) if m.is_enlisted and only in (None, i)
        }
        if members or self.blueprint.s3:
            home = Home.load(disk, peer.home)
            places = list(home.settings.places)
            addresses = await tasks.gather(MemberProcess.start, members.values(), _MEMBERS_AT_ONCE)
            for index, address in zip(members, addresses, strict=True):
                places[index] = SCHEME + address
            s3 = home.settings.s3 or DEFAULT_LISTEN * self.blueprint.s3
            if (settings := replace(home.settings.with_places(places), s3=s3)) != home.settings:
                await peer.stop()
                replace_file(disk, home.config_file, settings.to_toml().encode())
        # A copy outside the home lets a restored peer answer S3 clients where it did before.
        port, copy = control.port_file(peer.home, "s3"), self._file.with_name(f"{name}.s3")
        if copy.exists() and not port.exists():
            port.parent.mkdir(mode=0o700, exist_ok=True)
            shutil.copyfile(copy, port)
        status = await peer.start()
        with suppress(OSError):
            shutil.copyfile(port, copy)
        return status

    def _make_homes(self, blueprint: Blueprint) -> None:
        secret = None
        for name, parameters in blueprint.peers.items():
            if not Home.exists(self.home(name)):
                disks = blueprint.pool_of(name, self.home(name))
                spec = enrol.PeerSpec(name, parameters, blueprint.block_bytes, disks=disks)
                enrol.create(self.home(name), spec, secret)
            self.enlist_members(name)
            secret = secret or enrol.invite(self.home(name)).secret

    async def _form(self, blueprint: Blueprint, founder: str) -> None:
        """Each peer joins through the first, and links to its neighbors among the earlier."""
        names = list(blueprint.peers)
        for position, name in enumerate(names[1:], 1):
            earlier = tuple(
                other for other in names[:position] if other in blueprint.neighbors[name]
            )
            async with open_session(self.home(name)) as session:
                joined = await session.call(Join(founder, earlier))
            if joined.problems:
                raise RefusedError(f"{name} could not join: {'; '.join(joined.problems)}")

    async def _add_cycles(self, blueprint: Blueprint) -> None:
        if blueprint.cycles:
            async with open_session(self.home(next(iter(blueprint.peers)))) as session:
                await Leveller(session, no_progress, STALL_SECONDS).arrange(blueprint.cycles)

    async def _introduce(self, peers: list[Status]) -> None:
        """Do now what gossip would do in a moment: the first learns from all, then tells all."""
        for _ in range(2):
            await tasks.gather(
                lambda peer: self._meet(peer.name, peers[0].address), peers[1:], _MEETING_AT_ONCE
            )

    async def _meet(self, name: str, address: str) -> None:
        # A peer that is dead or frozen is part of the experiment, not a failure of this command.
        with trio.move_on_after(_MEET_SECONDS), suppress(UnreachableError):
            async with open_session(self.home(name)) as session:
                await session.call(Meet(address))

    def _store(self, blueprint: Blueprint) -> None:
        replace_file(SystemDisk(), self._file, msgspec.json.format(msgspec.json.encode(blueprint)))


@asynccontextmanager
async def temporary_network(purpose: str, blueprint: Blueprint) -> AsyncIterator[LocalNetwork]:
    """One that is yet to be started. No process or file of it outlives the block."""
    with tempfile.TemporaryDirectory(prefix=f"p2pstore-{purpose}-") as folder:
        network = LocalNetwork(Path(folder))
        network.create(blueprint)
        try:
            yield network
        finally:
            with trio.CancelScope(shield=True):
                await network.down(kill=True)
