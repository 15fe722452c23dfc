"""One authenticated request: what an operation is given, and how it answers."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass
from urllib.parse import quote
from xml.etree.ElementTree import Element

import trio

from p2pstore.client.session import Channel
from p2pstore.errors import P2PStoreError
from p2pstore.http.exchange import Exchange, Headers
from p2pstore.names import Address
from p2pstore.runtime import tasks
from p2pstore.s3 import xml
from p2pstore.s3.errors import FAILURES, S3Error, translate
from p2pstore.s3.requests import checksums
from p2pstore.s3.requests.body import Body
from p2pstore.s3.requests.memory import Memory
from p2pstore.s3.requests.signature import Chain
from p2pstore.s3.requests.target import Target
from p2pstore.wire.messages.objects import Grant, ListObjects

_XML = ("content-type", "application/xml")
_BEAT_SECONDS = 10.0
_WARNING_CHARACTERS = 1000


class Responder:
    """Adds the request's id, and whatever the store warned of, to each response."""

    def __init__(self, exchange: Exchange, request_id: str) -> None:
        self.exchange = exchange
        self._id = request_id
        self._warnings: dict[str, None] = {}

    def warn(self, text: str) -> None:
        self._warnings[text] = None

    async def begin(self, status: int, headers: Headers) -> None:
        await self.exchange.begin(status, self._with_own(headers))

    async def empty(self, status: int, headers: Headers = ()) -> None:
        await self.exchange.respond(status, self._with_own(headers))

    async def document(
        self,
        root: str,
        content: str | Iterable[xml.Field],
        status: int = 200,
        headers: Headers = (),
    ) -> None:
        body = xml.DECLARATION + xml.document(root, content)
        await self.exchange.respond(status, self._with_own([_XML, *headers]), body)

    async def error(self, error: S3Error) -> None:
        await self.document("Error", self._error_fields(error), error.status, error.headers)

    async def patiently(self, root: str, work: Callable[[], Awaitable[list[xml.Field]]]) -> None:
        """If `work` is slow, send 200 and spaces, and then its result or error, as AWS does."""

        async def beat() -> None:
            while True:
                await trio.sleep(_BEAT_SECONDS)
                with trio.CancelScope(shield=True):
                    if not self.exchange.status:
                        await self.begin(200, [_XML])
                        await self.exchange.send(xml.DECLARATION)
                    await self.exchange.send(b" ")

        try:
            async with tasks.background() as nursery:
                nursery.start_soon(beat)
                fields = await work()
        except FAILURES as error:
            if not self.exchange.status:
                raise
            root, fields = "Error", self._error_fields(translate(error))
        if self.exchange.status:
            await self.exchange.send(xml.document(root, fields))
        else:
            await self.document(root, fields)

    def _error_fields(self, error: S3Error) -> list[xml.Field]:
        # A message may quote a key, and a control character would make the error unreadable.
        message = "".join(c if c.isprintable() else "?" for c in str(error))
        resource = quote(self.exchange.path[:2048])
        return [
            ("Code", error.code),
            ("Message", message),
            ("Resource", resource),
            ("RequestId", self._id),
        ]

    def _with_own(self, headers: Headers) -> Headers:
        own = [*headers, ("x-amz-request-id", self._id)]
        if text := "; ".join(self._warnings)[:_WARNING_CHARACTERS]:
            own.append(("x-p2pstore-warning", quote(text, safe=" ,;:()/'").strip()))
        return own


@dataclass(frozen=True)
class Call:
    """`owner` is the id of the namespace, and `owner_name` its name."""

    target: Target
    channel: Channel
    owner: str
    owner_name: str
    grant: Grant
    chain: Chain
    memory: Memory
    respond: Responder

    @property
    def address(self) -> Address:
        return Address(self.owner, self.target.bucket, self.target.key)

    @property
    def owner_fields(self) -> list[xml.Field]:
        return [("ID", self.owner), ("DisplayName", self.owner_name)]

    def reaches(self, bucket: str) -> bool:
        return not self.grant.buckets or bucket in self.grant.buckets

    def check_reach(self, bucket: str) -> None:
        if not self.reaches(bucket):
            raise S3Error("AccessDenied", f"this access key is not for the bucket {bucket}")

    async def check_bucket(self, bucket: str = "") -> None:
        """Raise NoBucketError, or IncompleteError if the bucket may be out of sight."""
        await self.channel.call(ListObjects(self.owner, bucket or self.target.bucket, limit=0))

    def body(
        self, algorithm: str = checksums.DEFAULT, headers: Mapping[str, str] | None = None
    ) -> Body:
        receive = self.respond.exchange.receive
        return Body(receive, headers or self.target.headers, self.chain, algorithm)

    @property
    def has_body(self) -> bool:
        headers = self.target.headers
        return headers.get("content-length", "0") != "0" or "transfer-encoding" in headers

    async def read_xml(self, root: str, headers: Mapping[str, str] | None = None) -> Element:
        body = self.body(headers=headers)
        if body.size > xml.MAX_BYTES:
            raise S3Error("MaxMessageLengthExceeded", f"XML takes at most {xml.MAX_BYTES} bytes")
        async with self.memory.transfer(body.size) as lean:
            if lean:  # XML can only be parsed whole.
                raise S3Error("SlowDown", "there is no memory to spare for this much XML")
            return xml.parse(bytes(await body.read(body.size)), root)


def check_complete(incomplete: str) -> None:
    """S3 cannot say that a list is short, and a tool that mirrors it would delete the rest."""
    if incomplete:
        raise P2PStoreError(incomplete)
