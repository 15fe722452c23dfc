"""A member's part in a split: the parity that was prepared for its half takes the old's place."""

from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from p2pstore.disks import marker
from p2pstore.disks.marker import Marker
from p2pstore.disks.shard import Shard
from p2pstore.errors import CorruptError, RefusedError
from p2pstore.model.lineage import Division
from p2pstore.runtime.seam import Disk

SUFFIX = ".half"
SECONDS = 3600.0
"""For a pass over all of a member's files."""


def divide(disk: Disk, root: Path, identity: Marker, division: Division) -> None:
    """The marker changes last, so a crash leaves a member that is divided again."""
    found = marker.read(disk, root)
    if isinstance(found, Marker) and found.descends_from(identity.divided(division)):
        return
    if not (isinstance(found, Marker) and found.is_same(identity)):
        raise RefusedError(f"{root} is not member {identity.member} of the cluster that split")
    divided = found.divided(division)
    for folder, names in _folders(disk, root) if identity.member >= division.whole[0] else ():
        for name in sorted(names):
            if name.endswith(SUFFIX):
                disk.rename(folder / name, folder / name.removesuffix(SUFFIX))
            elif name + SUFFIX not in names and not _belongs(disk, folder / name, divided):
                disk.remove(folder / name)
        disk.sync_folder(folder)
    marker.adopt(disk, root, divided)


def discard(disk: Disk, root: Path) -> None:
    for folder, names in _folders(disk, root):
        for name in sorted(names):
            if name.endswith(SUFFIX):
                disk.remove(folder / name)
        disk.sync_folder(folder)


def _folders(disk: Disk, root: Path) -> Iterator[tuple[Path, set[str]]]:
    rows = root / marker.ROWS_FOLDER
    with suppress(FileNotFoundError):
        for name in filter(str.isdigit, disk.names(rows)):
            yield rows / name, set(disk.names(rows / name))


def _belongs(disk: Disk, path: Path, identity: Marker) -> bool:
    with closing(disk.open(path)) as file:
        try:
            identity.claim(Shard.parse(file).header)
        except CorruptError:
            return False
    return True
