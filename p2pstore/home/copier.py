"""Keeps the copy of the home on every member up to date, while the daemon runs.

A restore from a kit knows only what these copies hold, so the more a change matters the sooner it
is copied:

| Change | It is copied |
|---|---|
| A start, or a new ledger | Before the peer acts on it, unless a member takes too long |
| A departure or a split that it learns of, or a member that arrives | At once, in the background |
| The epoch or the settings | At the next pass |
| Other gossip | At a limited rate |
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import trio

from p2pstore.disks.interface import Member, Place
from p2pstore.errors import P2PStoreError, UnsupportedError
from p2pstore.home import copy
from p2pstore.home.copy import HomeCopy, OtherNetworkError
from p2pstore.home.home import Boot, Charter
from p2pstore.home.places import Places
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Runtime
from p2pstore.runtime.workers import Duty, Worker, Workers

log = logging.getLogger(__name__)

_CHECK_SECONDS = 2.0
_WAIT_SECONDS = 2.0
_GOSSIP_BYTES_PER_SECOND = 16 * 1024
"""For each member. A large directory changes all the time, mostly in ways that matter little."""
_NO_TAKER = "its members are of another release, so upgrade the peer and its member processes"


@dataclass
class _Holder:
    """A member since it last arrived, and the serial of the copy that it has been given.

    It is `examined` once its old copy has been read, and is given no new one before that.
    """

    place: Place
    member: Member
    serial: int = 0
    examined: bool = False
    takes_copies: bool = True


class Copier:
    """Seals a new copy of the home when that changes, and gives it to each member that is there.

    `ledger` is the agreements file at the start, and `mirror_ledger` must be given each later one.
    Its worker is run by `run`, ahead of the peer's others, which may fold under that ledger.
    """

    def __init__(
        self,
        runtime: Runtime,
        charter: Charter,
        places: Places,
        directory: Directory,
        ledger: bytes,
        boot: Callable[[], Boot],
        workers: Workers,
    ) -> None:
        self.problem = ""
        """Why the present copy could be written to no member, or ""."""
        self._runtime = runtime
        self._charter = charter
        self._places = places
        self._directory = directory
        self._ledger = ledger
        self._boot = boot
        self.worker = workers.watch(
            Worker("copying the home to the members", Duty.WATCH, self._update, _CHECK_SECONDS)
        )
        self._running = False
        self._holders: dict[int, _Holder] = {}
        self._serial = 0
        self._sealed = b""
        self._essentials: object = None
        self._gossip = -1
        self._gossip_due = 0.0
        self._packed_directory = b""

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        """Copy until cancelled. It has started after a first `flush`, which records this start."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.worker.run)
            self._running = True
            await self.flush()
            task_status.started()

    async def flush(self) -> None:
        """Wait for a pass over the members, but only briefly, so that a hung disk stalls nothing.

        The pass may have failed: see `problem`.
        """
        with trio.move_on_after(_WAIT_SECONDS):
            await self.worker.complete_pass()

    async def mirror_ledger(self, content: bytes) -> None:
        """Put a new ledger on the members, before anything can be folded under it."""
        self._ledger = content
        if self._running:
            await self.flush()

    def renew_soon(self) -> None:
        """Make a new copy at once, for news that cannot wait as other gossip does."""
        self._essentials = None
        self.worker.wake()

    async def _update(self) -> None:
        """Make one pass: examine new members, renew the copy, and give it to those that lack it.

        A daemon that has been ousted writes nothing, since the disks may be its successor's now.
        """
        known, self._holders = self._holders, {}
        for number, (place, member) in self._places.roster.mounted().items():
            same = number in known and known[number].member is member
            self._holders[number] = known[number] if same else _Holder(place, member)
        await tasks.gather(self._examine, [i for i, h in self._holders.items() if not h.examined])
        if self._directory.ousted:
            return
        self._renew()
        holders = [h for h in self._holders.values() if h.examined and h.takes_copies]
        problems = await tasks.gather(self._give, [h for h in holders if h.serial != self._serial])
        if self._holders and not any(holder.takes_copies for holder in self._holders.values()):
            self.problem = _NO_TAKER
        elif any(holder.takes_copies and holder.serial == self._serial for holder in holders):
            self.problem = ""
        else:
            self.problem = next(filter(None, problems), "")

    def _renew(self) -> None:
        """Seal a new copy if the home has changed. Gossip alone has to wait until it is due."""
        directory, now = self._directory, trio.current_time()
        essentials = self._ledger, self._boot(), self._places.settings
        if essentials == self._essentials and (
            self._gossip == directory.digests.serial or now < self._gossip_due
        ):
            return
        packed, self._gossip = directory.pack(), directory.digests.serial
        self._gossip_due = now + len(packed) / _GOSSIP_BYTES_PER_SECOND
        if (essentials, packed) != (self._essentials, self._packed_directory):
            self._essentials, self._packed_directory = essentials, packed
            self._serial += 1
            settings = self._places.settings.to_toml().encode()
            made = HomeCopy(
                self._charter, self._boot(), self._serial, settings, self._ledger, packed
            )
            self._sealed = copy.seal(made, self._runtime.random_bytes(16))

    async def _examine(self, index: int) -> None:
        """Read the copy that a member arrived with, before it is overwritten.

        | Its copy is | Then |
        |---|---|
        | By a later incarnation of this peer | Its gossip is merged, which ousts this daemon |
        | Of a later format | It is kept, and the member is given no other |
        | Any other, or missing or unreadable | It will be overwritten |
        """
        holder, charter, content = self._holders[index], self._charter, b""
        with suppress(P2PStoreError):  # One that cannot be read is of no use either.
            content = await holder.place.read_copy()
        try:
            found = copy.unseal(charter.secret, content)
        except OtherNetworkError:
            found = None
        except UnsupportedError as error:
            log.warning("%s keeps its copy of the home: %s", holder.place.name, error)
            found, holder.takes_copies = None, False
        ours = found and found.charter.id == charter.id
        if found and ours and found.charter.incarnation > charter.incarnation:
            self._directory.merge(found.statements)
        holder.examined = True

    async def _give(self, holder: _Holder) -> str:
        """Write the present copy to one member. Return why it must be tried again, or ""."""
        assert holder.examined, "the old copy may be the only sign that this home was replaced"
        try:
            await holder.member.keep_copy(self._sealed)
        except UnsupportedError:
            log.warning("a member process cannot keep a copy of the home: upgrade it")
            holder.takes_copies = False
        except P2PStoreError as error:
            return str(error)
        holder.serial = self._serial
        return ""
