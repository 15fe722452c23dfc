"""Remembers which of a member's files this process may not use, for as long as that lasts.

A change of owner or mode changes no stamp, so comparing stamps with the index cannot show it.
"""

from collections import deque
from collections.abc import Iterator
from pathlib import Path

from p2pstore.disks import floors, marker
from p2pstore.runtime.seam import Disk

_MAX_REMEMBERED = 16
_SAMPLES = 3


class Access:
    """The paths under one member's folder that were denied to this process: at most 16 of them."""

    def __init__(self, disk: Disk, root: Path) -> None:
        self.regained = 0
        """How often a `review` has found every known denial put right."""
        self._disk = disk
        self._root = str(root)
        self._rows, self._floors = str(root / marker.ROWS_FOLDER), str(root / floors.FOLDER)
        self._denied: list[str] = []
        self._samples: deque[str] = deque(maxlen=_SAMPLES)

    @property
    def trouble(self) -> str:
        """A message for the operator about the first denied path, or "" if there is none."""
        return next(map(denial, self._denied), "")

    def note_error(self, error: OSError) -> None:
        """Remember the path of a PermissionError. Any other error is ignored."""
        if isinstance(error, PermissionError) and error.filename:
            self._note(str(error.filename))

    def note_shard(self, path: str) -> None:
        """Keep a shard's path as a sample. A `review` tries the latest few in place of all."""
        self._samples.append(path)

    def can_read(self, path: str) -> bool:
        """Return whether this process may read `path`, and remember it if not. It blocks."""
        if not (allowed := self._disk.allows(path, write=False)):
            self._note(path)
        return allowed

    def review(self) -> None:
        """Find out anew which paths are denied. It blocks.

        It tries those that were, the main folders, the sample shards, and the folders above each.
        """
        known = list(self._denied)
        paths = (*known, self._rows, self._floors, *self._samples.copy())
        tried = sorted({step for path in paths for step in self._up_to_root(path)})
        denied = [p for p in tried if not self._disk.allows(p, write=not self._is_shard(p))]
        self._denied = denied[:_MAX_REMEMBERED]
        self.regained += bool(known and not denied)

    def _up_to_root(self, path: str) -> Iterator[str]:
        while path.startswith(self._root):
            yield path
            path = path.rpartition("/")[0]

    def _is_shard(self, path: str) -> bool:
        """Return whether `path` is a current shard. One is never changed, so need only be read."""
        *above, name = path.rsplit("/", 2)
        return above[0].endswith(f"/{marker.ROWS_FOLDER}") and name.isdigit()

    def _note(self, path: str) -> None:
        if len(self._denied) < _MAX_REMEMBERED and path not in self._denied:
            self._denied.append(path)


def denial(path: Path | str) -> str:
    """Return the message that tells the operator how to make `path` usable."""
    return f"{path} has the wrong owner or mode: `chown -R` or `chmod` it for the daemon's user"
