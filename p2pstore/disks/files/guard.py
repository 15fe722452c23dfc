"""Checks, at every operation, that a member's disk is still the one in its place."""

from contextlib import suppress
from pathlib import Path

from p2pstore.disks import marker
from p2pstore.disks.interface import MemberError
from p2pstore.disks.marker import Marker
from p2pstore.runtime.seam import Disk


class Guard:
    """Detects that a member's disk has been unmounted or swapped, by reading its marker."""

    def __init__(self, disk: Disk, root: Path, identity: Marker) -> None:
        self._disk = disk
        self._root = root
        self._path = str(root / marker.FILE_NAME)
        self._identity = identity
        self._last = identity.pack()

    def check(self) -> None:
        """Raise MemberError unless the folder still has this member's marker. It blocks.

        The marker is read every time, but parsed only when its bytes have changed.
        """
        with suppress(OSError):
            if self._disk.read(self._path, 0, len(self._last)) == self._last:
                return
        found = marker.read(self._disk, self._root)
        if not (isinstance(found, Marker) and found.is_same(self._identity)):
            raise MemberError(found if isinstance(found, str) else "another disk is in its place")
        self._last = found.pack()
