"""What a request is about: its bucket, key, parameters and headers, checked once."""

import re
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes

from p2pstore import names
from p2pstore.errors import InvalidError
from p2pstore.http.exchange import Exchange
from p2pstore.s3.errors import S3Error, not_implemented
from p2pstore.s3.requests import signature

_HEADER_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9a-z-]+")
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")


@dataclass(frozen=True)
class Target:
    """The x-amz- parameters of a presigned URL are among the `headers`."""

    bucket: str
    key: str
    parameters: dict[str, str]
    headers: dict[str, str]

    @classmethod
    def of(cls, exchange: Exchange, bucket: str = "") -> "Target":
        """With a `bucket`, which the host has named, the whole path is the key."""
        if not exchange.path.startswith(b"/"):
            raise S3Error("InvalidURI", "the path must be /BUCKET/KEY")
        parameters, headers = dict[str, str](), dict(exchange.headers)
        for raw_name, value in exchange.query:
            name = _text(raw_name)
            if name in parameters:
                raise S3Error("InvalidArgument", f"the parameter {name[:100]!r} is given twice")
            if _HEADER_NAME.fullmatch(name.lower()) and name.lower().startswith("x-amz-"):
                if name not in signature.PARAMETERS:
                    headers[name.lower()] = header_value(value)
            elif name != "x-id":  # Some SDKs add the operation's name.
                parameters[name] = _text(value)
        if (b"x-amz-checksum-crc32", b"AAAAAA==") in exchange.query:
            # AWS's JavaScript SDK presigns the checksum of no bytes, whatever the body will be.
            del headers["x-amz-checksum-crc32"]
            headers.pop("x-amz-sdk-checksum-algorithm", None)
        path = bucket.encode() + exchange.path if bucket else exchange.path[1:]
        place = _place(path) if path else ("", "")
        return cls(*place, parameters, headers)

    def number(self, name: str, default: int, least: int = 0, most: int = 2**31 - 1) -> int:
        text = self.parameters.get(name, str(default))
        if not (re.fullmatch("[0-9]{1,10}", text) and least <= int(text) <= most):
            raise S3Error("InvalidArgument", f"{name} must be a number from {least} to {most}")
        return int(text)

    def copy_source(self) -> tuple[str, str]:
        path, _, query = self.headers["x-amz-copy-source"].partition("?")
        if query and not query.startswith("versionId="):
            raise not_implemented(f"a copy source with {query}")
        check_version(query.removeprefix("versionId=") if query else None)
        bucket, key = _place(unquote_to_bytes(path.encode("latin-1")).removeprefix(b"/"))
        if not key:
            raise S3Error("InvalidArgument", "x-amz-copy-source must be BUCKET/KEY")
        return bucket, key


def check_version(version: str | None) -> None:
    if version not in (None, "null"):
        raise S3Error("InvalidArgument", "buckets are not versioned, so the only version is null")


def check_bucket(bucket: str) -> str:
    try:
        return names.check_bucket(bucket)
    except InvalidError as error:
        raise S3Error("InvalidBucketName", str(error)) from error


def check_key(key: str) -> str:
    try:
        return names.check_key(key)
    except InvalidError as error:
        raise S3Error("KeyTooLongError" if key else "InvalidArgument", str(error)) from error


def header_value(raw: bytes) -> str:
    if _CONTROL.search(raw):
        raise S3Error("InvalidArgument", "a header's value cannot have control characters")
    return raw.strip().decode("latin-1")


def _place(path: bytes) -> tuple[str, str]:
    bucket, _, key = _text(path).partition("/")
    return check_bucket(bucket), key and check_key(key)


def _text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError as error:
        raise S3Error("InvalidURI", "the URL is not UTF-8") from error
