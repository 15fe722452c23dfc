"""What a local disk does as a whole, for whichever slots it holds."""

import errno
from collections.abc import Collection
from pathlib import Path

from p2pstore.disks import halves, marker
from p2pstore.disks.files import erasing
from p2pstore.disks.files.access import Access
from p2pstore.disks.files.guard import Guard
from p2pstore.disks.interface import RESERVE_BYTES, MemberError, Room
from p2pstore.disks.jobs import READ_SECONDS, WRITE_SECONDS, Job, JobQueue
from p2pstore.disks.marker import Marker
from p2pstore.runtime.files import replace_file
from p2pstore.runtime.seam import Disk, Space

_TRIAL = "p2pstore-trial"
_TRIAL_BYTES = 1024 * 1024
_RESERVE_FILES = 384


class Volume:
    """The disk at `root`, while it has the marker `identity`. `Member` has the contracts."""

    def __init__(
        self, disk: Disk, queue: JobQueue, root: Path, identity: Marker, access: Access
    ) -> None:
        self.disk = disk
        self.queue = queue
        self.access = access
        self.guard = Guard(disk, root, identity)
        self._root, self._path = root, str(root)
        self._pooled = identity.pooled
        self._durable_trees = {root}

    def try_write(self) -> Job[None]:
        def try_write() -> None:
            self.guard.check()
            self.check_room(0 if self._pooled else RESERVE_BYTES, _TRIAL_BYTES)
            try:
                self.disk.write(self._root / _TRIAL, [bytes(4096)])
            finally:
                self.disk.remove(self._root / _TRIAL)

        return self.queue.job(try_write, WRITE_SECONDS)

    def room(self) -> Job[Room]:
        def room() -> Room:
            self.guard.check()
            space = self.disk.space(self._path)
            free = space.free_bytes - (0 if self._pooled else self._scaled(RESERVE_BYTES, space))
            return Room(max(0, int(free)), str(space.device), space.total_bytes)

        return self.queue.job(room, READ_SECONDS)

    def read_layout(self) -> Job[bytes]:
        def read_layout() -> bytes:
            content = marker.read_copy(self.disk, self._root, marker.LAYOUT_FILE)
            self.guard.check()
            return content

        return self.queue.job(read_layout, READ_SECONDS)

    def keep_layout(self, content: bytes) -> Job[None]:
        return self._keep(marker.LAYOUT_FILE, content, alone=True)

    def keep_copy(self, content: bytes) -> Job[None]:
        return self._keep(marker.COPY_FILE, content, alone=False)

    def erase(self) -> Job[None]:
        def erase() -> None:
            self.guard.check()
            erasing.erase(self.disk, self._root)

        return self.queue.job(erase, halves.SECONDS)

    def prune(self, codes: Collection[int]) -> Job[bool]:
        def prune() -> bool:
            self.guard.check()
            return not self._pooled or erasing.prune(self.disk, self._root, codes)

        return self.queue.job(prune, halves.SECONDS)

    def check_room(self, reserve: int, size: int) -> None:
        """Raise ENOSPC unless `size` more bytes leave `reserve`, and its share of inodes, free."""
        if reserve:
            space = self.disk.space(self._path)
            files = _RESERVE_FILES * reserve / RESERVE_BYTES
            no_files = space.free_files is not None and space.free_files < files
            if no_files or space.free_bytes - size < self._scaled(reserve, space):
                raise OSError(errno.ENOSPC, "the disk is full, but for a reserve for deleting")

    def make_tree(self, tree: Path, *, again: bool = False) -> None:
        """Durably make a slot's folder, unless that was done and is not wanted `again`."""
        if tree != self._root and (again or tree not in self._durable_trees):
            for folder in (tree.parent, tree):
                self.disk.make_folder(folder)
                self.disk.sync_folder(folder.parent)
            self._durable_trees.add(tree)

    def _keep(self, name: str, content: bytes, *, alone: bool) -> Job[None]:
        def keep() -> None:
            self.guard.check()
            replace_file(self.disk, self._root / name, content)

        job = self.queue.job(keep, WRITE_SECONDS)
        if alone and not self.queue.take_turn(job):
            raise MemberError("it is still writing an earlier layout")
        return job

    def _scaled(self, reserve: int, space: Space) -> float:
        """Return `reserve`, scaled so that all of it is at most a quarter. A pool does its own."""
        return reserve * (1.0 if self._pooled else min(1.0, space.total_bytes / 4 / RESERVE_BYTES))
