"""Whether a request's bucket is in its host name or in its path. It does no I/O.

`PUT /backups/x` at `photos.s3.example.org` is either the key `x` in `backups`, or the key
`backups/x` in `photos`, and nothing in the request says which. The first row that fits decides:

| The host is | The bucket is |
|---|---|
| An IP address, one word, or a declared domain | In the path |
| One of the peer's own names | In the path; in doubt if it is also under a declared domain |
| Under a declared domain | What comes before the longest such domain |
| Anything else, once a domain is declared | Unknown |
| Before an own name, an IP address or a label `s3` | Unknown |
| Anything else | In doubt |

A doubt is settled by what exists: the bucket is in the path unless the host begins with the name
of a bucket. The host is never believed to name a bucket unless its domain was declared.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

from p2pstore import names
from p2pstore.errors import InvalidError

_IPV4 = re.compile(r"[0-9]+(\.[0-9]+){3}")
_S3_LABEL = re.compile(r"(^|\.)s3[.-]")
_MAX_HOST_CHARACTERS = 253


class Reading(NamedTuple):
    """With no field set, the bucket is in the path."""

    bucket: str = ""
    """The bucket that the host names."""
    suspects: tuple[str, ...] = ()
    """Buckets that it may name."""
    unknown: bool = False
    """It may name one whether or not that exists."""


def host_name(header: str) -> str:
    """Without the port."""
    host = header.partition("]")[0] if header.startswith("[") else header.partition(":")[0]
    return host.lower().removesuffix(".")[-_MAX_HOST_CHARACTERS:]


def is_plain(host: str) -> bool:
    """Whether it has no room for a bucket's name."""
    return host.startswith("[") or "." not in host or bool(_IPV4.fullmatch(host))


def read(host: str, declared: Collection[str], own: Collection[str]) -> Reading:
    if is_plain(host) or host in declared:
        return Reading()
    splits = [(host[:at], host[at + 1 :]) for at, letter in enumerate(host) if letter == "."]
    named = next((bucket for bucket, domain in splits if domain in declared), "")
    if host in own:
        return Reading(suspects=(named,) if _is_bucket(named) else ())
    if named:
        return Reading(bucket=named)
    possible = {bucket: domain for bucket, domain in splits if _is_bucket(bucket)}
    telling = (d in own or _IPV4.fullmatch(d) or _S3_LABEL.search(d) for d in possible.values())
    return Reading(suspects=(*possible,), unknown=bool(possible and declared) or any(telling))


def _is_bucket(name: str) -> bool:
    try:
        return bool(names.check_bucket(name))
    except InvalidError:
        return False
