"""A bucket's settings, which are stored as the headers of an empty object.

The object is in the internal bucket `SETTINGS`, under the name of the bucket that it is about. A
field of the bucket's declaration would be lost whenever a keeper of the first release wrote that
again, but every release copies an object's headers as they are. And a keeper that has lost its
index finds an object by its key's mark, without reading every table.
"""

import re
from dataclasses import dataclass

from p2pstore.errors import InvalidError, UnsupportedError
from p2pstore.model.sizes import MAX_BYTES
from p2pstore.wire.messages.objects import Attributes

SETTINGS = "~buckets"

_CREATED, _QUOTA = "created-ns", "quota"


@dataclass(frozen=True)
class BucketSettings:
    """The settings of the bucket that was made at `created_ns`, and of no later one of its name."""

    created_ns: int
    quota: int | None

    @classmethod
    def unpack(cls, attributes: Attributes) -> "BucketSettings":
        headers = dict(attributes.headers)
        return cls(int(headers[_CREATED]), int(headers[_QUOTA]) if headers.get(_QUOTA) else None)


def quota_change(quota: int | None) -> Attributes:
    """Return the attributes of the put that sets a quota, or with None lifts it."""
    return Attributes(headers=((_QUOTA, "" if quota is None else str(quota)),))


def check_change(change: Attributes) -> None:
    """Raise an UnsupportedError for an unknown setting, and an InvalidError for a bad value."""
    for name, value in change.headers:
        if name != _QUOTA:
            raise UnsupportedError(f"this peer has no bucket setting {name[:40]!r}: upgrade it")
        if not re.fullmatch("[0-9]{0,19}", value) or int(value or 0) > MAX_BYTES:
            raise InvalidError(f"a quota is a number of bytes, and not {value[:40]!r}")


def changed(old: Attributes, change: Attributes, created_ns: int) -> Attributes:
    """Return the attributes to store. Settings that only a later release knows are kept."""
    headers = dict((*old.headers, *change.headers, (_CREATED, str(created_ns))))
    return Attributes(headers=tuple(sorted(item for item in headers.items() if item[1])))
