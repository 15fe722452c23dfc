"""Uploads in parts, which may come in any order and outlast restarts. Completing moves no data."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass

from blake3 import blake3

from p2pstore import names
from p2pstore.client.listing import list_objects
from p2pstore.client.session import Channel
from p2pstore.client.transfers.sending import put_attributes
from p2pstore.errors import P2PStoreError
from p2pstore.model import codec
from p2pstore.names import Address
from p2pstore.wire.messages.objects import (
    PAGE_KEYS,
    Attributes,
    ComposeObject,
    Condition,
    DeleteObjects,
    ObjectInfo,
    OpenObject,
)


@dataclass(frozen=True)
class Multipart:
    """`address` is that of the object to come."""

    channel: Channel
    address: Address
    id: str

    async def begin(self, attributes: Attributes) -> None:
        await put_attributes(self.channel, Address(*self._marker), attributes, must_exist=True)

    async def attributes(self) -> Attributes:
        """Those that it began with. NotFoundError once it has ended."""
        return (await self.channel.call(OpenObject(*self._marker))).info.attributes

    def part(self, number: int | None = None) -> Address:
        """Where to put a part. With no `number`, the prefix of them all."""
        bucket = self.address.bucket + names.PARTS
        return Address(self.address.peer, bucket, names.part_key(self.id, number))

    async def parts(self, after: int = 0) -> AsyncGenerator[tuple[int, ObjectInfo], None]:
        async with aclosing(list_objects(self.channel, self.part(), self.part(after).key)) as found:
            async for info in found:
                yield names.part_number(info.key), info

    async def complete(
        self,
        parts: Sequence[ObjectInfo],
        attributes: Attributes,
        condition: Condition | None = None,
    ) -> Attributes:
        """Returns the object's attributes."""
        sizes = tuple(part.size for part in parts)
        attributes = codec.replace(attributes, parts=sizes, upload=self.id)
        request = ComposeObject(
            self.address.peer,
            self.address.bucket,
            self.address.key,
            blake3(b"".join(part.digest for part in parts)).digest(),
            attributes,
            tuple((part.key, part.sequence) for part in parts),
            self._marker[2],
            condition,
        )
        self.channel.report((await self.channel.call(request)).unprotected)
        await self._delete_parts()
        return attributes

    async def abort(self) -> None:
        peer, bucket, key = self._marker
        deleted = await self.channel.call(DeleteObjects(peer, bucket, (key,)))
        self.channel.report(deleted.unprotected)
        await self._delete_parts()

    @property
    def _marker(self) -> tuple[str, str, str]:
        address = self.address
        return address.peer, address.bucket + names.UPLOADS, names.marker_key(address.key, self.id)

    async def _delete_parts(self) -> None:
        place = self.part()
        with suppress(P2PStoreError):  # The keeper sweeps up what is left.
            keys = [info.key async for _, info in self.parts()]
            for start in range(0, len(keys), PAGE_KEYS):
                page = tuple(keys[start : start + PAGE_KEYS])
                await self.channel.call(DeleteObjects(place.peer, place.bucket, page))


async def list_uploads(
    channel: Channel, prefix: Address, after: str = ""
) -> AsyncGenerator[tuple[Multipart, ObjectInfo], None]:
    """Those under way, each with its marker, by key and then by id. `after` is a marker's key."""
    markers = Address(prefix.peer, prefix.bucket + names.UPLOADS, prefix.key)
    async with aclosing(list_objects(channel, markers, after)) as found:
        async for info in found:
            key, upload = names.split_marker(info.key)
            if key.startswith(prefix.key):
                yield Multipart(channel, Address(prefix.peer, prefix.bucket, key), upload), info
