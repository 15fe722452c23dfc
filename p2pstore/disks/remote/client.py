"""A member that is another process, as its peer sees it.

A call that timed out or lost its connection may still be carried out. So after any such call the
session is over, and the member finishes or refuses all of its requests before it begins the next.
"""

from collections.abc import Callable, Collection

import trio

from p2pstore.disks.floors import Floor
from p2pstore.disks.interface import Holding, Member, MemberError, Room, Stamps
from p2pstore.disks.marker import Marker
from p2pstore.disks.remote import messages
from p2pstore.disks.shard import ShardHeader
from p2pstore.errors import ExhaustedError, P2PStoreError, UnsupportedError
from p2pstore.model.lineage import Division
from p2pstore.runtime import shortage
from p2pstore.runtime.seam import Buffer, Listener, Network, Stamp, Stream
from p2pstore.wire.identity import member_name
from p2pstore.wire.request import R, Request
from p2pstore.wire.transport.links import Contact, DialError, Links

SCHEME = "tcp://"
_OPTIONAL = (messages.KeepCopy, messages.Erase)
"""The requests that a process of an earlier release lacks. It is a good member all the same."""


def _is_named(member: Marker, name: str) -> bool:
    """Return whether a certificate's name is this member's. A process keeps its own in a split."""
    if member.pooled:  # It may have been enlisted as a member, under the number of its slot.
        return name.partition("/")[0] in (was.cluster for was in member.history)
    return name in (member_name(was.cluster, was.member) for was in member.history)


class _ShortageAwareNetwork:
    """A `Network` whose `dial` raises ExhaustedError if this process has run out of something.

    The failure would otherwise be blamed on the member, which would count as missing.
    """

    def __init__(self, network: Network) -> None:
        self._network = network

    async def listen(self, address: str) -> Listener:
        return await self._network.listen(address)

    async def dial(self, address: str) -> Stream:
        try:
            return await self._network.dial(address)
        except OSError as error:
            if cause := shortage.behind(error):
                raise shortage.exhausted(cause) from error
            raise


class RemotePlace:
    """The `Place` for an address, at which a process whose name it `admits` may answer."""

    def __init__(
        self, network: Network, nursery: trio.Nursery, admits: Callable[[str], bool], address: str
    ) -> None:
        self.name = SCHEME + address
        self.visits = 0
        self.trouble = ""
        self._address = address
        self._admits = admits
        self._links = Links(
            _ShortageAwareNetwork(network), nursery, lambda _: Contact("its process", address)
        )
        self._remote = ""
        self.session = b""
        """The current session, or b"" if there is none until `identify` begins one."""
        self._attaching = trio.Lock()

    async def identify(self) -> Marker | str:
        async with self._attaching:
            session = self.session
            if not session:
                try:
                    self._remote = await self._links.meet(self._address)
                except ExhaustedError:
                    raise
                except P2PStoreError as error:
                    return f"unreachable: {error.reason if isinstance(error, DialError) else error}"
                if not self._admits(self._remote):
                    return "something that is not a member of this cluster answers there"
            attached, _ = await self.exchange(messages.Attach(session))
            if attached.session != session:
                self.session, self.visits = attached.session, self.visits + 1
            found = attached.marker
            self.trouble = attached.problem if found else ""
            if found and not _is_named(found, self._remote):
                return "its credentials are another member's"
            return found or attached.problem

    def member(self, identity: Marker, slot: int | None = None) -> Member:
        return RemoteMember(self, self.session, slot)

    async def check_unused(self, identity: Marker) -> None:
        """Do nothing: the process checks its folder when it is enlisted."""

    async def mark(self, identity: Marker, *, adopt: bool) -> None:
        await self.exchange(messages.Mark(await self._attach(), identity, adopt))

    async def divide(self, identity: Marker, division: Division, side: str = "") -> None:
        await self.exchange(messages.Divide(await self._attach(), identity, division, side))

    async def read_copy(self) -> bytes:
        try:
            if not self._remote:
                self._remote = await self._links.meet(self._address)
            return bytes((await self._links.exchange(self._remote, messages.ReadCopy()))[1])
        except UnsupportedError:
            return b""

    def close(self) -> None:
        """Do nothing: the lock on the folder is the member process's own."""

    async def _attach(self) -> bytes:
        """Return a current session, or raise MemberError if none can be begun."""
        found = await self.identify()
        if not self.session:
            raise MemberError(str(found))
        return self.session

    async def exchange(self, request: Request[R], payload: Buffer = b"") -> tuple[R, Buffer]:
        """Send a request, and return the reply and its payload.

        | The call fails with                        | Raises      | The session |
        |--------------------------------------------|-------------|-------------|
        | MemberError or ExhaustedError              | That error  | Goes on     |
        | UnsupportedError, for an optional request  | That error  | Goes on     |
        | Any other P2PStoreError, such as a timeout | MemberError | Is over     |
        """
        session = self.session
        try:
            return await self._links.exchange(self._remote, request, payload)
        except (MemberError, ExhaustedError):
            raise
        except P2PStoreError as error:
            if isinstance(error, UnsupportedError) and isinstance(request, _OPTIONAL):
                raise
            if self.session == session:
                self.session = b""
            raise MemberError(str(error)) from error


