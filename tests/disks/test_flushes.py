"""A change whose flush failed shows in the kernel's cache, and must not be believed for that."""

import errno
from dataclasses import replace

import pytest

from p2pstore.disks.files.place import FolderPlace
from p2pstore.disks.floors import Floor
from p2pstore.disks.interface import MemberError
from p2pstore.disks.marker import Marker
from p2pstore.disks.shard import ShardHeader
from p2pstore.model.manifest import Manifest
from p2pstore.runtime.host.system import SystemDisk, system_runtime

IDENTITY = Marker("0123456789abcdef", 2)
HEADER = ShardHeader(IDENTITY.cluster, 2, 3, 1, 4, Manifest(2, b"\3\4"))


class UnflushingDisk(SystemDisk):
    """The `failing` operations take effect, and then report an error."""

    failing = ()

    def _report(self, operation):
        if operation in self.failing:
            raise OSError(errno.ENOSPC, "flush failed")

    def write(self, path, parts):
        stamp = super().write(path, parts)
        self._report("write")
        return stamp

    def write_at(self, path, offset, data):
        if "undo" in self.failing and data == getattr(self, "first", None):
            raise OSError(errno.EIO, "write failed")
        self.first = getattr(self, "first", data)
        super().write_at(path, offset, data)
        self._report("write_at")

    def sync_folder(self, path):
        self._report("sync_folder")

    def sync_file(self, path):
        self._report("sync_file")

    def remove(self, path):
        self._report("remove")
        super().remove(path)


@pytest.fixture
def disk():
    return UnflushingDisk()


@pytest.fixture
async def start(disk, tmp_path):
    """Each call gives the member as a new process has it."""
    runtime = replace(system_runtime(), disk=disk)
    await FolderPlace(runtime, tmp_path, IDENTITY.is_same).mark(IDENTITY, adopt=True)
    return lambda: FolderPlace(runtime, tmp_path, IDENTITY.is_same).member(IDENTITY)


@pytest.mark.parametrize("failing", [{"write_at"}, {"sync_folder"}, {"write_at", "undo"}])
async def test_a_floor_is_not_shown_until_it_is_written_again(disk, start, failing):
    await start().set_floor(3, Floor(5))
    member, disk.failing = start(), failing
    with pytest.raises(MemberError):
        await member.set_floor(3, Floor(9, empty=True))
    disk.failing = ()
    assert (await member.probe(3)).floor == Floor(5)
    if "undo" not in failing:
        assert (await start().probe(3)).floor == Floor(5)
    await member.set_floor(3, Floor(9, empty=True))
    assert (await member.probe(3)).floor == Floor(9, empty=True)


async def test_a_scan_fails_unless_it_can_flush_the_floors_of_an_earlier_process(disk, start):
    await start().set_floor(3, Floor(5))
    disk.failing = {"sync_file"}
    with pytest.raises(MemberError):
        await start().scan(0)


@pytest.mark.parametrize("failing", [{"write", "remove"}, {"sync_folder"}])
async def test_a_staged_shard_is_never_shown(disk, start, failing, tmp_path):
    await (member := start()).mend(HEADER, b"body", 0)
    disk.failing = failing
    with pytest.raises(MemberError):
        await member.stage(HEADER, b"next", 0)
    disk.failing = ()
    assert (tmp_path / "rows/0/3.new").exists()
    assert (await member.probe(3)).stamps[1] is None


@pytest.mark.parametrize("change", ["commit", "mend"])
async def test_a_renamed_shard_is_hidden_until_it_is_written_again(disk, start, change):
    member = start()
    stamp = await member.stage(HEADER, b"body", 0)
    disk.failing = {"sync_folder"}
    with pytest.raises(MemberError):
        await (member.commit(3) if change == "commit" else member.mend(HEADER, b"body", 0))
    with pytest.raises(MemberError):
        await member.probe(3)
    disk.failing = ()
    slot = await member.probe(3)
    assert (slot.current, slot.usable, slot.stamps[0] != stamp) == (HEADER, True, True)
