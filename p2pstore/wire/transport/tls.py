"""The real network: TCP with mutual TLS 1.3."""

import socket
import ssl
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from p2pstore.errors import RefusedError
from p2pstore.runtime.seam import Listener, Stream
from p2pstore.wire.identity import certified
from p2pstore.wire.transport import admission
from p2pstore.wire.transport.sockets import (
    SocketListener,
    SocketStream,
    bind,
    join_address,
    split_address,
)

_RECORD_BYTES = 16 * 1024


class _TlsStream(SocketStream):
    def __init__(
        self, authority: x509.Certificate, context: ssl.SSLContext, connected: socket.socket
    ) -> None:
        connected.setblocking(False)
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
        self._authority = authority
        self._tls = context.wrap_socket(
            connected,
            server_side=context.protocol == ssl.PROTOCOL_TLS_SERVER,
            do_handshake_on_connect=False,
        )
        super().__init__(self._tls)

    async def authenticate(self) -> str:
        await self._attempt(self._tls.do_handshake, writes=False)
        try:
            return certified(self._authority, self._tls.getpeercert(binary_form=True) or b"")[0]
        except RefusedError as error:
            raise PermissionError(str(error)) from error

    def _receive_now(self, buffer: memoryview) -> int:
        """A read gives one record, so go on for as long as they are full."""
        total = count = self._tls.recv_into(buffer)
        limit = min(len(buffer), 16 * _RECORD_BYTES)
        with suppress(ssl.SSLWantReadError, ssl.SSLWantWriteError):
            while count == _RECORD_BYTES and total < limit:
                total += (count := self._tls.recv_into(buffer[total:]))
        return total


class TlsNetwork:
    """`pem_file` holds the key and certificate: the ssl module loads those only from files."""

    def __init__(self, authority: x509.Certificate, pem_file: Path) -> None:
        self._authority = authority
        self._server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._server.num_tickets = 0
        self._client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self._client.check_hostname = False  # Peers are known by id, wherever they are.
        for context in (self._server, self._client):
            context.minimum_version = ssl.TLSVersion.TLSv1_3
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(cadata=authority.public_bytes(Encoding.DER))
            context.load_cert_chain(pem_file)

    async def listen(self, address: str) -> Listener:
        bound = await bind(address)
        return SocketListener(
            bound,
            join_address(split_address(address)[0], bound.getsockname()[1]),
            partial(_TlsStream, self._authority, self._server),
            admission.PEERS,
        )

    async def dial(self, address: str) -> Stream:
        try:
            opened = await trio.open_tcp_stream(*split_address(address))
        except OSError as error:
            cause = error.__cause__
            first = cause.exceptions[0] if isinstance(cause, ExceptionGroup) else error
            if isinstance(first, ConnectionRefusedError):
                raise OSError(f"nothing listens at {address}") from error
            raise OSError(f"cannot connect to {address} ({first})") from error
        connected = socket.socket(fileno=opened.socket.detach())
        try:
            return _TlsStream(self._authority, self._client, connected)
        except OSError:
            connected.close()
            raise
