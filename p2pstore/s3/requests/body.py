"""Content as it streams in: counted, hashed, and checked before its last bytes are given out."""

import hashlib
import re
from collections.abc import Awaitable, Callable, Mapping
from functools import partial

from p2pstore.runtime import tasks
from p2pstore.runtime.host.threads import in_thread
from p2pstore.runtime.seam import Buffer
from p2pstore.s3.errors import S3Error, not_implemented
from p2pstore.s3.requests import checksums
from p2pstore.s3.requests.checksums import Hash
from p2pstore.s3.requests.chunked import MAX_LINE_BYTES, Dechunker, begins_with_chunk
from p2pstore.s3.requests.signature import UNSIGNED, Chain
from p2pstore.wire.messages.objects import Attributes, Checksum

_THREAD_BYTES = 256 * 1024
_SIGNED_CHUNKS = (
    "STREAMING-AWS4-HMAC-SHA256-PAYLOAD",
    "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
)
_UNSIGNED_CHUNKS = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
_DECODED_LENGTH = "x-amz-decoded-content-length"


class Content:
    """`more` gives the next bytes, and none at the end, which must come after `size` of them."""

    def __init__(self, more: Callable[[], Awaitable[Buffer]], size: int, algorithm: str) -> None:
        self.size = size
        self.algorithm = algorithm
        self._more = more
        self._left = size
        self._waiting = memoryview(b"")
        self._ended = False
        self._hashes = {"MD5": checksums.md5(), algorithm: checksums.ALGORITHMS[algorithm]()}

    @property
    def attributes(self) -> Attributes:
        assert self._ended
        checksum = Checksum(self.algorithm, self._hashes[self.algorithm].digest())
        return Attributes(self._hashes["MD5"].digest(), checksum=checksum)

    async def read(self, count: int) -> bytearray:
        data = bytearray(min(count, self._left))
        room = memoryview(data)
        while room:
            self._waiting = self._waiting or memoryview(await self._more())
            if not self._waiting:
                raise S3Error("IncompleteBody", f"the body has fewer than {self.size} bytes")
            taken = min(len(room), len(self._waiting))
            room[:taken] = self._waiting[:taken]
            room, self._waiting = room[taken:], self._waiting[taken:]
        self._left -= len(data)

        async def update(hasher: Hash) -> None:
            await in_thread(partial(hasher.update, data))

        if len(data) >= _THREAD_BYTES:
            await tasks.gather(update, self._hashes.values())
        else:
            for hasher in self._hashes.values():
                hasher.update(data)
        if not (self._left or self._ended):
            if self._waiting or await self._more():
                raise S3Error("IncompleteBody", f"the body has more than {self.size} bytes")
            self._check()
            self._ended = True
        return data

    def _check(self) -> None:
        """Raise if the content, which has ended, is not what it should be."""


class Body(Content):
    """A request's body. It gets a checksum by `algorithm` if it brings none."""

    def __init__(
        self,
        receive: Callable[[], Awaitable[bytes]],
        headers: Mapping[str, str],
        chain: Chain,
        algorithm: str = checksums.DEFAULT,
    ) -> None:
        payload = chain.claim.payload_hash
        coded = "aws-chunked" in headers.get("content-encoding", "").lower()
        chunked = payload.startswith("STREAMING-") or _DECODED_LENGTH in headers
        # The coding alone does not make a body chunked. If no hash vouches for the bytes as they
        # are, it must not look chunked either, or its framing would be stored as content.
        self._start = b"" if coded and not chunked and payload == UNSIGNED else None
        self._expected = _expected_hashes(headers, payload, chunked=chunked)
        self._dechunker = (
            Dechunker(chain if payload in _SIGNED_CHUNKS else None) if chunked else None
        )
        self._receive = receive
        self._checksum, self._trailer = checksums.given(headers), _trailer(headers, chunked=chunked)
        brought = [c for c in (self._checksum, self._trailer) if c]
        named = headers.get("x-amz-sdk-checksum-algorithm", "").upper()
        if len(brought) > 1 or (named and not brought):
            raise S3Error("InvalidRequest", "give one checksum, of the algorithm that is named")
        if named and named != brought[0].algorithm:
            raise S3Error("BadDigest", "the checksum is not of the algorithm that is named")
        length = headers.get(_DECODED_LENGTH if chunked else "content-length", "")
        if not re.fullmatch("[0-9]{1,19}", length):
            raise S3Error("MissingContentLength", "the request must give its content's length")
        super().__init__(self._next, int(length), brought[0].algorithm if brought else algorithm)
        if "SHA256" in self._expected:
            self._hashes.setdefault("SHA256", hashlib.sha256())

    async def _next(self) -> bytes:
        while raw := await self._receive():
            if self._start is not None:
                self._start += raw[: MAX_LINE_BYTES - len(self._start)]
            if data := self._dechunker.feed(raw) if self._dechunker else raw:
                return data
        return b""

    def _check(self) -> None:
        if self._start and begins_with_chunk(self._start):
            raise S3Error("MissingContentLength", f"a chunked body needs {_DECODED_LENGTH}")
        trailer = self._dechunker.finish() if self._dechunker else {}
        announced = [self._trailer.algorithm] if self._trailer else []
        if [checksums.HEADERS.get(name) for name in trailer] != announced:
            raise S3Error("MalformedTrailerError", "the trailer is not what x-amz-trailer names")
        for name, (value, code) in self._expected.items():
            if self._hashes[name].digest() != value:
                raise S3Error(code, f"the body does not match its {name} hash")
        checksum = self._checksum or checksums.given(trailer)
        if checksum and self._hashes[checksum.algorithm].digest() != checksum.value:
            raise S3Error("BadDigest", f"the body does not match its {checksum.algorithm} checksum")


def _expected_hashes(
    headers: Mapping[str, str], payload: str, *, chunked: bool
) -> dict[str, tuple[bytes, str]]:
    """Each with the error that a mismatch is."""
    expected = {}
    if re.fullmatch("[0-9a-fA-F]{64}", payload) and not chunked:
        expected["SHA256"] = bytes.fromhex(payload), "XAmzContentSHA256Mismatch"
    elif payload not in (UNSIGNED, _UNSIGNED_CHUNKS, *_SIGNED_CHUNKS):
        raise S3Error("InvalidArgument", f"x-amz-content-sha256 cannot be {payload[:80]!r} here")
    if "content-md5" in headers:
        expected["MD5"] = checksums.decode(headers["content-md5"], 16, "InvalidDigest"), "BadDigest"
    return expected


def _trailer(headers: Mapping[str, str], *, chunked: bool) -> Checksum | None:
    """The checksum that is to follow the body, as yet without its value."""
    name = headers.get("x-amz-trailer", "").strip().lower()
    if name and not (chunked and name in checksums.HEADERS):
        raise not_implemented(f"the trailer {name}, or a trailer without aws-chunked")
    return Checksum(checksums.HEADERS[name]) if name else None
