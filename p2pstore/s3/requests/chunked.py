"""Takes the aws-chunked framing off a body. It does no I/O."""

import hashlib
import re

from p2pstore.s3.errors import S3Error
from p2pstore.s3.requests.signature import Chain

MAX_LINE_BYTES = 256
_MAX_TRAILER_BYTES = 4096
_HEAD = re.compile(rb"([0-9a-fA-F]{1,16})(?:;chunk-signature=([0-9a-f]{64}))?\r\n")
_TRAILER_SIGNATURE = "x-amz-trailer-signature"


class Dechunker:
    """With a `chain`, every chunk must be signed. Data is given out before its signature is
    checked, so none may be relied on until `finish` has returned."""

    def __init__(self, chain: Chain | None) -> None:
        self._chain = chain
        self._line = b""
        self._left = 0
        self._in_chunk = False
        self._hash = hashlib.sha256()
        self._signature = b""
        self._trailer: bytes | None = None

    def feed(self, data: bytes) -> bytes:
        parts, at = [], 0
        while at < len(data) and self._trailer is None:
            if self._left:
                parts.append(part := data[at : at + self._left])
                self._left, at = self._left - len(part), at + len(part)
                if self._chain:
                    self._hash.update(part)
                continue
            end = data.find(b"\n", at, at + MAX_LINE_BYTES) + 1 or len(data)
            self._line, at = self._line + data[at:end], end
            if len(self._line) > MAX_LINE_BYTES:
                raise _broken()
            if self._line.endswith(b"\n"):
                line, self._line = self._line, b""
                self._on_line(line)
        if self._trailer is not None:
            self._trailer += data[at:]
            if len(self._trailer) > _MAX_TRAILER_BYTES:
                raise S3Error("MalformedTrailerError", "the trailer is too long")
        return b"".join(parts)

    def finish(self) -> dict[str, str]:
        """The trailer's fields."""
        if self._trailer is None:
            raise S3Error("IncompleteBody", "the body ends before its last chunk")
        lines = [
            line.decode("latin-1").partition(":") for line in self._trailer.splitlines() if line
        ]
        fields = {name.strip().lower(): value.strip() for name, colon, value in lines if colon}
        if len(fields) != len(lines):
            raise S3Error("MalformedTrailerError", "the trailer is not a list of NAME:VALUE")
        signature = fields.pop(_TRAILER_SIGNATURE, "")
        if self._chain and fields:
            text = "".join(f"{name}:{value}\n" for name, value in fields.items())
            self._chain.check_trailer(hashlib.sha256(text.encode()).hexdigest(), signature.encode())
        return fields

    def _on_line(self, line: bytes) -> None:
        if self._in_chunk:
            if line != b"\r\n":
                raise _broken()
            self._end_chunk()
        elif head := _HEAD.fullmatch(line):
            self._left, self._signature, self._in_chunk = int(head[1], 16), head[2] or b"", True
            if not self._left:
                self._end_chunk()
                self._trailer = b""
        else:
            raise _broken()

    def _end_chunk(self) -> None:
        self._in_chunk = False
        if self._chain:
            self._chain.check_chunk(self._hash.hexdigest(), self._signature)
            self._hash = hashlib.sha256()


def begins_with_chunk(data: bytes) -> bool:
    return bool(_HEAD.match(data))


def _broken() -> S3Error:
    return S3Error("InvalidRequest", "the body is not in aws-chunked form, as it was said to be")
