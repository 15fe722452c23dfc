"""Stores files on five peers, destroys disks and then a site, and reads everything back."""

import hashlib
import shutil
import sysconfig
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from pathlib import Path

from p2pstore.client.asynchronous import AsyncClient, connect
from p2pstore.errors import CorruptError, InvalidError
from p2pstore.lab.blueprint import Blueprint
from p2pstore.lab.local import LocalNetwork, temporary_network
from p2pstore.lab.topology import load_topology
from p2pstore.runtime import tasks
from p2pstore.runtime.host.threads import in_thread
from p2pstore.runtime.seam import Buffer
from p2pstore.wire.messages.control import Status
from p2pstore.wire.messages.objects import Explanation

MAX_FILES = 10_000
_VICTIM, _READER = "p1", "p2"
_AT_ONCE = 10
_SAMPLE_FILES = 10
_SAMPLE_MAX_BYTES = 16 * 1024 * 1024


@dataclass(frozen=True)
class Sample:
    path: Path
    peer: str
    key: str
    size: int
    sha256: str

    @property
    def address(self) -> str:
        return f"{self.peer}:demo/{self.key}"


@dataclass(frozen=True)
class Stored:
    samples: list[Sample]
    shard_bytes: int


@dataclass(frozen=True)
class Verified:
    """Every sample read back with the right hash. `explanation` is of the victim's largest."""

    samples: list[Sample]
    methods: Counter[str]
    crossed_bytes: int
    explanation: Explanation


Event = str | Stored | Verified


class _Hasher:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()

    def write(self, data: Buffer, /) -> int:
        self.hash.update(data)
        return len(data)


def choose_files(given: Sequence[Path]) -> list[Path]:
    """The user's files, or some from the Python installation. The largest come first."""
    if not given:
        library = Path(sysconfig.get_path("stdlib"))
        found = [
            *library.glob("*.py"),
            *library.glob("lib-dynload/*"),
            *library.glob("pydoc_data/*"),
        ]
        usable = [
            path for path in found if path.is_file() and path.stat().st_size < _SAMPLE_MAX_BYTES
        ]
        return _largest_first(usable)[:_SAMPLE_FILES]
    files: list[Path] = []
    for path in given:
        if not (path.is_dir() or path.is_file()):
            raise InvalidError(f"{path} is not a file or a folder: check the name")
        inside = filter(Path.is_file, path.rglob("*")) if path.is_dir() else [path]
        files += islice(inside, MAX_FILES + 1)
        if len(files) > MAX_FILES:
            raise InvalidError(f"the demo takes at most {MAX_FILES} files: name fewer")
    if not files:
        raise InvalidError("those folders hold no files: name others, or none")
    return _largest_first(files)


def _largest_first(files: list[Path]) -> list[Path]:
    return sorted(files, key=lambda path: (-path.stat().st_size, path))


async def run_demo(files: list[Path], report: Callable[[Event], None]) -> None:
    blueprint = Blueprint.of(load_topology("complete:5").cooperation)
    async with temporary_network("demo", blueprint) as network, AsyncExitStack() as stack:
        report("Starting five peers, each with 8 data and 4 parity disks (delta = 2)")
        # The demo does the damage itself, so the peers' warnings about it are no news.
        quietly = partial(connect, on_warning=lambda _: None)
        clients = {
            peer.name: await stack.enter_async_context(quietly(network.home(peer.name)))
            for peer in await network.up()
        }
        await _Demo(network, clients, report).run(files)


class _Demo:
    """`clients` has one client for each peer that is alive."""

    def __init__(
        self,
        network: LocalNetwork,
        clients: dict[str, AsyncClient],
        report: Callable[[Event], None],
    ) -> None:
        self._network = network
        self._clients = clients
        self._report = report

    async def run(self, files: list[Path]) -> None:
        samples = await self._store(files)
        home = self._network.home(_VICTIM)
        for disks, blow in ((range(2), "2 disks"), (range(2, 6), "4 more disks, 6 in all,")):
            self._report(f"Deleting {blow} of {_VICTIM}")
            for disk in disks:
                shutil.rmtree(home / "disks" / str(disk))
            await self._verify(samples)
        self._report(f"Killing {_VICTIM} and deleting its whole home; {_READER} reads its files")
        await self._network.kill(_VICTIM)
        shutil.rmtree(home)
        del self._clients[_VICTIM]
        await self._verify(samples)

    async def _store(self, files: list[Path]) -> list[Sample]:
        """With fewer files than peers, files are used again, so that every peer has data."""
        count = max(len(files), len(self._clients))
        samples = []
        for number, path, peer in zip(range(count), cycle(files), cycle(self._clients)):
            with path.open("rb") as file:
                digest = await in_thread(partial(hashlib.file_digest, file, "sha256"))
                samples.append(Sample(path, peer, str(number), file.tell(), digest.hexdigest()))
        await tasks.gather(lambda s: self._reader(s).put_file(s.address, s.path), samples, _AT_ONCE)
        self._report(Stored(samples, sum(s.usage.shard_bytes for s in await self._statuses())))
        return samples

    async def _verify(self, samples: list[Sample]) -> None:
        async def read_back(sample: Sample) -> None:
            await self._reader(sample).get_file(sample.address, hasher := _Hasher())
            if hasher.hash.hexdigest() != sample.sha256:
                raise CorruptError(f"{sample.path} did not read back as it was stored")

        before = await self._sent_bytes()
        await tasks.gather(read_back, samples, _AT_ONCE)
        crossed = await self._sent_bytes() - before
        explained = await tasks.gather(
            lambda s: self._reader(s).explain(s.address), samples, _AT_ONCE
        )
        methods = Counter(str(explanation.method) for explanation in explained)
        self._report(Verified(samples, methods, crossed, explained[0]))

    def _reader(self, sample: Sample) -> AsyncClient:
        return self._clients.get(sample.peer) or self._clients[_READER]

    async def _statuses(self) -> list[Status]:
        return await tasks.gather(AsyncClient.status, self._clients.values())

    async def _sent_bytes(self) -> int:
        return sum(status.traffic.sent_bytes for status in await self._statuses())
