"""Routes the requests of the web port.

A status waits for the neighbors, and a silent one holds it up for seconds. A request therefore
waits only briefly, and then answers from the status before. The request that began the new one
stays until that is done, so the next finds it.
"""

import hmac
import math
import sqlite3
from collections import Counter
from functools import cached_property, partial

import trio

from p2pstore.daemon.peer import Peer
from p2pstore.errors import InvalidError, NotFoundError, P2PStoreError
from p2pstore.home.home import Home
from p2pstore.http.exchange import Exchange
from p2pstore.http.inside import Inside
from p2pstore.names import Address
from p2pstore.runtime import tasks
from p2pstore.web import distant, replies, snapshot, view
from p2pstore.web.latest import Latest
from p2pstore.web.replies import Reply
from p2pstore.web.snapshot import Failure, Snapshot
from p2pstore.wire.identity import derive
from p2pstore.wire.messages.objects import Explain

# Each is within the time-out that such a client has by default.
_PROBE_SECONDS = 0.5
_PAGE_SECONDS = 1.0
_SCRAPE_SECONDS = 5.0
_DISTANT_SECONDS = 0.25
_USABLE_SECONDS = 120.0
_EXPLAIN_SECONDS = 60.0
_EXPLAINING_AT_ONCE = 2
_GREETING = "This is a p2pstore peer. Run `p2pstore status` for the link to its status page."


class Website:
    """`s3_requests` counts the S3 endpoint's answers by operation and HTTP status."""

    def __init__(
        self, peer: Peer, home: Home, s3_requests: Counter[tuple[str, int]] | None = None
    ) -> None:
        charter = home.charter
        self._token = derive(charter.secret, "status page", charter.id.encode())[:16].hex()
        self.page_path = f"/{self._token}/"
        self._peer = peer
        self._s3_requests = s3_requests
        self._latest = Latest(partial(snapshot.take, peer), snapshot.fresh_seconds)
        self._distant = distant.Distant(peer)
        self._round = Latest(self._ask_distant, lambda _: distant.ROUND_SECONDS)
        self._explaining = trio.CapacityLimiter(_EXPLAINING_AT_ONCE)

    async def handle(self, exchange: Exchange) -> None:
        async with tasks.nursery() as errands:
            reply = await self._route(exchange, errands)
            headers = [("content-type", reply.content_type), *replies.GUARDS, *reply.headers]
            if errands.child_tasks:  # The client's next request must not queue behind them.
                headers.append(("connection", "close"))
            await exchange.respond(reply.status, headers, reply.body)

    async def _route(self, exchange: Exchange, errands: trio.Nursery) -> Reply:
        if exchange.method not in ("GET", "HEAD"):
            return replies.text(405, "This port is read-only.", ("allow", "GET, HEAD"))
        match exchange.path:
            case b"/":
                return replies.text(200, _GREETING)
            case b"/healthz":
                return await self._health(exchange.query, errands)
            case b"/metrics":
                return await self._metrics(errands)
        token, slash, name = exchange.path[1:].partition(b"/")
        if hmac.compare_digest(token, self._token.encode()):
            if not slash:  # Relative, so that it holds behind a proxy.
                return replies.text(308, "The link ends in /.", ("location", f"{self._token}/"))
            if name == b"status.json":
                return await self._overview(errands)
            if name == b"explain.json":
                return await self._explain(dict(exchange.query).get(b"address", b""))
            if name in self._files:
                return self._files[name]
        return replies.text(404, f"There is nothing here. {_GREETING}")

    @cached_property
    def _files(self) -> dict[bytes, Reply]:
        return replies.page_files()

    async def _look(self, errands: trio.Nursery, seconds: float) -> Snapshot | Failure | None:
        """None if a new status is not ready within `seconds`, and the last is too old to use."""
        self._latest.start(errands)
        await self._latest.wait(seconds)
        return self._latest.value if self._latest.age_seconds < _USABLE_SECONDS else None

    async def _health(self, query: list[tuple[bytes, bytes]], errands: trio.Nursery) -> Reply:
        # A mistyped check must not pass for ever.
        if query not in ([], [(b"require", b"whole")]):
            return replies.text(400, "Ask for /healthz or /healthz?require=whole.")
        taken = await self._look(errands, math.inf if query else _PROBE_SECONDS)
        if isinstance(taken, Failure):
            return replies.json(503, {"state": "unavailable"})
        if taken is None:
            return replies.json(503 if query else 200, {"state": "unknown"})
        problems = len(taken.status.problems)
        body = {
            "state": "degraded" if problems else "whole",
            "problems": problems,
            "margin": taken.status.protection,
            "age_seconds": round(self._latest.age_seconds, 1),
        }
        return replies.json(503 if query and problems else 200, body)

    async def _metrics(self, errands: trio.Nursery) -> Reply:
        # Most peers are never scraped, and need not hold prometheus-client in memory.
        from p2pstore.web import metrics

        taken = await self._look(errands, _SCRAPE_SECONDS) or await self._look(errands, math.inf)
        if not isinstance(taken, Snapshot):
            return replies.text(503, "The peer cannot tell its status: run `p2pstore status`.")
        body = metrics.Metrics(taken, self._latest.age_seconds, self._s3_requests).render()
        return Reply(200, metrics.CONTENT_TYPE, body)

    async def _overview(self, errands: trio.Nursery) -> Reply:
        taken = await self._look(errands, _PAGE_SECONDS)
        if taken is None:
            return replies.json(202, {})
        if isinstance(taken, Failure):
            return replies.json(503, {"error": taken.reason})
        age = self._latest.age_seconds
        self._round.start(errands)
        await self._round.wait(_DISTANT_SECONDS)
        body = view.overview(taken, age, self._distant.answers, trio.current_time())
        return Reply(200, "application/json", body)

    async def _ask_distant(self) -> bool:
        if isinstance(taken := self._latest.value, Snapshot):
            await self._distant.ask_some(taken)
        return True

    async def _explain(self, raw: bytes) -> Reply:
        if not self._explaining.available_tokens:
            return replies.json(429, {"error": "other addresses are being explained: try again"})
        try:
            with trio.move_on_after(_EXPLAIN_SECONDS):
                async with self._explaining:
                    address = Address.of_object(raw.decode(errors="surrogateescape"))
                    request = Explain(address.peer, address.bucket, address.key)
                    inside = Inside(self._peer.switchboard.from_owner)
                    return replies.json(200, await inside.call(request))
        except InvalidError as error:
            return replies.json(400, {"error": str(error)})
        except NotFoundError as error:
            return replies.json(404, {"error": str(error)})
        except (P2PStoreError, OSError, sqlite3.Error) as error:
            return replies.json(503, {"error": str(error)})
        return replies.json(504, {"error": "that takes too long here: run `p2pstore explain`"})
