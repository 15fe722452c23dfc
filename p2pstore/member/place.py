"""A local directory at which some member may be."""

from functools import partial
from pathlib import Path

from p2pstore.errors import RefusedError
from p2pstore.member import halves, marker
from p2pstore.member.base import Member
from p2pstore.member.directory import DirectoryMember
from p2pstore.member.marker import Marker
from p2pstore.member.worker import READ_SECONDS, WRITE_SECONDS, Worker
from p2pstore.runtime.seam import Runtime
from p2pstore.wire.lineage import Division


class DirectoryPlace:
    visits = 0

    def __init__(self, runtime: Runtime, root: Path) -> None:
        self.name = str(root)
        self._runtime = runtime
        self._root = root
        self._worker = Worker(runtime.pool)

    async def identify(self) -> Marker | str:
        read = partial(marker.read, self._runtime.disk, self._root)
        return await self._worker.job(read, READ_SECONDS)

    def member(self, identity: Marker) -> Member:
        return DirectoryMember(self._runtime, self._worker, self._root, identity)

    async def mark(self, identity: Marker, *, adopt: bool) -> None:
        disk, root = self._runtime.disk, self._root

        def mark() -> None:
            found = marker.read(disk, root)
            if not (isinstance(found, Marker) and found.is_same(identity)):
                if not adopt or isinstance(found, Marker):
                    raise RefusedError(f"{root} is another member's disk")
                marker.check_unused(disk, root, identity)
            marker.adopt(disk, root, identity)

        await self._worker.job(mark, WRITE_SECONDS)

    async def divide(self, identity: Marker, division: Division) -> None:
        divide = partial(halves.divide, self._runtime.disk, self._root, identity, division)
        await self._worker.job(divide, halves.SECONDS)
