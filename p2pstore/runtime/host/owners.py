"""Keeps one user's run from leaving files in a folder that its owner could then not use."""

import os
import pwd
import shlex
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from p2pstore.errors import RefusedError
from p2pstore.runtime.host.system import SystemDisk


def check_owner(folder: Path, witness: str, needed: Iterable[str] = ()) -> None:
    """Refuse a folder that is another user's, or in which a `needed` file may not be used.

    It belongs to whoever owns the file `witness`, or while there is none, to its own owner.
    """
    owner = _owner(folder / witness)
    owner = _owner(folder) if owner is None else owner
    # Root's folders are often made for others to use, and root can use whatever they leave.
    if owner not in (None, 0, os.geteuid()) and _owner_of_new_files(folder) != owner:
        assert owner is not None
        raise RefusedError(
            f"{folder} belongs to {_name(owner)}, who could not use files written by "
            f"{_name(os.geteuid())}: run this as {_name(owner)}, or else {remedy(folder)}"
        )
    disk = SystemDisk()
    for path in (folder, folder / witness, *(folder / name for name in needed)):
        # The others are replaced whole, so they need only be readable.
        changed_in_place = os.path.isdir(path) or path.name.endswith("lock")
        if not disk.allows(path, write=changed_in_place):
            raise RefusedError(f"{path} has the wrong owner or mode: {remedy(folder)}")


def remedy(folder: Path) -> str:
    quoted = shlex.quote(str(folder))
    return f"`chown -R {_name(os.geteuid())} {quoted}` and `chmod -R u+rwX {quoted}`"


def _owner(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_uid
    return None


def _owner_of_new_files(folder: Path) -> int:
    """Some file systems give every file one owner, whoever makes it."""
    with suppress(OSError), tempfile.TemporaryFile(dir=folder) as file:
        return os.fstat(file.fileno()).st_uid
    return os.geteuid()


def _name(user: int) -> str:
    with suppress(KeyError):
        return pwd.getpwuid(user).pw_name
    return str(user)
