"""The client for trio programs."""

import math
import os
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable
from contextlib import aclosing, asynccontextmanager
from functools import partial
from io import FileIO
from pathlib import Path
from typing import TypeAlias

from p2pstore import names
from p2pstore.client import disks as pools
from p2pstore.client import listing
from p2pstore.client.levels import Leveller, Levels
from p2pstore.client.progress import STALL_SECONDS, catch_up, check_patience, follow
from p2pstore.client.session import Session, warn_with_python
from p2pstore.client.transfer import Progress, no_progress
from p2pstore.client.transfers import buckets, files, receiving, sending, trees
from p2pstore.client.transfers.receiving import Selection, Writable
from p2pstore.client.transfers.sending import Readable
from p2pstore.client.transfers.trees import TreeResult
from p2pstore.code.layout.cycles import DEFAULT_FLOOR
from p2pstore.errors import InvalidError, NotFoundError, P2PStoreError
from p2pstore.names import Address
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer
from p2pstore.wire.messages import objects
from p2pstore.wire.messages.control import (
    Compact,
    Compacted,
    DiskStatus,
    Evict,
    Follow,
    GetStatus,
    GiveUp,
    Leave,
    Link,
    Losses,
    Replaced,
    ReplaceMembers,
    Scrub,
    Scrubbed,
    SetLending,
    Split,
    Status,
    Succession,
    Sync,
    Unlink,
)
from p2pstore.wire.messages.disks import ListDisks, Recode
from p2pstore.wire.messages.objects import BucketInfo, Explanation, ObjectInfo, Placement, Written
from p2pstore.wire.transport import control

PathLike: TypeAlias = str | os.PathLike[str]

SYNC_SECONDS = 600.0
_MAX_SYNC_SECONDS = 600_000
_CATALOG_WARNING = (
    "gave up part of a catalog: some keys are gone, and others may be back at an older version. "
    "Check `s3 key list` for access keys that had been revoked"
)


@asynccontextmanager
async def open_session(
    home: PathLike | None = None, on_warning: Callable[[str], None] | None = None
) -> AsyncIterator[Session]:
    async with tasks.background() as nursery:
        path = control.default_home() if home is None else Path(home)
        session = Session(path.absolute(), nursery, on_warning or warn_with_python)
        await session.connected()
        yield session


@asynccontextmanager
async def connect(
    home: PathLike | None = None, *, on_warning: Callable[[str], None] | None = None
) -> AsyncIterator["AsyncClient"]:
    """Connect to the peer that runs in `home`: by default $P2PSTORE_HOME, or ~/.p2pstore.

    Warnings go to `on_warning`, or else are issued as P2PStoreWarning.
    """
    async with open_session(home, on_warning) as session:
        yield AsyncClient(session)


def _check_counts(*counts: int | None) -> None:
    if not all(0 <= (count or 0) <= 256 for count in counts):
        raise InvalidError("k, r and delta are from 0 to 256")


