"""The process's side of a remote member: it serves one folder to its peer."""

from collections.abc import Awaitable, Callable
from typing import Any

import trio

from p2pstore.disks.interface import InUse, Member, MemberError, Place
from p2pstore.disks.marker import Marker
from p2pstore.disks.remote import messages
from p2pstore.errors import ChangedError, ExhaustedError, InvalidError, RefusedError
from p2pstore.runtime.seam import Buffer
from p2pstore.wire.identity import split_name
from p2pstore.wire.request import Done
from p2pstore.wire.transport.server import Incoming, Loaded, Routes

_SESSION_BYTES = 8


class MemberService:
    """Carries out a peer's requests on the member `identity` at `place`, one session at a time.

    `on_marked` is awaited after each `Mark`, since the folder may have been wiped before it.
    """

    def __init__(
        self,
        place: Place,
        identity: Marker,
        random_bytes: Callable[[int], bytes],
        on_marked: Callable[[], Awaitable[None]],
    ) -> None:
        self._place = place
        self.identity = identity
        self._members: dict[int | None, Member] = {}
        self._random_bytes = random_bytes
        self._on_marked = on_marked
        self._session = random_bytes(_SESSION_BYTES)
        self._incarnations: dict[str, int] = {}
        self._visits = place.visits
        self._working = 0
        self._quiet = trio.Event()

    def add_routes(self, routes: Routes) -> None:
        routes.add(messages.Attach, self._attach)
        routes.add(messages.ReadCopy, self._read_copy)
        for kind in messages.MemberRequest.__subclasses__():
            routes.add(kind, self._serve)

    def admits(self, name: str) -> bool:
        """Return whether a certificate names its own peer, or one that it was split from."""
        return split_name(name)[0] in (was.cluster for was in self.identity.history)

    def _is_latest(self, name: str) -> bool:
        """Note the incarnation in `name`, and return whether no later one has been seen."""
        peer, incarnation = split_name(name)
        self._incarnations[peer] = max(incarnation, self._incarnations.get(peer, 0))
        return incarnation == self._incarnations[peer]

    async def look(self) -> Marker | InUse | str:
        """Return the folder's marker, or why it is not this member's. `identity` follows splits."""
        found = await self._place.identify()
        if not isinstance(found, Marker):
            return found
        if not found.descends_from(self.identity):
            return "another disk is in its place"
        if not found.is_same(self.identity):
            self.identity, self._members = found, {}
        return found

    async def _attach(self, request: messages.Attach, incoming: Incoming) -> messages.Attached:
        """Answer an `Attach`. A new session is given out only once no request is under way."""
        if not (self.admits(incoming.sender) and self._is_latest(incoming.sender)):
            raise RefusedError("the peer has been restored elsewhere")
        if request.session != self._session or self._visits != self._place.visits:
            self._session, self._visits = self._random_bytes(_SESSION_BYTES), self._place.visits
        session = self._session
        while self._working and request.session != session:
            await self._quiet.wait()
        found = await self.look()
        if isinstance(found, Marker):
            return messages.Attached(session, found, self._place.trouble)
        return messages.Attached(session, problem=str(found))

    async def _read_copy(self, _request: messages.ReadCopy, _: Incoming) -> Loaded:
        return Loaded(Done(), await self._place.read_copy())

    async def _serve(self, request: messages.MemberRequest[Any], incoming: Incoming) -> object:
        """Carry out a request of the current session, to its end even if the caller goes away."""
        if request.session[:_SESSION_BYTES] != self._session:
            raise ChangedError("the member has restarted")
        self._working += 1
        try:
            with trio.CancelScope(shield=True):
                reply = await self._carry_out(request, incoming.payload)
            return Done() if reply is None else reply
        except ExhaustedError as error:  # The peer goes on with its other members meanwhile.
            raise MemberError(str(error)) from error
        finally:
            assert self._working > 0
            self._working -= 1
            if not self._working:
                self._quiet.set()
                self._quiet = trio.Event()

    def _member(self, slot: int | None) -> Member:
        if slot is not None and not self.identity.pooled:
            raise InvalidError("the disk is not one of a pool")
        if slot not in self._members:
            self._members[slot] = self._place.member(self.identity, slot)
        return self._members[slot]

    async def _carry_out(self, request: messages.MemberRequest[Any], payload: Buffer) -> object:
        """Return the reply to a request, or None where that is `Done`."""
        tree = request.session[_SESSION_BYTES:][:4]
        slot = int.from_bytes(tree) if tree else None
        member, own = (
            self._member(slot),
            self.identity if slot is None else self.identity.slot(slot),
        )
        match request:
            case messages.Probe(row=row):
                held = await member.probe(row)
                return messages.Probed(
                    held.current, held.usable, held.staged, held.stamps, held.floor
                )
            case messages.ReadShard(row=row, offset=offset, length=length):
                return Loaded(*await member.read(row, offset, length))
            case messages.WriteShard(header=header, reserve=reserve, mend=mend):
                ours = (header.cluster, header.member) == (own.cluster, own.member)
                if not ours or header.size != len(payload):
                    raise InvalidError("the shard is not for this member, or has the wrong size")
                write = member.mend if mend else member.stage
                return messages.Stamped(await write(header, payload, reserve))
            case messages.TryWrite():
                await member.try_write()
            case messages.GetRoom():
                return messages.Free(*await member.room())
            case messages.PrepareShard(header=header, reserve=reserve):
                if header.size != len(payload):
                    raise InvalidError("the shard has the wrong size")
                await member.prepare(header, payload, reserve)
            case messages.Unprepare(row=row):
                await member.unprepare(row)
            case messages.Divide(marker=marker, division=division, side=side):
                await self._place.divide(marker, division, side)
                await self.look()
            case messages.CommitShard(row=row):
                await member.commit(row)
            case messages.RemoveShard(row=row, current=current):
                await member.remove(row, current=current)
            case messages.SetFloor(row=row, floor=floor):
                await member.set_floor(row, floor)
            case messages.ListFolders():
                return messages.Folders(tuple(await member.folders()))
            case messages.ScanFolder(folder=folder):
                found = await member.scan(folder)
                return messages.Scanned(tuple((row, *stamps) for row, stamps in found.items()))
            case messages.ListUsedRows(folder=folder):
                return messages.UsedRows(tuple(await member.occupied(folder)))
            case messages.ReadLayout():
                return Loaded(Done(), await member.read_layout())
            case messages.KeepLayout():
                await member.keep_layout(bytes(payload))
            case messages.Prune(codes=codes):
                return messages.Pruned(await member.prune(codes))
            case messages.KeepCopy():
                await member.keep_copy(bytes(payload))
            case messages.Erase():
                await member.erase()
            case messages.Mark(marker=marker, adopt=adopt):
                if not (marker.is_same(self.identity) or marker.is_same(self.identity.in_pool())):
                    raise MemberError(f"that process is member {self.identity.member}")
                await self._place.mark(marker, adopt=adopt)
                await self._on_marked()
        return None
