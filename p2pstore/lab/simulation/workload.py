"""Clients' requests, each checked against the model."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from random import Random

import trio
from blake3 import blake3

from p2pstore.client.session import Channel
from p2pstore.client.transfer import no_progress
from p2pstore.client.transfers import sending
from p2pstore.client.transfers.multipart import Multipart
from p2pstore.client.transfers.sending import source_of
from p2pstore.errors import (
    ConditionError,
    CorruptError,
    IncompleteError,
    InvalidError,
    NotFoundError,
    P2PStoreError,
)
from p2pstore.lab.simulation.checks.excuses import Excuse
from p2pstore.lab.simulation.checks.model import Match, Model, ViolationError
from p2pstore.lab.simulation.machine.site import Site
from p2pstore.names import Address
from p2pstore.runtime import tasks
from p2pstore.wire.messages.objects import (
    Attributes,
    Condition,
    CreateBucket,
    DeleteObjects,
    PutObject,
)

_IN_PARTS = 48
"""Of 256 puts, this many are multipart uploads."""
_SIZES = (0, 1, 300, 300, 3000, 3000, 9000, 20_000)
_CROWD = tuple(f"{number:0200}" for number in range(8))
# What users are told, and so what the checker goes by.
_FROM_NEIGHBORS = "are missing if they warned"
_UNWITNESSED = "no neighbor has confirmed"
_NO_PEER = "there is no peer named"


class Workload:
    def __init__(self, rng: Random, model: Model, note: Callable[[str, str], None]) -> None:
        self.addresses: list[str] = []
        self.newcomers: set[str] = set()
        """The peers that may not have heard of all others yet, nor all others of them."""
        self.rolled_back: set[str] = set()
        """The peers that are back from a backup, and may not have caught up."""
        self._rng = rng
        self._model = model
        self._note = note
        self._uploads: list[Multipart] = []

    async def request(self, site: Site, kind: str, address: str = "") -> P2PStoreError | None:
        """One request of a client at `site`. Returns why it was refused, if it was."""
        own = [other for other in self.addresses if other.startswith(f"{site.name}:")]
        address = address or self._rng.choice(
            own if own and self._rng.random() < 0.6 else self.addresses
        )
        kinds = {
            "put": self._put,
            "put if": self._put_if,
            "crowd": self._crowd,
            "delete": self._delete,
            "get": self.read,
            "range": self._read_range,
            "ls": self.check_listing,
            "sync": self._sync,
            "compact": self._compact,
        }
        try:
            await kinds[kind](site, address)
        except CorruptError as error:
            raise ViolationError(f"a {kind} of {address} met corrupt data: {error}") from error
        except P2PStoreError as error:
            self._note(f"{kind} refused", f"{address} via {site.name}: {error}")
            return error
        self._note(kind, f"{address} via {site.name}")
        return None

    async def read(self, site: Site, address: str) -> bytes | None:
        """None if there is no such object."""
        said: list[str] = []
        began, value = self._model.now(), None
        try:
            value = await site.client(said.append).get(address)
        except NotFoundError as error:
            said.append(str(error))
        self._check(site, address, lambda written: written == value, began, said)
        return value

    async def check_listing(self, site: Site, address: str) -> None:
        said: list[str] = []
        bucket, sizes, began = address.partition("/")[0], {}, self._model.now()
        try:
            async for info in site.client(said.append).objects(bucket):
                sizes[f"{bucket}/{info.key}"] = info.size
        except NotFoundError as error:
            said.append(str(error))
        for key in self.addresses:
            if key.startswith(f"{bucket}/"):
                self._check(site, key, _has_size(sizes.get(key)), began, said)

    async def put_at_replaced(self, site: Site, address: str) -> None:
        """A daemon that is being replaced may lose what it acknowledges, if it warns."""
        said: list[str] = []
        write = self._model.begin(address, value := self._rng.randbytes(500))
        write.forfeited = write.began
        with suppress(P2PStoreError):
            await site.client(said.append).put(address, value)
            self._model.acknowledge(write, protected=not said)

    async def sync(self, site: Site, seconds: float, addresses: Sequence[str] = ()) -> None:
        """If it succeeds without a warning, the peer's own keys, or these, are protected."""
        said: list[str] = []
        began = self._model.now()
        await site.client(said.append).sync(seconds)
        if not (said or site.switched_off or site.ledger.departure):
            self._model.note_sync(addresses or self.addresses_of(site.name), began)

    def addresses_of(self, owner: str) -> list[str]:
        return [address for address in self.addresses if address.startswith(f"{owner}:")]

    async def clear_up(self, channel: Channel) -> None:
        """Abort the uploads, and delete the crowds."""
        while self._uploads:
            await replace(self._uploads.pop(), channel=channel).abort()
        for owner in sorted({address.partition(":")[0] for address in self.addresses}):
            await channel.call(DeleteObjects(owner, "crowd", _CROWD))

    def _check(self, site: Site, address: str, matches: Match, began: int, said: list[str]) -> None:
        owner, text = address.partition(":")[0], " ".join(said)
        at_keeper, excuse = _FROM_NEIGHBORS not in text, None
        if _NO_PEER in text and self.newcomers & {owner, site.name}:
            excuse = Excuse.NEWCOMER
        elif _UNWITNESSED in text and owner in self.rolled_back:
            excuse = Excuse.UNWITNESSED
        elif not at_keeper and self.rolled_back - {owner}:
            excuse = Excuse.STALE_HELPER
        self._model.check_read(address, matches, began, at_keeper=at_keeper, excuse=excuse)

    async def _read_range(self, site: Site, address: str) -> None:
        said: list[str] = []
        offset, length = self._rng.choice([0, 1, 250, 4000]), self._rng.choice([1, 100, 5000])
        began, part = self._model.now(), None
        try:
            part = await site.client(said.append).get(address, offset=offset, length=length)
        except NotFoundError as error:
            said.append(str(error))
        except InvalidError:  # The object is shorter.
            return

        def matches(written: bytes | None) -> bool:
            return part == (None if written is None else written[offset:][:length])

        self._check(site, address, matches, began, said)

    async def _put(self, site: Site, address: str) -> None:
        said: list[str] = []
        value = self._rng.randbytes(self._rng.choice(_SIZES))
        write = self._model.begin(address, value)
        if value and value[0] < _IN_PARTS:
            await self._put_in_parts(site.session(said.append), address, value)
        else:
            await site.client(said.append).put(address, value)
        self._model.acknowledge(write, protected=not said)

    async def _put_if(self, site: Site, address: str) -> None:
        """Only if the key is absent, or still has the version that was just seen."""
        session, place = site.session(lambda _: None), Address.parse(address)
        condition, expected = Condition(absent=True), _has_size(None)
        with suppress(NotFoundError, IncompleteError):
            if self._rng.random() < 0.7:
                info = await site.client(lambda _: None).stat(address)
                condition, expected = Condition(etags=(info.etag,)), _has_size(info.size)
        value, began = self._rng.randbytes(700), self._model.now()
        write, digest = self._model.begin(address, value), blake3(value).digest()
        request = PutObject(
            place.peer, place.bucket, place.key, len(value), digest, condition=condition
        )
        try:
            placed = await session.call(request, value)
        except (ConditionError, NotFoundError):
            self._model.withdraw(address, write)
            return
        # Its answer has no room for the warning that a read would give.
        self._check(site, address, expected, began, [_UNWITNESSED])
        self._model.acknowledge(write, protected=not placed.unprotected)

    async def _crowd(self, site: Site, address: str) -> None:
        """Many keys in one segment, whose table is too long for its label."""
        client, owner = site.client(lambda _: None), address.partition(":")[0]
        await tasks.gather(
            lambda key: client.put(f"{owner}:crowd/{key}", b"x"), _CROWD, len(_CROWD)
        )

    async def _delete(self, site: Site, address: str) -> None:
        said: list[str] = []
        began, write = self._model.now(), self._model.begin(address, None)
        try:
            await site.client(said.append).delete(address)
        except NotFoundError as error:
            self._model.withdraw(address, write)
            self._check(site, address, _has_size(None), began, [str(error)])
            raise
        self._model.acknowledge(write, protected=not said)

    async def _sync(self, site: Site, _address: str) -> None:
        await self.sync(site, 1.0)

    async def _compact(self, site: Site, _address: str) -> None:
        await site.client(lambda _: None).compact()

    async def _put_in_parts(self, channel: Channel, address: str, value: bytes) -> None:
        """An abort may overtake the completion, which must then keep its data or fail."""
        place, half = Address.parse(address), len(value) // 2
        upload = Multipart(channel, place, self._rng.randbytes(16).hex())
        self._uploads.append(upload)

        async def abort() -> None:
            await trio.sleep(self._rng.random() / 50)
            with suppress(P2PStoreError):
                await upload.abort()

        await channel.call(CreateBucket(place.peer, place.bucket))
        await upload.begin(Attributes())
        for number, part in ((2, value[half:]), (1, value[:half])):
            await sending.upload(channel, upload.part(number), source_of(part), no_progress)
        parts = [info async for _, info in upload.parts()]
        if len(parts) != 2:
            raise NotFoundError("a part is out of sight")
        async with tasks.nursery() as nursery:
            if self._rng.random() < 0.3:
                nursery.start_soon(abort)
            await upload.complete(parts, Attributes())
        self._note("put in parts", address)


def _has_size(size: int | None) -> Match:
    return lambda written: size == (None if written is None else len(written))
