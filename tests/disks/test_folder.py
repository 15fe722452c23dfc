import threading
from dataclasses import replace

import trio

from p2pstore.disks.files.place import FolderPlace
from p2pstore.disks.marker import Marker
from p2pstore.disks.shard import ShardHeader
from p2pstore.model.manifest import Manifest
from p2pstore.runtime.host.system import SystemDisk, system_runtime

CLUSTER = "0123456789abcdef"


class PausingDisk(SystemDisk):
    def __init__(self):
        super().__init__()
        self.paused, self.resumed = threading.Event(), threading.Event()

    def rename(self, source, target):
        if str(source).endswith(".part"):
            self.paused.set()
            self.resumed.wait(30)
        super().rename(source, target)


async def test_a_scan_spares_the_file_of_a_mend_under_way(tmp_path):
    disk, identity = PausingDisk(), Marker(CLUSTER, 2)
    place = FolderPlace(replace(system_runtime(), disk=disk), tmp_path, lambda _: True)
    await place.mark(identity, adopt=True)
    member = place.member(identity)

    async def mend():
        await member.mend(ShardHeader(CLUSTER, 2, 3, 1, 4, Manifest(2, b"\3\4")), b"body", 0)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(mend)
        await trio.to_thread.run_sync(disk.paused.wait, 30)
        (tmp_path / "rows/0/4.part").write_bytes(b"torn")
        await member.scan(0)
        disk.resumed.set()
    assert [path.name for path in (tmp_path / "rows/0").iterdir()] == ["3"]
    assert bytes((await member.read(3, 0, 4))[1]) == b"body"
