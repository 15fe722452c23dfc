"""Finds out, before a daemon listens, whether another runs as this peer or its home is out of date.

A home can be copied, or put back from a backup, and nothing in it shows that. The neighbors can
tell, because they keep the peer's newest record.
"""

import logging
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import trio

from p2pstore.errors import FencedError, P2PStoreError
from p2pstore.home.home import Home
from p2pstore.mesh.agreements.book import load_ledger
from p2pstore.mesh.gossip.directory import read_statement, stored_statements, verify
from p2pstore.runtime import tasks
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.seam import Network, Runtime
from p2pstore.wire.messages.mesh import Departure, Exchange, PeerRecord, Ping
from p2pstore.wire.transport.links import Contact, Links

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 2.0
_STRANGERS = 2
# With nobody to ask, the home may have missed starts. So many epochs are left free for them.
_LEAP_EPOCHS = 64


class Roll(NamedTuple):
    """What a roll call has concluded. The default is for a start that needs none."""

    epoch: int = 0
    """The epoch that the new start must exceed, so as not to repeat an earlier one's."""
    behind: bool = False
    """Whether the home has missed a start, so that it must catch up from its neighbors."""
    restored: bool = False
    """Whether this is the first start since a restore made the home."""


async def call_roll(runtime: Runtime, network: Network, home: Home) -> Roll:
    """Ask the network about this peer's earlier starts, and return what follows for this one.

    It dials the peer's own last address. It also asks each linked peer, and a few others, for the
    peer's record and to ping it. It waits only briefly, since a site must be able to start alone. A
    twin ends the start; the other rows can hold together.

    | Finding | Conclusion |
    |---|---|
    | A twin answers as this peer, and no record has a higher incarnation | A FencedError |
    | A record of this incarnation has a later epoch than the home | `behind`, with that `epoch` |
    | There were peers to ask, and none answered | `epoch` leaps, in case starts were missed |
    | The home's stored record of itself has a lower incarnation | `restored` |
    | None of these | `epoch` is the home's |

    A backup that was taken during the latest start has that start's epoch, so it is not `behind`.
    """
    boot, me = home.load_boot(runtime), home.charter.id
    records, gone = _stored(runtime, home)
    linked = [a.peer for a in load_ledger(Cell(runtime, home.agreements_file)).agreements]
    strangers = islice((p for p in records if p not in (me, *linked, *gone)), _STRANGERS)
    asked = [peer for peer in (*linked, *strangers) if peer in records and peer not in gone]
    own, answered, twins = [records[me]] if me in records else [], list[str](), list[str]()

    def locate(peer: str) -> Contact:
        if peer == me:
            return Contact(home.charter.name, last_address, home.charter.incarnation)
        return Contact(records[peer].name, records[peer].address, records[peer].incarnation)

    async def ask(peer: str) -> None:
        with suppress(P2PStoreError):
            if peer == me:
                await links.probe(me)
                twins.append(last_address)
                return
            for signed in (await links.call(peer, Exchange((), (me,)))).statements:
                if isinstance(record := read_statement(signed), PeerRecord) and record.id == me:
                    verify(home.identity, record, signed)
                    own.append(record)
            answered.append(peer)
            await links.call(peer, Ping(me))
            twins.append(max(own, key=lambda record: record.version).address if own else "")

    last_address = own[0].address if own else ""
    async with tasks.background() as nursery:
        links = Links(network, nursery, locate)
        with trio.move_on_after(_PATIENCE_SECONDS):
            await tasks.gather(ask, [me, *asked], 1 + len(asked))

    # A daemon that was replaced finds that out by gossip, and retires its home.
    if twins and all(record.incarnation <= home.charter.incarnation for record in own):
        raise FencedError(
            f"{home.charter.name} is already running at {twins[0]}, and {home.path} is a copy of "
            "its home: stop that daemon first, and never serve both"
        )
    ours = (r for r in own if r.incarnation == home.charter.incarnation)
    heard = max((record.version >> 32 for record in ours), default=0)
    if behind := heard > boot.epoch:
        log.warning("this home is older than the peer's last start: catching up from the neighbors")
    leap = _LEAP_EPOCHS + runtime.random_bytes(1)[0] % 16 if asked and not answered else 0
    restored = me in records and records[me].incarnation < home.charter.incarnation
    return Roll(max(heard, boot.epoch) + leap, behind, restored)


def _stored(runtime: Runtime, home: Home) -> tuple[dict[str, PeerRecord], set[str]]:
    """Return the records in the home's directory, and the peers whose departure is final."""
    records, gone = {}, set()
    for signed in stored_statements(Cell(runtime, home.directory_file)):
        with suppress(P2PStoreError):
            statement = read_statement(signed)
            if isinstance(statement, PeerRecord):
                records[statement.id] = statement
            elif isinstance(statement, Departure) and statement.final:
                gone.add(statement.peer)
    return records, gone
