"""Starts and stops the processes of a local network."""

import subprocess
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

import psutil
import trio

from p2pstore.client.asynchronous import connect
from p2pstore.daemon import member_process
from p2pstore.errors import P2PStoreError, UnreachableError
from p2pstore.runtime.seam import T
from p2pstore.wire.messages.control import Status

_POLL_SECONDS = 0.03
_START_SECONDS = 600.0
_STOP_SECONDS = 20.0


class Process:
    """A daemon. Its id is kept outside its folder, so that it can be stopped when that is gone."""

    def __init__(self, name: str, arguments: list[str], log_file: Path, pid_file: Path) -> None:
        self._name = name
        self._log_file = log_file
        self._pid_file = pid_file
        self._arguments = ["-P", "-m", "p2pstore", *arguments]
        self._child: subprocess.Popen[bytes] | None = None

    def find(self) -> psutil.Process | None:
        """The running process. One that has merely inherited its id is not it."""
        try:
            if self._child and self._child.poll() is None:
                return psutil.Process(self._child.pid)
            process = psutil.Process(int(self._pid_file.read_text()))
            return process if process.cmdline()[1:] == self._arguments else None
        except (OSError, ValueError, psutil.Error):
            return None

    async def launch(self, ready: Callable[[], Awaitable[T | None]]) -> T:
        """Start it if it is not running, and return the first answer that `ready` gives."""
        if answer := await ready():
            return answer
        if not self.find():
            with open(self._log_file, "ab") as log:
                self._child = subprocess.Popen(
                    [sys.executable, *self._arguments],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    cwd="/",
                    start_new_session=True,
                )
            self._pid_file.write_text(str(self._child.pid))
        with trio.move_on_after(_START_SECONDS):
            while self.find():
                if answer := await ready():
                    return answer
                await trio.sleep(_POLL_SECONDS)
        last = self._log_file.read_text(errors="replace").strip().rpartition("\n")[2]
        raise P2PStoreError(f"{self._name} did not start ({last}): see {self._log_file}")

    async def stop(self, *, kill: bool = False) -> None:
        """Returns when the process is gone. One that ignores SIGTERM is killed."""
        if process := self.find():
            with suppress(psutil.NoSuchProcess):
                if not kill:
                    process.terminate()
                    process.resume()
                    with trio.move_on_after(_STOP_SECONDS):
                        await _gone(process)
                process.kill()
                await _gone(process)
        if self._child:
            self._child.wait()
        self._pid_file.unlink(missing_ok=True)


class PeerProcess(Process):
    def __init__(self, home: Path, pid_file: Path) -> None:
        super().__init__(home.name, ["--home", str(home), "serve"], home / "peer.log", pid_file)
        self.home = home

    async def start(self) -> Status:
        return await self.launch(self._status)

    async def _status(self) -> Status | None:
        try:
            async with connect(self.home) as client:
                return await client.status()
        except UnreachableError:
            return None


class MemberProcess(Process):
    def __init__(self, home: Path, index: int, pid_file: Path) -> None:
        self.root = home / "disks" / str(index)
        name, log_file = f"member {index} of {home.name}", home / f"member-{index}.log"
        super().__init__(name, ["member", "serve", str(self.root)], log_file, pid_file)

    @property
    def is_enlisted(self) -> bool:
        return (self.root / member_process.FILE_NAME).exists()

    async def start(self) -> str:
        """Returns where it listens."""
        return await self.launch(self._address)

    async def _address(self) -> str | None:
        await trio.lowlevel.checkpoint()
        return member_process.serving_at(self.root)


async def _gone(process: psutil.Process) -> None:
    # A zombie's other threads may still be writing, and still hold the home's lock.
    while process.is_running() and (
        process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
    ):
        await trio.sleep(_POLL_SECONDS / 3)
