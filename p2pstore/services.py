"""Runs a peer's S3 endpoint and status page beside it."""

import logging
import socket
from collections import Counter
from collections.abc import AsyncIterator, Mapping
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import replace

from p2pstore.daemon.peer import Peer
from p2pstore.home.home import Home
from p2pstore.home.listening import listen
from p2pstore.home.settings import Settings, is_wildcard
from p2pstore.http import server
from p2pstore.http.certificate import Certificate
from p2pstore.runtime import tasks
from p2pstore.runtime.files import ensure_file
from p2pstore.runtime.host.system import SystemDisk
from p2pstore.web.site import Website
from p2pstore.wire.messages.control import Endpoints
from p2pstore.wire.transport import admission, control
from p2pstore.wire.transport.sockets import bind, join_address, split_address

log = logging.getLogger(__name__)


@asynccontextmanager
async def open_services(
    peer: Peer, home: Home, overrides: Mapping[str, str] = {}
) -> AsyncIterator[None]:
    """`overrides` take the place of settings."""
    settings = replace(home.settings, **overrides)  # type: ignore[arg-type]
    settings.check(len(settings.places))
    certificate = home.path / settings.tls_certificate
    key = home.path / settings.tls_key if settings.tls_key else certificate
    tls = Certificate(certificate, key) if settings.tls_certificate else None
    s3_url = web_url = ""
    requests: Counter[tuple[str, int]] = Counter()
    with ExitStack() as sockets:
        async with tasks.background() as nursery:
            if tls:
                await nursery.start(tls.keep_fresh)
            if settings.s3:
                from p2pstore.s3.endpoint import Endpoint

                bound = sockets.enter_context(await _bind(home, "s3", settings.s3))
                s3_url = _url(settings, settings.s3, bound)
                endpoint = Endpoint(peer, home, settings.s3, requests)
                nursery.start_soon(server.serve, bound, endpoint.handle, tls, admission.S3)
                log.info("S3 is at %s", s3_url)
            if settings.web:
                bound = sockets.enter_context(await _bind(home, "web", settings.web))
                site = Website(peer, home, requests)
                web_url = _url(settings, settings.web, bound) + site.page_path
                nursery.start_soon(server.serve, bound, site.handle, tls, admission.WEB)
            peer.switchboard.endpoints = Endpoints(s3_url, web_url)
            yield


async def _bind(home: Home, service: str, address: str) -> socket.socket:
    file, last_port = control.port_file(home.path, service), 0
    with suppress(OSError, ValueError):
        last_port = int(file.read_text()) % 65536
    bound = await listen(bind, address, last_port, f"{service} in {home.config_file}")
    with suppress(OSError):  # A full disk must not keep the peer from starting.
        ensure_file(SystemDisk(), file, b"%d\n" % bound.getsockname()[1])
    return bound


def _url(settings: Settings, address: str, bound: socket.socket) -> str:
    host, _ = split_address(address)
    if is_wildcard(host):
        host, _ = split_address(settings.advertise or settings.listen)
    scheme = "https" if settings.tls_certificate else "http"
    return f"{scheme}://{join_address(host, bound.getsockname()[1])}"
