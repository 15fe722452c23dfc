"""Empties a member's folder, so that it can be used again."""

import errno
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from p2pstore.disks import floors, marker, shard
from p2pstore.runtime.seam import Disk

_OWN_FILE = re.compile(r"p2pstore-(member|home|layout|trial|process|lock|tls\.pem)(\.new)?")


def erase(disk: Disk, root: Path) -> None:
    """Durably remove a member's shards, floors, other files and marker. It blocks.

    The marker goes last, so that what a crash leaves is still known to be this member's. Files
    whose names p2pstore never gives stay where they are, and so do their folders.
    """
    for tree in marker.trees(disk, root):
        rows = tree / marker.ROWS_FOLDER
        for name in filter(shard.FOLDER_NAME.fullmatch, _names(disk, rows)):
            _erase_folder(disk, rows / name)
        _erase_rest(disk, tree)
        _remove_if_empty(disk, root / marker.SLOTS_FOLDER if tree == root else tree)
    for name in _names(disk, root):
        if _OWN_FILE.fullmatch(name) and name != marker.FILE_NAME:
            disk.remove(root / name)
    disk.sync_folder(root)
    disk.remove(root / marker.FILE_NAME)
    disk.sync_folder(root)


def prune(disk: Disk, root: Path, codes: Collection[int]) -> bool:
    """Remove some of the files that a pooled disk has of these codes. Return whether none is left.

    Each call removes about one folder of them, so that it ends soon. It blocks.
    """
    for tree in marker.trees(disk, root):
        if marker.recodes_of(root, tree) in codes:
            rows = tree / marker.ROWS_FOLDER
            for name in filter(shard.FOLDER_NAME.fullmatch, _names(disk, rows)):
                had = any(map(shard.FILE_NAME.fullmatch, _names(disk, rows / name)))
                _erase_folder(disk, rows / name)
                if had:
                    disk.sync_folder(rows)
                    return False
            _erase_rest(disk, tree)
            if tree != root:
                _remove_if_empty(disk, tree)
                disk.sync_folder(tree.parent)
    return True


def _erase_rest(disk: Disk, tree: Path) -> None:
    _remove_if_empty(disk, tree / marker.ROWS_FOLDER)
    _erase_folder(disk, tree / floors.FOLDER)


def _erase_folder(disk: Disk, folder: Path) -> None:
    for name in filter(shard.FILE_NAME.fullmatch, _names(disk, folder)):
        disk.remove(folder / name)
    _remove_if_empty(disk, folder)


def _names(disk: Disk, folder: Path) -> list[str]:
    with suppress(FileNotFoundError):
        return disk.names(folder)
    return []


def _remove_if_empty(disk: Disk, folder: Path) -> None:
    try:
        disk.remove_folder(folder)
    except OSError as error:
        if error.errno != errno.ENOTEMPTY:
            raise
        disk.sync_folder(folder)
