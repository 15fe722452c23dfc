import errno
import threading
from contextlib import suppress
from pathlib import Path

from p2pstore.runtime.host.system import SystemDisk
from p2pstore.runtime.seam import Space


class FaultyDisk(SystemDisk):
    """The real disk, except where `fault(operation, path)` raises."""

    def __init__(self):
        self.fault = lambda operation, path: None
        self.stopped = lambda: False
        self.opened = 0
        self.capacity = None
        """If set, each member is on a disk of this size."""
        self.sizes = {}
        """By the name of its folder, the size of each disk that is a file system of its own."""

    def fail(self, code, when):
        def fault(operation, path):
            if operation not in ("open", "sync") and when(operation, path):
                raise OSError(code, errno.errorcode[code])

        self.fault = fault

    def stop_after(self, changes):
        """Let this many changes to shards happen and no more, as if the process had died."""
        left, lock = [changes], threading.Lock()

        def stopped(_, path):
            with lock:
                left[0] -= "disks" in path.parts
                return left[0] < 0

        self.fail(errno.EIO, stopped)
        self.stopped = lambda: left[0] < 0
        return self.stopped

    def heal(self):
        self.stopped = lambda: False
        self.fault = lambda operation, path: None

    def open(self, path):
        self.fault("open", path := Path(path))
        self.opened += "rows" in path.parts
        return super().open(path)

    def read(self, path, offset, length):
        self.fault("open", Path(path))
        return super().read(path, offset, length)

    def space(self, path):
        name = Path(path).name
        if (size := self.sizes.get(name, self.capacity)) is None:
            return super().space(path)
        used = 0
        for file in Path(path).glob("**/rows/*/*"):
            with suppress(FileNotFoundError):
                used += file.stat().st_size
        return Space(size - used, size, None, hash(name) if name in self.sizes else 0)

    def write(self, path, parts):
        self.fault("write", path := Path(path))
        if "rows" in path.parts:
            root = path.parents[4 if path.parents[3].name == "slots" else 2]
            if self.space(root).free_bytes < sum(map(len, parts)):
                raise OSError(errno.ENOSPC, "ENOSPC")
        return super().write(path, parts)

    def write_at(self, path, offset, data):
        self.fault("write", path := Path(path))
        super().write_at(path, offset, data)

    def rename(self, source, target):
        self.fault("rename", target := Path(target))
        super().rename(source, target)

    def sync_folder(self, path):
        self.fault("sync", path := Path(path))
        super().sync_folder(path)

    def remove(self, path):
        self.fault("remove", path := Path(path))
        super().remove(path)
