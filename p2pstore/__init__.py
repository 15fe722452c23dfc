"""Peer-to-peer object storage that survives the loss of a whole site.

The names in `__all__` are the public interface. Submodules are internal, and may change.
"""

from p2pstore.client.asynchronous import AsyncClient, connect
from p2pstore.client.blocking import Client
from p2pstore.client.levels import Levels
from p2pstore.client.session import P2PStoreWarning
from p2pstore.client.transfers.trees import TreeResult
from p2pstore.errors import (
    ChangedError,
    CorruptError,
    IncompleteError,
    InvalidError,
    NotFoundError,
    P2PStoreError,
    QuotaError,
    RefusedError,
    UnreachableError,
    UnrecoverableError,
    UnsupportedError,
    UnwritableError,
)
from p2pstore.wire.messages.control import Compacted, Losses, Replaced, Scrubbed, Status, Succession
from p2pstore.wire.messages.objects import BucketInfo, Explanation, ObjectInfo, Written

__all__ = [
    "AsyncClient",
    "BucketInfo",
    "ChangedError",
    "Client",
    "Compacted",
    "CorruptError",
    "Explanation",
    "IncompleteError",
    "InvalidError",
    "Levels",
    "Losses",
    "NotFoundError",
    "ObjectInfo",
    "P2PStoreError",
    "P2PStoreWarning",
    "QuotaError",
    "RefusedError",
    "Replaced",
    "Scrubbed",
    "Status",
    "Succession",
    "TreeResult",
    "UnreachableError",
    "UnrecoverableError",
    "UnsupportedError",
    "UnwritableError",
    "Written",
    "connect",
]
