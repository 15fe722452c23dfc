"""Empties a member's folder, so that it can be used again."""

import errno
from contextlib import suppress
from pathlib import Path

from p2pstore.disks import floors, marker, shard
from p2pstore.runtime.seam import Disk

_OWN_PREFIX = "p2pstore-"


def erase(disk: Disk, root: Path) -> None:
    """Durably remove a member's shards, floors, other files and marker. It blocks.

    The marker goes last, so that what a crash leaves is still known to be this member's. Files
    whose names are not like p2pstore's stay where they are, and so do their folders.
    """
    for tree in marker.trees(disk, root):
        rows = tree / marker.ROWS_FOLDER
        for name in filter(shard.FOLDER_NAME.fullmatch, _names(disk, rows)):
            _erase_folder(disk, rows / name)
        _remove_if_empty(disk, rows)
        _erase_folder(disk, tree / floors.FOLDER)
        _remove_if_empty(disk, root / marker.SLOTS_FOLDER if tree == root else tree)
    for name in _names(disk, root):
        if name.startswith(_OWN_PREFIX) and name != marker.FILE_NAME:
            disk.remove(root / name)
    disk.sync_folder(root)
    disk.remove(root / marker.FILE_NAME)
    disk.sync_folder(root)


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
