"""Which headers an operation may pass over.

Clients add headers with every release, and nearly all change nothing here. So an unknown one is
ignored, unless its name puts it in a family that does: it sets a condition, names other data,
asks for a check, or asks for a protection or a property that the object would not get.
"""

import re
from collections.abc import Collection, Mapping

from p2pstore.s3.requests import metadata

# Words of an x-amz- header's name. These bear on any request,
_ALWAYS = frozenset(("if", "expected", "customer", "range"))
# and these on one that changes something.
_ON_CHANGES = frozenset(
    (
        *("source", "rename", "offset", "append", "trailer", "decoded", "checksum", "size"),
        *("acl", "grant", "encryption", "lock", "retain", "retention", "hold"),
        *("tagging", "storage", "redirect", "namespace"),
    )
)
# They have such a word, but choose among things that no object has, or only describe a checksum.
_HARMLESS = re.compile(
    r"x-amz-(.*-directive|bypass-.*|(sdk-)?checksum-(algorithm|mode|type)"
    r"|server-side-encryption-bucket-key-enabled)"
)
# With these values, a header asks for what is so anyway.
_DEFAULTS = {
    "x-amz-acl": ("private", "bucket-owner-full-control", "bucket-owner-read"),
    "x-amz-bucket-namespace": ("global",),
    "x-amz-bucket-object-lock-enabled": ("false",),
    "x-amz-object-lock-event-hold": ("off",),
    "x-amz-object-lock-legal-hold": ("off",),
    "x-amz-server-side-encryption": ("aes256",),
    "x-amz-storage-class": ("standard",),
}
# A reader that is sent everything in spite of these has lost only time.
_FOR_CACHES = ("if-none-match", "if-modified-since", "if-range")


def first_unsupported(
    headers: Mapping[str, str], understood: Collection[str], *, changes: bool
) -> str | None:
    """A header that is not `understood`, and without which the request would mean another thing."""
    unknown = ((name, value) for name, value in headers.items() if name not in understood)
    return next((name for name, value in unknown if _matters(name, value, changes=changes)), None)


def _matters(name: str, value: str, *, changes: bool) -> bool:
    if name.startswith("if-") or name == "content-range":
        return changes or name not in _FOR_CACHES
    if not name.startswith("x-amz-") or name.startswith(metadata.USER) or _HARMLESS.fullmatch(name):
        return False
    if not value or value.lower() in _DEFAULTS.get(name, ()):
        return False
    words = name.split("-")
    return not _ALWAYS.isdisjoint(words) or (changes and not _ON_CHANGES.isdisjoint(words))