class AsyncClient:
    """Made by `connect`. Addresses are `[PEER:]BUCKET/KEY`. Many tasks may share one client."""

    def __init__(self, session: Session) -> None:
        self._session = session

    async def put(
        self, address: str, content: Buffer | Readable, *, progress: Progress = no_progress
    ) -> Written:
        """Store bytes, or the rest of a binary file. They are durable when this returns."""
        source = sending.source_of(content)
        return await sending.upload(self._session, Address.of_object(address), source, progress)

    async def put_file(
        self, address: str, path: PathLike, *, progress: Progress = no_progress
    ) -> Written:
        return await files.put_file(self._session, Address.of_object(address), Path(path), progress)

    async def put_tree(
        self, prefix: str, folder: PathLike, *, progress: Progress = no_progress
    ) -> TreeResult:
        """Store each file under `prefix` plus its path inside `folder`."""
        return await trees.put_tree(
            self._session, Address.of_prefix(prefix), Path(folder), progress
        )

    async def get(
        self, address: str, *, offset: int = 0, length: int | None = None, allow_stale: bool = False
    ) -> bytes:
        """The object, or a range of it. A range that runs past the end is cut there."""
        selection = Selection(offset, length, allow_stale)
        return await receiving.download_bytes(self._session, Address.of_object(address), selection)

    async def get_file(
        self,
        address: str,
        destination: PathLike | Writable,
        *,
        offset: int = 0,
        length: int | None = None,
        allow_stale: bool = False,
        progress: Progress = no_progress,
    ) -> ObjectInfo:
        """Stream the object into a binary file, or to a path, which is replaced only on success."""
        parsed, selection = Address.of_object(address), Selection(offset, length, allow_stale)

        async def into(file: Writable) -> ObjectInfo:
            sink = receiving.sink_of(file)
            return await receiving.download(self._session, parsed, selection, sink, progress)

        if not isinstance(destination, str | os.PathLike):
            return await into(destination)
        path = Path(destination)
        if path.is_dir():
            raise InvalidError(f"{path} is a folder: give the name of a file")
        if files.is_stream(path):
            with FileIO(path, "w") as stream:
                return await into(stream)
        real = Path(os.path.realpath(path))
        return await files.get_file(self._session, parsed, real, selection, progress)

    async def get_tree(
        self,
        prefix: str,
        folder: PathLike,
        *,
        allow_stale: bool = False,
        progress: Progress = no_progress,
    ) -> TreeResult:
        """The inverse of `put_tree`. Nothing is ever written outside `folder`."""
        parsed = Address.of_prefix(prefix)
        return await trees.get_tree(
            self._session, parsed, Path(folder), progress, allow_stale=allow_stale
        )

    async def stat(self, address: str, *, allow_stale: bool = False) -> ObjectInfo:
        parsed = Address.of_object(address)
        request = objects.OpenObject(parsed.peer, parsed.bucket, parsed.key, 0, 0, allow_stale)
        opened = await self._session.call(request)
        for warning in opened.warnings:
            self._session.warn(warning)
        return opened.info

    def objects(self, prefix: str) -> AsyncGenerator[ObjectInfo, None]:
        """The objects under a prefix, in byte order. IncompleteError follows a partial list."""
        return listing.list_objects(self._session, Address.of_prefix(prefix))

    def buckets(self, peer: str = "") -> AsyncGenerator[BucketInfo, None]:
        return listing.list_buckets(self._session, peer and names.check_peer_name(peer))

    async def create_bucket(self, address: str, *, placement: Placement | None = None) -> Written:
        """Make `[PEER:]BUCKET` if it is not there. A `placement` holds for what is written next."""
        parsed = Address.of_prefix(address)
        if parsed.key or placement not in (None, "home", "spread"):
            raise InvalidError("give a bucket's name with no key, and home or spread as placement")
        written = await self._session.call(
            objects.CreateBucket(parsed.peer, parsed.bucket, placement)
        )
        self._session.report(written.unprotected)
        return written

    async def set_bucket(self, address: str, *, quota: int | str | None) -> Written:
        """Limit the bytes in `[PEER:]BUCKET`: to a number, a size such as "500GB", or None."""
        place, limit = buckets.bucket_address(address), buckets.quota_bytes(quota)
        return await buckets.set_quota(self._session, place, limit)

    async def delete_bucket(self, address: str) -> Written:
        """Delete `[PEER:]BUCKET`, which must have no objects, and abort its unfinished uploads."""
        return await buckets.delete_bucket(self._session, buckets.bucket_address(address))

    async def delete(self, address: str) -> None:
        parsed = Address.of_object(address)
        if not await self._delete(parsed, [parsed.key]):
            raise NotFoundError(f"there is no object {parsed}: `ls` lists the keys")

    async def delete_prefix(self, prefix: str) -> int:
        """Delete every object whose key starts with the prefix, and say how many there were."""
        parsed = Address.of_prefix(prefix)
        count = 0
        keys: list[str] = []
        async with aclosing(self.objects(prefix)) as found:
            async for info in found:
                keys.append(info.key)
                if len(keys) == objects.PAGE_KEYS:
                    count, keys = count + await self._delete(parsed, keys), []
        return count + (await self._delete(parsed, keys) if keys else 0)

    async def explain(self, address: str) -> Explanation:
        """How the object would be read now. No data moves, except to find a dead owner's keys."""
        parsed = Address.of_object(address)
        return await self._session.call(objects.Explain(parsed.peer, parsed.bucket, parsed.key))

    async def status(self) -> Status:
        return await self._session.call(GetStatus())

    async def set_lending(
        self, *, lend: int | str | None = None, keep: int | str | None = None
    ) -> None:
        """Limit the disk space that neighbors take, and keep room for so much of the peer's data.

        Each is bytes, a size such as "500GB", a share such as "20%", or "none". One that is left
        out stays as it is.
        """
        if lend is None and keep is None:
            raise InvalidError("give lend or keep: 'none' lifts either")
        await self._session.call(SetLending(*(v if v is None else str(v) for v in (lend, keep))))

    async def sync(self, timeout: float = SYNC_SECONDS) -> None:
        """Wait until the peer owes no fold, unfold or repair. It raises at the time-out.

        What cannot be decoded is not waited for, and gives a warning.
        """
        if not 0 <= timeout <= _MAX_SYNC_SECONDS:
            raise InvalidError(f"the time-out must be from 0 to {_MAX_SYNC_SECONDS} seconds")
        left = await self._session.call(Sync(round(timeout * 1000)))
        for warning in left.warnings:
            self._session.warn(warning)
        if left.work:
            raise P2PStoreError(f"not in sync after {timeout:g} seconds: {'; '.join(left.work)}")

    async def scrub(self) -> Scrubbed:
        """Check every shard, and mend what can be. Look at `damaged` and `unreadable`."""
        return await self._session.call(Scrub())

    async def give_up(self, *, confirm: bool = False) -> Losses:
        """List what this peer cannot decode. With `confirm`, drop it for good."""
        losses = await self._session.call(GiveUp(confirm))
        if confirm and losses.table_count:
            self._session.warn(_CATALOG_WARNING)
        return losses

    async def compact(self) -> Compacted:
        return await self._session.call(Compact())

    async def replace_member(
        self, index: int | None = None, place: PathLike | None = None, *, wait: bool = True
    ) -> Replaced:
        """Adopt an empty member and rebuild it. With no `index`, every member that is missing."""
        return await self._session.call(ReplaceMembers(index, pools.location_of(place or ""), wait))

    async def disks(self) -> tuple[DiskStatus, ...]:
        return (await self._session.call(ListDisks())).disks

    async def make_pool(self) -> None:
        """Make a pool of the peer's members, where they are. The first release cannot open it."""
        await pools.make_pool(self._session)

    async def add_disk(
        self,
        place: PathLike,
        *,
        wait: bool = False,
        timeout: float = STALL_SECONDS,
        progress: Progress = no_progress,
    ) -> None:
        """Add a disk, making a pool first if need be. With `wait`, until the bands have moved."""
        check_patience(timeout)
        await pools.add(self._session, pools.required(place))
        if wait:
            await pools.settle(self._session, "", progress, timeout)

    async def remove_disk(
        self,
        place: PathLike,
        *,
        force: bool = False,
        timeout: float = STALL_SECONDS,
        progress: Progress = no_progress,
    ) -> None:
        """Return once a disk is not needed. With `force`, even if the site then survives fewer."""
        check_patience(timeout)
        location = await pools.remove(self._session, pools.required(place), force=force)
        await pools.settle(self._session, location, progress, timeout)

    async def recode(
        self,
        *,
        k: int | None = None,
        r: int | None = None,
        delta: int | None = None,
        progress: Progress = no_progress,
    ) -> None:
        """Change the peer's code, making a pool first if need be. What is not named stays."""
        _check_counts(k, r, delta)
        await pools.recode(self._session, Recode(k, r, delta), progress, math.inf)

    async def link(
        self, peer: str, *, timeout: float = STALL_SECONDS, progress: Progress = no_progress
    ) -> None:
        """Make `peer` a neighbor, and wait until it has folded this peer's pieces.

        Here and below, `timeout` is how long to wait without headway. The work goes on regardless.
        """
        check_patience(timeout)
        await self._session.call(Link(names.check_peer_name(peer)))
        await catch_up(self._session, progress, timeout)

    async def unlink(
        self, peer: str, *, timeout: float = STALL_SECONDS, progress: Progress = no_progress
    ) -> None:
        """End the agreement with a neighbor. For a departed one, stop looking for a successor."""
        check_patience(timeout)
        await self._session.call(Unlink(names.check_peer_name(peer)))
        await catch_up(self._session, progress, timeout)

    async def leave(
        self, heir: str = "", *, timeout: float = STALL_SECONDS, progress: Progress = no_progress
    ) -> Succession:
        """Hand everything to an heir, and leave the network. The daemon then exits."""
        check_patience(timeout)
        done = await self._session.call(Leave(heir and names.check_peer_name(heir)))
        await follow(partial(self._session.call, Follow("leave")), progress, timeout)
        return done

    async def evict(
        self,
        *peers: str,
        give_up: bool = False,
        timeout: float = STALL_SECONDS,
        progress: Progress = no_progress,
    ) -> Succession:
        """Inherit from peers that are gone for good. `give_up` deletes what cannot be decoded."""
        check_patience(timeout)
        done = await self._session.call(Evict(tuple(map(names.check_peer_name, peers)), give_up))
        for note in (*done.notes, *[_CATALOG_WARNING] * bool(done.lost_tables)):
            self._session.warn(note)
        if done.lost_objects:
            self._session.warn(f"objects given up, which the peer's log lists: {done.lost_objects}")
        for address in done.lost:
            fate = "is back at an older version" if address in done.older else "was deleted"
            self._session.warn(f"{address} could not be decoded, and {fate}")
        for peer in peers:
            await follow(partial(self._session.call, Follow("evict", peer)), progress, timeout)
        return done

    async def split(
        self,
        name: str,
        home: PathLike,
        *,
        k: int | None = None,
        r: int | None = None,
        delta: int | None = None,
        listen: str = "",
        advertise: str = "",
        disks: Iterable[PathLike] = (),
        progress: Progress = no_progress,
    ) -> None:
        """Give half of the cluster, or this k, r and delta, to a new peer in `home`."""
        _check_counts(k, r, delta)
        if not (path := os.path.abspath(home)).isprintable():
            raise InvalidError("the new home's path has characters that cannot be printed")
        given = tuple(map(pools.required, disks))
        await self._session.call(
            Split(names.check_peer_name(name), path, k, r, delta, listen, advertise, given)
        )
        await follow(partial(self._session.call, Follow("split")), progress, math.inf)

    async def set_levels(
        self,
        levels: int,
        *,
        floor: int = DEFAULT_FLOOR,
        gamma: int = 1,
        timeout: float = STALL_SECONDS,
        progress: Progress = no_progress,
    ) -> Levels:
        """Give the whole network up to `levels` levels, with every peer's d0 at least `floor`."""
        check_patience(timeout)
        return await Leveller(self._session, progress, timeout).reach(levels, floor, gamma)

    async def _delete(self, place: Address, keys: list[str]) -> int:
        request = objects.DeleteObjects(place.peer, place.bucket, tuple(keys))
        deleted = await self._session.call(request)
        self._session.report(deleted.unprotected)
        return len(keys) - len(deleted.absent)
