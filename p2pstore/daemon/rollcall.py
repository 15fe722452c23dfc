"""Before a daemon listens: is another one running as this peer, and has its home gone back?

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
    """No earlier start can have had an epoch above `epoch`. `behind`: the home missed one."""

    epoch: int = 0
    behind: bool = False
    restored: bool = False
    """Whether this is the first start since a restore made the home."""


async def call_roll(runtime: Runtime, network: Network, home: Home) -> Roll:
    """Raises a FencedError if another daemon answers as this peer."""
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
    """The records in the home's directory, and the peers that it knows to be gone."""
    records, gone = {}, set()
    for signed in stored_statements(Cell(runtime, home.directory_file)):
        with suppress(P2PStoreError):
            statement = read_statement(signed)
            if isinstance(statement, PeerRecord):
                records[statement.id] = statement
            elif isinstance(statement, Departure) and statement.final:
                gone.add(statement.peer)
    return records, gone
