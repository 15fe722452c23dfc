"""Takes each request from its signature to its operation."""

import logging
import os
import time
from collections import Counter
from collections.abc import Callable

from p2pstore.daemon.peer import Peer
from p2pstore.errors import NotFoundError, P2PStoreError
from p2pstore.home.home import Home
from p2pstore.http.exchange import Exchange
from p2pstore.http.inside import Inside
from p2pstore.s3 import keys, routes
from p2pstore.s3.errors import FAILURES, S3Error, translate
from p2pstore.s3.requests import signature
from p2pstore.s3.requests.addressing import Addressing
from p2pstore.s3.requests.call import Call, Responder
from p2pstore.s3.requests.memory import Memory
from p2pstore.wire.messages.objects import Grant

log = logging.getLogger(__name__)


class Endpoint:
    """It listens at `address`. `requests` counts answers by operation and status."""

    def __init__(
        self, peer: Peer, home: Home, address: str, requests: Counter[tuple[str, int]]
    ) -> None:
        self._addressing = Addressing(home, address)
        self._peer = peer
        self._secret = home.charter.secret
        self._requests = requests
        self._memory = Memory()

    async def handle(self, exchange: Exchange) -> None:
        responder, name = Responder(exchange, os.urandom(8).hex().upper()), "Other"

        def on_routed(operation: str) -> None:
            nonlocal name
            name = operation

        try:
            await self._answer(responder, on_routed)
        except Exception as error:
            failure = translate(error)
            if not isinstance(error, FAILURES):
                log.exception("%s failed", name)
                failure = S3Error("InternalError", "it failed inside the peer: see its log")
            if exchange.status:  # Only dropping the connection can tell the client now.
                raise P2PStoreError(str(failure)) from error
            await responder.error(failure)
        finally:
            self._requests[name, exchange.status] += 1

    async def _answer(self, responder: Responder, on_routed: Callable[[str], None]) -> None:
        exchange = responder.exchange
        issuer, chain = self._verify(exchange)
        channel = Inside(self._peer.switchboard.from_owner, responder.warn)
        grant = await keys.Keys(channel, issuer).find(chain.claim.key_id)
        if grant is None:
            raise _unknown_key()
        owner = grant.peer or issuer
        target = await self._addressing.target(exchange, channel, owner)
        operation = routes.route(exchange.method, target)
        on_routed(operation.name)
        if exchange.method not in ("GET", "HEAD"):
            self._check_writer(grant, owner)
        name = self._peer.mesh.directory.name(owner)
        call = Call(target, channel, owner, name, grant, chain, self._memory, responder)
        if target.bucket:
            call.check_reach(target.bucket)
        await operation.run(call)

    def _verify(self, exchange: Exchange) -> tuple[str, signature.Chain]:
        """The key's issuer. No work is done for a request until its signature is right."""
        signed = signature.Signed(
            exchange.method, exchange.raw_path, exchange.path, exchange.query, exchange.headers
        )
        claim = signature.read_claim(signed)
        if (issuer := keys.issuer_of(claim.key_id)) is None:
            raise _unknown_key()
        try:
            self._peer.mesh.directory.find(issuer)
        except NotFoundError as error:
            raise _unknown_key() from error
        secret = keys.secret_of(self._secret, claim.key_id)
        return issuer, signature.verify(signed, claim, secret, time.time())

    def _check_writer(self, grant: Grant, owner: str) -> None:
        directory = self._peer.mesh.directory
        if grant.read_only or grant.peer:
            raise S3Error("AccessDenied", "this access key is read-only")
        if (keeper := directory.departures.keeper(owner)) != directory.me:
            raise S3Error(
                "AccessDenied",
                f"this namespace is read-only here: only {directory.name(keeper)} can change it",
            )


def _unknown_key() -> S3Error:
    return S3Error("InvalidAccessKeyId", "the access key is unknown here, or was revoked")
