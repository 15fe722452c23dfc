"""Sends each request about objects to where it can be answered."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from p2pstore.errors import MovedError, P2PStoreError, UnreachableError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model import codec
from p2pstore.objects.read.reader import ObjectReader
from p2pstore.objects.store import Store
from p2pstore.objects.write.writer import ObjectWriter
from p2pstore.runtime.seam import Buffer
from p2pstore.wire.messages import objects
from p2pstore.wire.messages.objects import ObjectRequest
from p2pstore.wire.transport.links import Lane
from p2pstore.wire.transport.server import Incoming, Loaded, Routes

_READS: dict[type[ObjectRequest[Any]], Callable[[ObjectReader, Any], Awaitable[object]]] = {
    objects.OpenObject: ObjectReader.open,
    objects.ReadObject: ObjectReader.read,
    objects.KeepLease: ObjectReader.keep_lease,
    objects.ListObjects: ObjectReader.list_objects,
    objects.ListBuckets: ObjectReader.list_buckets,
    objects.Explain: ObjectReader.explain,
}
_WRITES: dict[
    type[ObjectRequest[Any]], Callable[[ObjectWriter, Any, Buffer], Awaitable[object]]
] = {
    objects.BeginUpload: lambda owner, request, _: owner.begin_upload(request),
    objects.Append: ObjectWriter.append,
    objects.PutObject: ObjectWriter.put,
    objects.ComposeObject: lambda owner, request, _: owner.compose(request),
    objects.DeleteBucket: lambda owner, request, _: owner.delete_bucket(request),
    objects.DeleteObjects: lambda owner, request, _: owner.delete(request),
    objects.CreateBucket: lambda owner, request, _: owner.create_bucket(request),
}
METHODS = frozenset(kind.__name__ for kind in (*_READS, *_WRITES))
"""The requests about objects, which the switchboard can hold back apart from all others."""
# A namespace may change hands while a request is on its way.
_ATTEMPTS = 4


class Gateway:
    """Serves requests about the namespaces kept here, and forwards clients' other requests.

    `on_request` is called for each, so that background work can give way to clients.
    """

    def __init__(self, mesh: Mesh, store: Store, on_request: Callable[[], None]) -> None:
        self._on_request = on_request
        self._mesh = mesh
        self._directory = mesh.directory
        self._store = store

    def add_routes(self, routes: Routes, *, forward: bool) -> None:
        """Add every request about objects. Only clients' are forwarded, so none goes in circles."""
        for kind in (*_READS, *_WRITES):
            routes.add(kind, self._for_client if forward else self._for_peer)

    async def _for_client(self, request: ObjectRequest[Any], incoming: Incoming) -> object:
        """Answer a client's request at the keeper of its namespace, or failing that by decoding.

        | The keeper | A read | A write |
        |---|---|---|
        | Is this peer | Is served here | Is served here |
        | Is another, and answers | Is forwarded | Is forwarded |
        | Says that it is not the keeper | Is tried again after gossip | Likewise |
        | Is unreachable, and now has an heir | Is tried again | Fails |
        | Is unreachable, or the attempts run out | Is decoded here | Fails |

        A write is not repeated after silence, since it may have been carried out.
        """
        directory = self._directory
        owner = directory.find(request.owner) if request.owner else directory.me
        for _ in range(_ATTEMPTS):
            keeper = directory.departures.keeper(owner)
            try:
                if keeper == directory.me:
                    return await self._serve(owner, request, incoming.payload)
                self._on_request()
                named = codec.replace(request, owner=owner)
                return Loaded(
                    *await self._mesh.links.forward(keeper, named, incoming.payload, Lane.OBJECTS)
                )
            except MovedError as error:
                failure: UnreachableError = error
                await self._ask_around(keeper)
            except UnreachableError as error:
                if keeper == directory.me:
                    raise
                failure = error
                if type(request) in _WRITES or keeper == directory.departures.keeper(owner):
                    break
        if type(request) in _WRITES:
            raise UnreachableError(f"{failure}. Only it can change its objects") from failure
        return await _READS[type(request)](self._store.foreign(owner), request)

    async def _for_peer(self, request: ObjectRequest[Any], incoming: Incoming) -> object:
        """Answer a forwarded request, or raise a MovedError if its namespace is not kept here."""
        owner = self._directory.find(request.owner)
        if self._directory.departures.keeper(owner) != self._directory.me:
            await self._ask_around(incoming.sender)
        return await self._serve(owner, request, incoming.payload)

    async def _serve(self, owner: str, request: ObjectRequest[Any], payload: Buffer) -> object:
        self._on_request()
        kept = await self._store.keep(owner)
        if type(request) in _WRITES:
            return await _WRITES[type(request)](kept.writer, request, payload)
        return await _READS[type(request)](kept.reader, request)

    async def _ask_around(self, peer: str) -> None:
        """Gossip with a peer that disagrees on who the keeper is: one has missed a departure."""
        if peer != self._directory.me:
            with suppress(P2PStoreError):
                await self._mesh.gossip.exchange(peer)
