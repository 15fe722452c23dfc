"""Runs a peer on a real machine, with its lock, its TLS files and its control endpoint."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing, nullcontext
from pathlib import Path

from p2pstore.daemon.peer import Peer, open_peer
from p2pstore.home.home import NEEDED_FILES, Home
from p2pstore.runtime import tasks
from p2pstore.runtime.files import ensure_file
from p2pstore.runtime.host.owners import check_owner
from p2pstore.runtime.host.system import locked, system_runtime
from p2pstore.runtime.seam import Runtime
from p2pstore.wire.transport import control, server
from p2pstore.wire.transport.frames import Traffic
from p2pstore.wire.transport.tls import TlsNetwork

log = logging.getLogger(__name__)


@asynccontextmanager
async def open_daemon(
    path: Path,
    runtime: Runtime | None = None,
    *,
    joining: bool = False,
    services: Callable[[Peer, Home], AbstractAsyncContextManager[None]] = lambda *_: nullcontext(),
) -> AsyncIterator[Peer]:
    """Run the peer whose home is `path`. It answers clients once the block is entered.

    It fails if another daemon has the home's lock. `services` runs the S3 endpoint and the status
    page beside the peer: they are of higher layers, so the caller passes them in. For `joining`,
    see `open_peer`.
    """
    runtime = runtime or system_runtime()
    check_owner(path, "identity", NEEDED_FILES)
    home = Home.load(runtime.disk, path)
    folder = control.run_folder(path)
    folder.mkdir(mode=0o700, exist_ok=True)
    with locked(folder / "lock", f"a peer is already running in {path}: stop it first"):
        pem_file = folder / "tls.pem"
        ensure_file(runtime.disk, pem_file, home.identity.pem)
        network = TlsNetwork(home.identity.authority, pem_file)
        async with open_peer(runtime, network, home, joining=joining) as peer, services(peer, home):
            with closing(control.listen(path)) as listener:
                async with tasks.background() as nursery:
                    nursery.start_soon(
                        server.serve,
                        listener,
                        peer.switchboard.from_owner,
                        Traffic(),
                        server.anyone,
                    )
                    own = peer.mesh.directory.own
                    log.info("%s is serving at %s", own.name, own.address)
                    yield peer
