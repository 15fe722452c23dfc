"""The control endpoint: a Unix socket in a folder that only the home's owner can enter."""

import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import trio

from p2pstore.runtime.seam import Listener, Stream
from p2pstore.wire.transport import admission
from p2pstore.wire.transport.sockets import SocketListener, SocketStream

# sun_path holds 104 bytes on macOS and 108 on Linux.
_MAX_PATH_BYTES = 100
_BUFFER_BYTES = 2 * 1024 * 1024


def default_home() -> Path:
    return Path(os.environ.get("P2PSTORE_HOME") or Path.home() / ".p2pstore")


def run_folder(home: Path) -> Path:
    return home / "run"


def port_file(home: Path, service: str) -> Path:
    """It has the port that "s3" or "web" last listened on."""
    return run_folder(home) / f"{service}.port"


@contextmanager
def _socket_path(home: Path) -> Iterator[str]:
    path = run_folder(home).absolute() / "control"
    if len(os.fsencode(path)) <= _MAX_PATH_BYTES:
        yield str(path)
        return
    with tempfile.TemporaryDirectory(prefix="p2pstore-", dir="/tmp") as short:
        link = Path(short, "run")
        link.symlink_to(path.parent)
        yield str(link / path.name)


def _stream(connected: socket.socket) -> Stream:
    """Unlike TCP's, this buffer does not grow by itself, and a piece would take forty turns."""
    with suppress(OSError):
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
    return SocketStream(connected)


def listen(home: Path) -> Listener:
    """The caller holds the home's lock, so a socket that is already there is a dead one."""
    run_folder(home).chmod(0o700)
    bound = socket.socket(socket.AF_UNIX)
    try:
        with _socket_path(home) as path:
            Path(path).unlink(missing_ok=True)
            bound.bind(path)
            os.chmod(path, 0o600)
        bound.listen(512)
    except OSError:
        bound.close()
        raise
    return SocketListener(bound, str(home), _stream, admission.CONTROL)


async def dial(home: Path) -> Stream:
    with _socket_path(home) as path:
        opened = await trio.open_unix_socket(path)
    return _stream(socket.socket(fileno=opened.socket.detach()))
