"""This peer's agreements, kept durably. They say what each of its rows should contain."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

import trio

from p2pstore.code.layout.cycles import Cycle
from p2pstore.errors import CorruptError
from p2pstore.mesh.agreements import ledger
from p2pstore.mesh.agreements.ledger import Ledger
from p2pstore.mesh.agreements.terms import parameters_of
from p2pstore.mesh.departures import Departures
from p2pstore.model import codec, envelope
from p2pstore.model.lineage import Lineage
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.signals import Signal
from p2pstore.wire.messages.mesh import Agreement, Departure, Terms


def load_ledger(cell: Cell) -> Ledger:
    """Return the stored ledger. Raises CorruptError if it is missing, unreadable or damaged."""
    try:
        return envelope.unwrap(ledger.MAGIC, cell.load(), Ledger)
    except (OSError, CorruptError) as error:
        # Without them, pieces could be dropped while neighbors still depend on them.
        raise CorruptError(
            f"cannot read the agreements in {cell.path} ({error}): move the home away, and "
            "`restore` the peer on the same members"
        ) from error


class Agreements:
    """This peer's `Ledger`, with the queries on it and the changes to it.

    Make every change inside `deciding`. Each rewrites the whole ledger, is durable before it is
    visible, and then emits `changed`. One that cannot be stored raises UnwritableError.
    """

    def __init__(
        self, cell: Cell, loaded: Ledger, terms: Terms, lineage: Lineage, departures: Departures
    ) -> None:
        self.changed: Signal[[]] = Signal()
        self.ledger = loaded
        self._cell = cell
        self._terms = terms
        self._lineage = lineage
        self._departures = departures
        self._lock = trio.Lock()
        lineage.learn(d for agreement in loaded.agreements for d in agreement.divisions)

    @property
    def terms(self) -> Terms:
        """The terms that this peer offers now. Any sealed agreement fixes the block size."""
        block = self.ledger.block_bytes
        terms = codec.replace(self._terms, block_bytes=block)
        if self.sealed:
            return codec.replace(terms, min_block_bytes=block, max_block_bytes=block)
        return terms

    @property
    def all(self) -> tuple[Agreement, ...]:
        return self.ledger.agreements

    @property
    def sealed(self) -> list[Agreement]:
        """The agreements that both sides have made, under which something may be folded."""
        return [agreement for agreement in self.all if agreement.takes is not None]

    @property
    def active(self) -> list[Agreement]:
        """The agreements under which every piece should be folded: open, with a peer not gone."""
        return [a for a in self.sealed if not (a.closing or self._departures.is_final(a.peer))]

    @property
    def neighbors(self) -> list[Agreement]:
        """The active agreements at the first level, which leaves out those of cycles."""
        return [agreement for agreement in self.active if not agreement.cycle]

    @property
    def cycles(self) -> list[Cycle]:
        """The cycles in which this peer has any agreement, even a proposed or closing one."""
        return list({agreement.cycle: None for agreement in self.all if agreement.cycle})

    @property
    def lasting_equations(self) -> int:
        """How many equations about each piece others will hold once all known departures end."""
        return ledger.equations(self.all, self._departures)

    def get(self, peer: str) -> Agreement | None:
        return next((agreement for agreement in self.all if agreement.peer == peer), None)

    @asynccontextmanager
    async def deciding(self) -> AsyncIterator[None]:
        """Hold the lock under which the ledger is read and changed. It is not reentrant.

        On entry the agreements are brought up to date with every known split, which may store the
        ledger. So an empty block is a way to do just that.
        """
        async with self._lock:
            current = [new for old in self.all for new in ledger.after_splits(old, self._lineage)]
            # A half that was heard of by itself first may already have an agreement of its own.
            by_peer = {a.peer: a for a in (*current, *(a for a in self.all if a in current))}
            # What is missing of a cluster is missing of its halves too.
            halves = (
                new.peer
                for old in self.all
                if old.peer in self.ledger.awaited
                for new in ledger.after_splits(old, self._lineage)
            )
            awaited = tuple(dict.fromkeys((*self.ledger.awaited, *halves)))
            await self._store(
                codec.replace(self.ledger, agreements=tuple(by_peer.values()), awaited=awaited)
            )
            yield

    async def put(self, *changed: Agreement, by_choice: bool = False) -> None:
        """Store these agreements, in place of any with the same peers. A new peer is `awaited`.

        `wanted` rises to the protection that this gives, up to k, unless a cycle is involved.
        With `by_choice` it falls to what is left, so that what was given up is not sought again.
        """
        assert self._lock.locked(), "agreements change only inside `deciding`"
        agreements = (*self._but(*(agreement.peer for agreement in changed)), *changed)
        held = ledger.equations(agreements, self._departures)
        wanted = self.ledger.wanted
        if not any(agreement.cycle for agreement in changed):  # A cycle may yet fail to form.
            wanted = max(wanted, min(self._terms.k, held))
        wanted = min(wanted, held) if by_choice else wanted
        new = (agreement.peer for agreement in changed if not self.get(agreement.peer))
        awaited = (*self.ledger.awaited, *new)
        await self._store(
            codec.replace(self.ledger, agreements=agreements, wanted=wanted, awaited=awaited)
        )

    async def widen(self, peer: str, gives: bytes = b"", takes: bytes = b"") -> None:
        """Take up columns that continue those of a neighbor's agreement, and ignore any others.

        No more are taken than this peer's δ, and none is given that is in use already.
        """
        if not (old := next((a for a in self.sealed if a.peer == peer and not a.cycle), None)):
            return
        assert old.takes is not None
        code = parameters_of(self._terms)
        used = {*code.used_indicators, *b"".join(a.gives for a in self._but(peer))}
        gives = gives if gives.startswith(old.gives) and used.isdisjoint(gives) else old.gives
        takes = takes if takes.startswith(old.takes) and len(takes) <= code.delta else old.takes
        if (gives, takes) != (old.gives, old.takes):
            await self.put(codec.replace(old, gives=gives, takes=takes))

    async def remove(self, peer: str) -> None:
        """Forget the agreement with `peer`, which frees its columns."""
        awaited = tuple(other for other in self.ledger.awaited if other != peer)
        await self._store(codec.replace(self.ledger, agreements=self._but(peer), awaited=awaited))

    async def await_again(self, peers: Iterable[str]) -> None:
        """Record that pieces of these peers may be missing here. It skips any with no agreement."""
        awaited = tuple(dict.fromkeys((*self.ledger.awaited, *filter(self.get, peers))))
        await self._store(codec.replace(self.ledger, awaited=awaited))

    async def set_unaccounted(self, unaccounted: bool) -> None:
        await self._store(codec.replace(self.ledger, unaccounted=unaccounted))

    async def await_no_more(self, peer: str) -> None:
        """Record that every piece of `peer` is folded here."""
        awaited = tuple(other for other in self.ledger.awaited if other != peer)
        await self._store(codec.replace(self.ledger, awaited=awaited))

    async def want_all(self) -> None:
        """Raise `wanted` to the protection that there is now, up to k."""
        wanted = max(self.ledger.wanted, min(self._terms.k, self.lasting_equations))
        await self._store(codec.replace(self.ledger, wanted=wanted))

    async def want_no_more(self) -> None:
        """Lower `wanted` to the protection that there is now, so that no more is sought."""
        wanted = min(self.ledger.wanted, self.lasting_equations)
        await self._store(codec.replace(self.ledger, wanted=wanted))

    async def set_block(self, block_bytes: int) -> None:
        await self._store(codec.replace(self.ledger, block_bytes=block_bytes))

    async def promise(self, peer: str, heir: str | None) -> None:
        """Record the only heir of `peer` that this one will vote for. None takes a promise back.

        Promises about peers whose departure is final are dropped too.
        """
        kept = {
            other: promised
            for other, promised in self.ledger.promises.items()
            if other != peer and not self._departures.is_final(other)
        }
        await self._store(
            codec.replace(self.ledger, promises=kept | ({peer: heir} if heir else {}))
        )

    async def depart(self, departure: Departure) -> None:
        """Record this peer's own departure."""
        await self._store(codec.replace(self.ledger, departure=departure))

    def _but(self, *peers: str) -> tuple[Agreement, ...]:
        return tuple(agreement for agreement in self.all if agreement.peer not in peers)

    async def _store(self, changed: Ledger) -> None:
        if changed != self.ledger:
            await self._cell.store(changed.pack())
            self.ledger = changed
            self.changed.emit()
