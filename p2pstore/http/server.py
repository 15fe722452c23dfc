"""Serves HTTP/1.1 on a bounded number of connections. A fault on one ends that one only."""

import logging
import socket
from contextlib import closing
from functools import partial

from p2pstore.errors import P2PStoreError
from p2pstore.http.certificate import Certificate
from p2pstore.http.exchange import Handler
from p2pstore.wire.transport import admission
from p2pstore.wire.transport.admission import Quota, Seat, Seats
from p2pstore.wire.transport.sockets import SocketStream, accept

log = logging.getLogger(__name__)


async def serve(
    bound: socket.socket, handler: Handler, tls: Certificate | None, quota: Quota = admission.WEB
) -> None:
    """Answer requests until cancelled."""

    async def attend(connected: socket.socket, seat: Seat) -> None:
        try:
            with seat.held(), closing(connected), closing(_stream(connected, tls)) as stream:
                # Many peers never get a request, and need not spend memory on h11.
                from p2pstore.http.connection import Connection

                await Connection(stream, seat).run(handler)
        except P2PStoreError as error:
            log.warning("an HTTP response was cut short: %s", error)
        except OSError as error:
            log.debug("an HTTP connection ended: %s", error)
        except Exception:
            log.exception("an HTTP connection failed")

    await Seats(quota.connections(), quota.grace_seconds).serve(partial(accept, bound), attend)


def _stream(connected: socket.socket, tls: Certificate | None) -> SocketStream:
    connected.setblocking(False)
    connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    if tls:
        connected = tls.context.wrap_socket(
            connected, server_side=True, do_handshake_on_connect=False
        )
    return SocketStream(connected)
