"""Between an object's attributes and HTTP's headers, and the conditions that those can set."""

import datetime
from collections.abc import Mapping
from email.utils import formatdate, parsedate_to_datetime

from p2pstore.s3.errors import S3Error, not_implemented
from p2pstore.wire.messages.objects import Condition, ObjectInfo

USER = "x-amz-meta-"
CONTENT = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
)
MAX_USER_BYTES = 2048
MAX_BYTES = 8192


def to_store(headers: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
    kept = {n: v for n, v in headers.items() if n.startswith(USER) or (v and n in CONTENT)}
    codings = kept.pop("content-encoding", "").split(",")
    if coding := ",".join(c for c in codings if c.strip().lower() != "aws-chunked").strip():
        kept["content-encoding"] = coding
    sizes = {name: len(name.removeprefix(USER)) + len(value) for name, value in kept.items()}
    if sum(size for name, size in sizes.items() if name.startswith(USER)) > MAX_USER_BYTES:
        raise S3Error("MetadataTooLarge", f"user metadata takes at most {MAX_USER_BYTES} bytes")
    if sum(sizes.values()) > MAX_BYTES:
        raise S3Error("RequestHeaderSectionTooLarge", f"stored headers take {MAX_BYTES} bytes")
    return tuple(sorted((name, _text(value)) for name, value in kept.items()))


def stored(info: ObjectInfo) -> dict[str, str]:
    found = {name: value.encode().decode("latin-1") for name, value in info.attributes.headers}
    return {"content-type": "binary/octet-stream"} | found


def validators(info: ObjectInfo) -> dict[str, str]:
    modified = formatdate(info.modified_ns // 10**9, usegmt=True)
    return {"etag": quoted(info.etag), "last-modified": modified}


def quoted(etag: str) -> str:
    return f'"{etag}"'


def is_modified(info: ObjectInfo, headers: Mapping[str, str], prefix: str = "") -> bool:
    """False if the reader has this version already. It raises if the reader wants another."""
    seconds = info.modified_ns // 10**9
    if (tags := headers.get(f"{prefix}if-match")) is not None:
        wanted = bool({"*", info.etag}.intersection(_etags(tags)))
    else:
        limit = _seconds(headers.get(f"{prefix}if-unmodified-since"))
        wanted = limit is None or seconds <= limit
    if not wanted:
        raise precondition_failed()
    if (tags := headers.get(f"{prefix}if-none-match")) is not None:
        return not {"*", info.etag}.intersection(_etags(tags.replace("W/", "")))
    since = _seconds(headers.get(f"{prefix}if-modified-since"))
    return since is None or seconds > since


def write_condition(headers: Mapping[str, str]) -> Condition | None:
    if "if-none-match" in headers:
        if headers["if-none-match"] != "*" or "if-match" in headers:
            raise not_implemented("If-None-Match on a write, other than * by itself")
        return Condition(absent=True)
    return Condition(etags=_etags(headers["if-match"])) if "if-match" in headers else None


def precondition_failed() -> S3Error:
    return S3Error("PreconditionFailed", "at least one of the preconditions does not hold")


def _etags(text: str) -> tuple[str, ...]:
    return tuple(tag.strip().strip('"') for tag in text.split(","))


def _seconds(text: str | None) -> float | None:
    """A date that cannot be read is ignored, as HTTP asks."""
    try:
        moment = parsedate_to_datetime(text or "")
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def _text(value: str) -> str:
    try:
        return value.encode("latin-1").decode()
    except UnicodeDecodeError as error:
        raise S3Error("InvalidArgument", "a header that is stored must be UTF-8") from error
