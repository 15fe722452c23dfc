"""S3's checksums, of whole objects and of parts."""

import base64
import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Protocol

from awscrt import checksums as crt

from p2pstore.runtime.seam import Buffer
from p2pstore.s3.errors import S3Error
from p2pstore.s3.xml import Field
from p2pstore.wire.messages.objects import Checksum, ObjectInfo

DEFAULT = "CRC64NVME"


class Hash(Protocol):
    def update(self, data: Buffer, /) -> None: ...

    def digest(self) -> bytes: ...


class _CrcKind(NamedTuple):
    size: int
    extend: Callable[[Buffer, int], int]
    combine: Callable[[int, int, int], int]


class _Crc:
    def __init__(self, kind: _CrcKind) -> None:
        self._kind = kind
        self._value = 0

    def update(self, data: Buffer, /) -> None:
        self._value = self._kind.extend(data, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._kind.size)


_CRCS = {
    "CRC32": _CrcKind(4, crt.crc32, crt.combine_crc32),
    "CRC32C": _CrcKind(4, crt.crc32c, crt.combine_crc32c),
    "CRC64NVME": _CrcKind(8, crt.crc64nvme, crt.combine_crc64nvme),
}
ALGORITHMS: dict[str, Callable[[], Hash]] = {
    **{name: partial(_Crc, kind) for name, kind in _CRCS.items()},
    "SHA1": partial(hashlib.sha1, usedforsecurity=False),
    "SHA256": hashlib.sha256,
    "SHA512": hashlib.sha512,
}
HEADERS = {f"x-amz-checksum-{name.lower()}": name for name in ALGORITHMS}


def md5(data: bytes = b"") -> Hash:
    return hashlib.md5(data, usedforsecurity=False)


def algorithm(name: str) -> str:
    if name.upper() not in ALGORITHMS:
        raise S3Error("InvalidRequest", f"the checksum must be one of {', '.join(ALGORITHMS)}")
    return name.upper()


def decode(text: str, size: int, code: str) -> bytes:
    try:
        value = base64.b64decode(text, validate=True)
    except ValueError:
        value = b""
    if len(value) != size:
        raise S3Error(code, f"{text[:100]!r} is not a checksum of {size} bytes in base64")
    return value


def given(fields: Mapping[str, str]) -> Checksum | None:
    """The checksum in these headers, or in this trailer."""
    found = [name for name in HEADERS if name in fields]
    if len(found) > 1:
        raise S3Error("InvalidRequest", "a request may have only one x-amz-checksum- value")
    if not found:
        return None
    name, text = HEADERS[found[0]], fields[found[0]].partition("-")[0]
    return Checksum(name, decode(text, len(ALGORITHMS[name]().digest()), "InvalidRequest"))


def for_upload(name: str | None, kind: str | None) -> Checksum | None:
    """How a multipart upload is to be summed, from the headers that begin it."""
    if name is None and kind is None:
        return None
    name = algorithm(name or "")
    allowed = ["COMPOSITE"] * (name != "CRC64NVME") + ["FULL_OBJECT"] * (name in _CRCS)
    if kind not in (None, *allowed):
        raise S3Error("InvalidRequest", f"{name} can only be {' or '.join(allowed)}")
    return Checksum(name, composite=(kind or allowed[0]) == "COMPOSITE")


def of_parts(parts: Sequence[ObjectInfo], wanted: Checksum | None) -> Checksum | None:
    """If no checksum was `wanted`, there still is one when all parts have the same CRC."""
    sums = [part.attributes.checksum or Checksum("") for part in parts]
    name = sums[0].algorithm
    if any(other.algorithm != name for other in sums):
        return None
    if wanted and wanted.composite:
        (outer := ALGORITHMS[name]()).update(b"".join(checksum.value for checksum in sums))
        return Checksum(name, outer.digest(), composite=True)
    if name not in _CRCS:
        return None
    value = 0
    for part, checksum in zip(parts, sums, strict=True):
        value = _CRCS[name].combine(value, int.from_bytes(checksum.value), part.size)
    return Checksum(name, value.to_bytes(_CRCS[name].size))


def text(checksum: Checksum, parts: int = 0) -> str:
    return base64.b64encode(checksum.value).decode() + f"-{parts}" * checksum.composite


def kind_of(checksum: Checksum) -> str:
    return "COMPOSITE" if checksum.composite else "FULL_OBJECT"


def as_headers(checksum: Checksum | None, parts: int = 0) -> list[tuple[str, str]]:
    if checksum is None:
        return []
    name = f"x-amz-checksum-{checksum.algorithm.lower()}"
    return [(name, text(checksum, parts)), ("x-amz-checksum-type", kind_of(checksum))]


def as_fields(checksum: Checksum | None, parts: int = 0) -> list[Field]:
    return [(f"Checksum{checksum.algorithm}", text(checksum, parts))] if checksum else []


def described(checksum: Checksum | None) -> list[Field]:
    if checksum is None:
        return []
    return [("ChecksumAlgorithm", checksum.algorithm), ("ChecksumType", kind_of(checksum))]
