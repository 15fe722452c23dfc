"""Watches the machine that a peer runs on, for troubles that are not those of one member."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import trio

from p2pstore.disks.files.access import denial
from p2pstore.disks.roster import Roster
from p2pstore.home.copier import Copier
from p2pstore.home.home import NEEDED_FILES, Home
from p2pstore.runtime import shortage
from p2pstore.runtime.seam import Runtime, Space
from p2pstore.runtime.spilling import SpillingConnection
from p2pstore.runtime.workers import Duty, Worker, Workers

_CHECK_SECONDS = 10.0
_ANSWER_SECONDS = 20.0
_LEAST_BYTES = 256 * 1024
_LEAST_FILES = 4
_SPARE_BYTES = 4 * 1024 * 1024


class Machine:
    """Reports troubles of the home's disk and of the process, and puts spilled indexes back.

    An index moves into memory when its file cannot be written. A worker here returns it once the
    disk has room. `indexes` is the peer's own list of open ones, which grows as catalogs are
    opened.
    """

    def __init__(
        self,
        runtime: Runtime,
        home: Home,
        roster: Roster,
        indexes: Sequence[SpillingConnection],
        copier: Copier,
        workers: Workers,
    ) -> None:
        self._runtime = runtime
        self._path = home.path
        self._roster = roster
        self._indexes = indexes
        self._copier = copier
        workers.add(Worker("storing the indexes", Duty.WATCH, self._store_indexes, _CHECK_SECONDS))

    async def troubles(self) -> list[str]:
        """Return the problems that `status` must name. A disk that hangs is one, after a while."""
        found = [f"the disk of {self._path} does not answer"]
        try:
            with trio.move_on_after(_ANSWER_SECONDS):
                await self._store_indexes()
                found = await self._runtime.offload(lambda: list(self._examine()))
        except OSError as error:
            lacking = shortage.is_shortage(error) and str(shortage.exhausted(error))
            found = [lacking or f"cannot read {self._path}: {error.strerror}"]
        for index in self._indexes:
            if index.problem:
                found.append(
                    f"the indexes cannot be written to {index.path.parent} ({index.problem}), and "
                    "are kept in memory: they go back once that disk has room for two copies"
                )
                break
        if self._copier.problem:
            await self._copier.flush()
        if problem := self._copier.problem:
            found.append(
                f"no member has a present copy of the home for the recovery kit: {problem}"
            )
        return list(dict.fromkeys(filter(None, (*found, self._roster.shortage))))

    async def _store_indexes(self) -> None:
        """Write each index that is kept in memory back to disk, if there is room for two copies."""
        for index in [index for index in self._indexes if index.problem]:
            space = await self._runtime.offload(self._space)
            if not _is_full(space) and space.free_bytes >= 2 * index.size + _SPARE_BYTES:
                index.return_to_disk()

    def _space(self) -> Space:
        return self._runtime.disk.space(self._path)

    def _examine(self) -> Iterator[str]:
        """Yield what is wrong with the home: a full disk, a denied path, lost files. It blocks."""
        disk = self._runtime.disk
        if _is_full(self._space()):
            yield (
                f"the disk of the home {self._path} is full, so its links and settings cannot "
                "change: free some room there"
            )
        files = [self._path / name for name in ("identity", *NEEDED_FILES)]
        denied = [p for p in (self._path, self._path / "index") if not disk.allows(p, write=True)]
        denied += (path for path in files if not disk.allows(path, write=False))
        yield from map(denial, denied[:1])
        with suppress(PermissionError):
            if "identity" not in disk.names(self._path):
                yield f"{self._path} has lost its files: stop the peer, and `restore` it"


def _is_full(space: Space) -> bool:
    no_files = space.free_files is not None and space.free_files < _LEAST_FILES
    return no_files or space.free_bytes < _LEAST_BYTES
