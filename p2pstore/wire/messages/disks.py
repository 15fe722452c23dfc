"""The requests by which the owner of a peer's home changes its disks."""

from typing import ClassVar

from p2pstore.model.codec import Count, Value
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


class Recode(Request[Done]):
    """Begin to change the pool's code. What is not named stays."""

    k: Count | None = None
    r: Count | None = None
    delta: Count | None = None


class FollowRecode(Request[Outstanding]):
    """What is left of a change of code. An error if it has failed."""


class FollowDisks(Request[Outstanding]):
    """What is left until the disk at `place` is not needed, or with none, until balance."""

    seconds: ClassVar[float] = 600.0
    place: str = ""
