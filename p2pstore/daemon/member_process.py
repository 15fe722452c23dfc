"""Runs `member serve`: a process that serves one folder, as a member, to one peer.

It stores shards that it cannot read, and never has the network secret. Its credentials stay in the
folder, so only its first start needs a token.
"""

import logging
import os
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from pathlib import Path

import psutil
from cryptography import x509

from p2pstore.disks import halves, marker
from p2pstore.disks.files.place import FolderPlace, in_use, sole_writer
from p2pstore.disks.interface import InUse
from p2pstore.disks.marker import Marker
from p2pstore.disks.remote.service import MemberService
from p2pstore.errors import CorruptError, NotFoundError, RefusedError
from p2pstore.home.invitation import Credentials
from p2pstore.home.listening import DEFAULT_LISTEN, listen
from p2pstore.model import envelope
from p2pstore.model.codec import Count, Value
from p2pstore.runtime import tasks
from p2pstore.runtime.files import ensure_file, make_folders, read_file
from p2pstore.runtime.host.owners import check_owner
from p2pstore.runtime.host.system import locked, system_runtime
from p2pstore.runtime.seam import Disk
from p2pstore.wire.transport import server
from p2pstore.wire.transport.frames import Traffic
from p2pstore.wire.transport.server import Routes
from p2pstore.wire.transport.sockets import split_address
from p2pstore.wire.transport.tls import TlsNetwork

log = logging.getLogger(__name__)

MAGIC = b"P2MP"
FILE_NAME = "p2pstore-process"
_LOCK = "p2pstore-lock"
_PEM = "p2pstore-tls.pem"


class Post(Value):
    """What a member process keeps in its directory. `port` is the one that it last listened on."""

    credentials: Credentials
    listen: str
    port: Count = 0


def load_post(disk: Disk, root: Path) -> Post:
    """Return what `root` was enlisted with, or raise a NotFoundError that says how to enlist it."""
    try:
        return envelope.unwrap(MAGIC, read_file(disk, root / FILE_NAME), Post)
    except (FileNotFoundError, NotADirectoryError, CorruptError) as error:
        raise NotFoundError(
            f"{root} has no credentials: mount its disk, or run `member invite INDEX` on the peer "
            "and pass the result as --token"
        ) from error


def serving_at(root: Path) -> str | None:
    """Return the address at which a live process serves `root`, or None.

    The process leaves its id and address in its lock file, and the id shows whether it still runs.
    """
    try:
        pid, address = (root / _LOCK).read_text().split()
        return address if {"member", "serve"} <= {*psutil.Process(int(pid)).cmdline()} else None
    except (OSError, ValueError, psutil.Error):
        return None


def enlist(disk: Disk, root: Path, credentials: Credentials, address: str = DEFAULT_LISTEN) -> Post:
    """Store credentials in a folder, make it the member that they name, and return its `Post`.

    | The folder has | It |
    |---|---|
    | That member's marker | Keeps its shards |
    | That member's marker from before a split | Is divided by each split that it missed |
    | Any other marker | Is refused |
    | No sound marker, but shards of another member | Is refused |
    | No sound marker otherwise | Is marked as filling, for the peer to rebuild |
    """
    split_address(address)
    identity, found = credentials.marker(filling=True), marker.read(disk, root)
    if isinstance(found, Marker):
        if not (identity.descends_from(found) or found.descends_from(identity)):
            raise RefusedError(f"{root} is another member's disk: pick an unused folder")
        for missed in () if found.pooled else identity.divisions[len(found.divisions) :]:
            halves.divide(disk, root, found, missed)
            found = found.divided(missed)
    else:
        marker.check_unused(disk, root, identity)
        marker.adopt(disk, root, identity)
    ensure_file(disk, root / FILE_NAME, envelope.wrap(MAGIC, post := Post(credentials, address)))
    return post


@asynccontextmanager
async def open_member(
    root: Path, credentials: Credentials | None = None, address: str | None = None
) -> AsyncIterator[str]:
    """Serve `root` for the length of the block, and yield the address that it listens on.

    With `credentials` the folder is enlisted first. Without them it must have been enlisted before,
    and `address` defaults to the one that it had.
    """
    runtime = system_runtime()
    disk = runtime.disk
    with ExitStack() as resources:
        check_owner(root, marker.FILE_NAME, (FILE_NAME, _PEM, _LOCK))
        if credentials:
            make_folders(disk, root)
        else:
            load_post(disk, root)
        resources.enter_context(locked(root / _LOCK, f"{root} is already being served"))
        with sole_writer(runtime, root):
            post = (
                enlist(disk, root, credentials, address or DEFAULT_LISTEN)
                if credentials
                else load_post(disk, root)
            )
        credentials, address = post.credentials, address or post.listen
        ensure_file(disk, pem_file := root / _PEM, credentials.pem)
        network = TlsNetwork(x509.load_der_x509_certificate(credentials.authority), pem_file)
        listener = resources.enter_context(
            closing(await listen(network.listen, address, post.port, "--listen"))
        )
        packed = envelope.wrap(
            MAGIC, Post(credentials, address, split_address(listener.address)[1])
        )

        async def keep_post() -> None:
            await runtime.offload(lambda: ensure_file(disk, root / FILE_NAME, packed))

        await keep_post()
        identity = credentials.marker()
        place = FolderPlace(runtime, root, lambda found: found.descends_from(identity))
        resources.callback(place.close)
        service = MemberService(place, identity, runtime.random_bytes, keep_post)
        service.add_routes(routes := Routes())
        if isinstance(await service.look(), InUse):
            raise in_use(root)
        async with tasks.background() as nursery:
            nursery.start_soon(server.serve, listener, routes.dispatch, Traffic(), service.admits)
            log.info("member %d is serving at tcp://%s", service.identity.member, listener.address)
            with suppress(OSError):  # The disk may be full.
                (root / _LOCK).write_text(f"{os.getpid()} {listener.address}")
            yield listener.address