class RemoteMember:
    """The `Member` at a `RemotePlace`, for the length of one session.

    Once that is over every call fails, so none reaches a process that has taken the address since.
    """

    def __init__(self, place: RemotePlace, session: bytes, slot: int | None) -> None:
        self._place = place
        self._attached = session
        self._session = session if slot is None else session + slot.to_bytes(4)

    async def probe(self, row: int) -> Holding:
        found, _ = await self._exchange(messages.Probe(self._session, row))
        return Holding(found.current, found.usable, found.staged, found.stamps, found.floor)

    async def read(self, row: int, offset: int, length: int) -> tuple[ShardHeader, Buffer]:
        return await self._exchange(messages.ReadShard(self._session, row, offset, length))

    async def stage(self, header: ShardHeader, body: Buffer, reserve: int) -> Stamp:
        return (await self._exchange(messages.WriteShard(self._session, header, reserve), body))[
            0
        ].stamp

    async def mend(self, header: ShardHeader, body: Buffer, reserve: int) -> Stamp:
        request = messages.WriteShard(self._session, header, reserve, mend=True)
        return (await self._exchange(request, body))[0].stamp

    async def try_write(self) -> None:
        await self._exchange(messages.TryWrite(self._session))

    async def room(self) -> Room:
        found, _ = await self._exchange(messages.GetRoom(self._session))
        disk = f"{self._place.name.rpartition(':')[0]} {found.disk}"
        return Room(found.free_bytes, disk, found.total_bytes)

    async def prepare(self, header: ShardHeader, body: Buffer, reserve: int) -> None:
        await self._exchange(messages.PrepareShard(self._session, header, reserve), body)

    async def unprepare(self, row: int | None) -> None:
        await self._exchange(messages.Unprepare(self._session, row))

    async def commit(self, row: int) -> None:
        await self._exchange(messages.CommitShard(self._session, row))

    async def remove(self, row: int, *, current: bool) -> None:
        await self._exchange(messages.RemoveShard(self._session, row, current))

    async def set_floor(self, row: int, floor: Floor) -> None:
        await self._exchange(messages.SetFloor(self._session, row, floor))

    async def folders(self) -> list[int]:
        return list((await self._exchange(messages.ListFolders(self._session)))[0].folders)

    async def scan(self, folder: int) -> dict[int, Stamps]:
        found, _ = await self._exchange(messages.ScanFolder(self._session, folder))
        return {row: (current, staged) for row, current, staged in found.rows}

    async def occupied(self, folder: int) -> list[int]:
        return list((await self._exchange(messages.ListUsedRows(self._session, folder)))[0].rows)

    async def read_layout(self) -> bytes:
        return bytes((await self._exchange(messages.ReadLayout(self._session)))[1])

    async def keep_layout(self, content: bytes) -> None:
        await self._exchange(messages.KeepLayout(self._session), content)

    async def keep_copy(self, content: bytes) -> None:
        await self._exchange(messages.KeepCopy(self._session), content)

    async def prune(self, codes: Collection[int]) -> bool:
        return (await self._exchange(messages.Prune(self._session, tuple(codes))))[0].done

    async def erase(self) -> None:
        await self._exchange(messages.Erase(self._session))

    async def _exchange(self, request: Request[R], payload: Buffer = b"") -> tuple[R, Buffer]:
        if not self._attached or self._attached != self._place.session:
            raise MemberError("unreachable")
        return await self._place.exchange(request, payload)
