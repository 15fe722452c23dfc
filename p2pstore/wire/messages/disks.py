"""The requests by which the owner of a peer's home changes its disks."""

from typing import ClassVar

from p2pstore.model.codec import Value
from p2pstore.wire.messages.control import DiskStatus, Outstanding
from p2pstore.wire.request import Done, Request


class Disks(Value):
    disks: tuple[DiskStatus, ...]
    pool: bool


class ListDisks(Request[Disks]):
    pass


class MakePool(Request[Done]):
    """Turn the members into a pool where they are, unless they are one."""

    seconds: ClassVar[float] = 600.0


class AddDisk(Request[Done]):
    """Take a folder or a process into the pool. For a disk that is being removed, call that off."""

    seconds: ClassVar[float] = 600.0
    place: str


class RemoveDisk(Request[Done]):
    """Begin to empty a disk. With `force`, even if the site then survives fewer."""

    seconds: ClassVar[float] = 600.0
    place: str
    force: bool = False


class FollowDisks(Request[Outstanding]):
    """What is left until the disk at `place` is not needed, or with none, until balance."""

    seconds: ClassVar[float] = 600.0
    place: str = ""
