"""Turns a member into its part of a split cluster.

Before a split, each parity member gets its half's shard of every row as `ROW.half`. Dividing the
member renames those into place, and calling the split off deletes them. Data shards stay as they
are, and are read through `Marker.claim`. The functions here block.
"""

from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from p2pstore.disks import marker
from p2pstore.disks.marker import Marker
from p2pstore.disks.shard import FILE_NAME, FOLDER_NAME, Shard
from p2pstore.errors import CorruptError, RefusedError
from p2pstore.model.lineage import Division
from p2pstore.runtime.seam import Disk

SUFFIX = ".half"
SECONDS = 3600.0
"""The time limit of a pass over all of a member's files."""


def divide(disk: Disk, root: Path, identity: Marker, division: Division, side: str = "") -> None:
    """Turn the member `identity` at `root` into its part of `division`. It may be repeated.

    | The marker at `root` is     | Then                                                    |
    |-----------------------------|---------------------------------------------------------|
    | Past this split already     | Nothing is done                                         |
    | `identity`, a data member   | The marker is rewritten                                 |
    | `identity`, a parity member | Prepared shards replace the old ones, files that are    |
    |                             | not the half's are removed, and the marker is rewritten |
    | Another, or missing         | RefusedError                                            |

    A pooled disk goes to the half `side`, and each of its parity slots is treated as such a member.
    The marker changes last, so a crash leaves a member that is divided again.
    """
    found = marker.read(disk, root)
    if isinstance(found, Marker) and found.descends_from(identity.divided(division, side)):
        return
    if not (isinstance(found, Marker) and found.is_same(identity)):
        raise RefusedError(f"{root} is not member {identity.member} of the cluster that split")
    codes = sorted({marker.recodes_of(root, tree) for tree in marker.trees(disk, root)})
    for slot in range(division.before.k, division.before.n):
        trees = [identity.tree(root, marker.tree_of(slot, code)) for code in codes]
        for tree in trees if identity.pooled else [root] * (slot == identity.member):
            _put_in_place(disk, tree, identity.slot(slot).divided(division))
    marker.adopt(disk, root, found.divided(division, side))


def _put_in_place(disk: Disk, tree: Path, divided: Marker) -> None:
    for folder, names in _folders(disk, tree):
        for name in sorted(names):
            if name.endswith(SUFFIX):
                disk.rename(folder / name, folder / name.removesuffix(SUFFIX))
            elif name + SUFFIX not in names and not _belongs(disk, folder / name, divided):
                disk.remove(folder / name)
        disk.sync_folder(folder)


def discard(disk: Disk, root: Path) -> None:
    """Durably remove every shard that was prepared for a split. It lists all of the rows."""
    for folder, names in _folders(disk, root):
        for name in sorted(names):
            if name.endswith(SUFFIX):
                disk.remove(folder / name)
        disk.sync_folder(folder)


def _folders(disk: Disk, root: Path) -> Iterator[tuple[Path, set[str]]]:
    """Yield each folder of rows, with the shard files that it had when it was listed."""
    rows = root / marker.ROWS_FOLDER
    with suppress(FileNotFoundError):
        for name in filter(FOLDER_NAME.fullmatch, disk.names(rows)):
            yield rows / name, set(filter(FILE_NAME.fullmatch, disk.names(rows / name)))


def _belongs(disk: Disk, path: Path, identity: Marker) -> bool:
    with closing(disk.open(path)) as file:
        try:
            identity.claim(Shard.parse(file).header)
        except CorruptError:
            return False
    return True
