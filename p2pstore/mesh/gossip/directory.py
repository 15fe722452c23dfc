"""What this peer knows of every peer: its newest record, and whether it is silent or has gone."""

import logging
from bisect import bisect_right, insort
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from p2pstore.errors import CorruptError, InvalidError, NotFoundError, P2PStoreError, RefusedError
from p2pstore.mesh.departures import Departures
from p2pstore.mesh.gossip.digests import Digests
from p2pstore.model import codec, envelope
from p2pstore.model.lineage import Division, Lineage
from p2pstore.model.spans import Span
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.signals import Signal
from p2pstore.wire.identity import Identity
from p2pstore.wire.messages.mesh import (
    Agreement,
    Departure,
    PeerRecord,
    Signed,
    Silence,
    Statements,
    Terms,
)
from p2pstore.wire.transport.links import Contact

log = logging.getLogger(__name__)

MAGIC = b"P2DR"
MAX_PEERS = 20_000
_SIGNING_PREFIX = b"p2pstore 1 gossip\0"
# A daemon may have gone through this many epochs without anybody hearing of it.
_UNSEEN_EPOCHS = 4096

Statement: TypeAlias = PeerRecord | Silence | Departure
_STATEMENT: Any = Statement
State: TypeAlias = Literal["alive", "suspect", "dead"]
_STATES: tuple[State, ...] = ("alive", "suspect", "dead")


def sign(identity: Identity, statement: Statement) -> Signed:
    body = codec.encode(statement)
    return Signed(body, identity.sign(_SIGNING_PREFIX + body), identity.certificate)


def stored_statements(cell: Cell) -> tuple[Signed, ...]:
    try:
        return envelope.unwrap(MAGIC, cell.load(), Statements).statements
    except FileNotFoundError:
        return ()
    except CorruptError as error:
        log.warning("ignoring %s, and waiting for gossip: %s", cell.path, error)
        return ()


def read_statement(signed: Signed) -> Statement:
    """What it says, whoever signed it."""
    statement: Statement = codec.decode(signed.body, _STATEMENT)
    return statement


def verify(identity: Identity, statement: Statement, signed: Signed) -> None:
    signer = identity.signer(_SIGNING_PREFIX + signed.body, signed.signature, signed.certificate)
    if isinstance(statement, PeerRecord) and statement.id != signer:
        raise RefusedError(f"the record of {statement.id} was signed by {signer}")


def _precedence(record: PeerRecord) -> tuple[int, int]:
    return record.incarnation, record.version


@dataclass
class _Entry:
    record: PeerRecord
    signed: Signed
    silence: Signed | None = None
    state: int = 0


class Directory:
    def __init__(self, identity: Identity, cell: Cell, own: PeerRecord) -> None:
        self.me = identity.peer
        self.lineage = Lineage()
        self.departures = Departures()
        self.digests = Digests()
        self.ousted = ""
        """Why this daemon must stop, if it must."""
        self.superseded = False
        """Whether that is only because of a later start, so that its home may be served again."""
        self.changed: Signal[[]] = Signal()
        """Anything that gossip carries has changed."""
        self.links_changed: Signal[[]] = Signal()
        """Some peer's agreements or spoiled rows have changed."""
        self.departed: Signal[[]] = Signal()
        """A departure has begun, or has advanced."""
        self.moved: Signal[[str]] = Signal()
        """This peer is new, is back, or has a new address."""
        self.neighbor_restored: Signal[[]] = Signal()
        self.must_stop: Signal[[]] = Signal()
        """`ousted` has been set."""
        self._identity = identity
        self._cell = cell
        self._entries: dict[str, _Entry] = {}
        self._ring: list[str] = []
        self._named: dict[str, list[str]] = {}
        self._listed_by: dict[str, set[str]] = {}
        self._departed: dict[str, Signed] = {}
        self._incarnations: dict[str, int] = {}
        self._lives: dict[tuple[str, int], int] = {}
        self._changes = self._saved = 0
        self._publish(own)
        self.lineage.learnt.connect(self._check_own_split)
        self.merge(stored_statements(cell))
        self._saved_departures = dict(self._departed)

    @property
    def own(self) -> PeerRecord:
        return self._entries[self.me].record

    @property
    def signed(self) -> Signed:
        return self._entries[self.me].signed

    @property
    def records(self) -> list[PeerRecord]:
        """Of the peers that take part in the network."""
        return [self._entries[p].record for p in self._ring if not self.departures.is_final(p)]

    def record(self, peer: str) -> PeerRecord | None:
        entry = self._entries.get(peer)
        return entry.record if entry else None

    def name(self, peer: str) -> str:
        record = self.record(peer)
        return record.name if record else peer

    def contact(self, peer: str) -> Contact:
        record = self.record(peer)
        if not record:
            return Contact(peer, "")
        obstacle = "it is no longer in the network" if self.departures.is_final(peer) else ""
        return Contact(record.name, record.address, self._incarnations[peer], obstacle)

    def admits(self, peer: str, incarnation: int) -> bool:
        """Whether a daemon that has proved this much is the one that speaks for `peer`."""
        self._note_incarnation(peer, incarnation)
        return incarnation == self._incarnations[peer] and not self.departures.is_final(peer)

    def is_latest(self, peer: str, life: int) -> bool:
        """Whether no later start of `peer` than this one has been heard of. 0 names no start."""
        key = peer, self._incarnations.get(peer, 0)
        self._lives[key] = max(life, self._lives.get(key, 0))
        return life in (0, self._lives[key])

    def named(self, name: str) -> list[str]:
        return list(self._named.get(name, ()))

    def find(self, name: str) -> str:
        """The id of the peer with this name. An id stands for itself."""
        found = [name] if name in self._entries else self.named(name)
        if not found:
            raise NotFoundError(f"there is no peer named {name}: `status` lists the peers")
        if len(found) > 1:
            raise InvalidError(f"several peers are named {name}: use {' or '.join(found)}")
        return found[0]

    def state(self, peer: str) -> State:
        known = peer in self._entries and not self.departures.is_final(peer)
        return _STATES[self._entries[peer].state] if known else "dead"

    def alive(self, peer: str) -> bool:
        return self.state(peer) != "dead"

    def successors(self) -> Iterator[str]:
        """The other peers in the order of their ids, from this one's onwards and round."""
        start = bisect_right(self._ring, self.me)
        ring = (self._ring[(start + i) % len(self._ring)] for i in range(len(self._ring) - 1))
        return (peer for peer in ring if not self.departures.is_final(peer))

    def linked(self, peer: str) -> list[str]:
        """Neighbors and partners. One side's word will do: the other may have died untold."""
        record, gone = self.record(peer), self.departures.is_final
        found = {a.peer for a in record.agreements} if record and not gone(peer) else set()
        if peer != self.me:
            found |= {other for other in self._listed_by.get(peer, ()) if not gone(other)}
        return sorted(found)

    def claimants(self) -> list[str]:
        """The peers that say that they fold this one's pieces, under no agreement known here."""
        others = self._listed_by.get(self.me, set()) - {*self.linked(self.me)}
        return sorted(
            other
            for other in others
            if not self.departures.is_final(other)
            and (theirs := self.agreement(other, self.me))
            and not theirs.closing
        )

    def around(self, peer: str) -> list[str]:
        """The others that share any parity with `peer`: those within two links of it."""
        near = self.linked(peer)
        return sorted({*near}.union(*map(self.linked, near)) - {peer})

    def neighbors(self, peer: str) -> list[str]:
        return [other for other in self.linked(peer) if not self._are_partners(peer, other)]

    def _are_partners(self, a: str, b: str) -> bool:
        return any(side and side.cycle for side in (self.agreement(a, b), self.agreement(b, a)))

    def helpers(self, peer: str) -> list[str]:
        """The peers that fold `peer`'s pieces: not those that are unlinking or lend none."""

        def helps(other: str) -> bool:
            record = self.record(other)
            sides = (self.agreement(peer, other), self.agreement(other, peer))
            return not (
                any(side and side.closing for side in sides)
                or self.departures.is_final(other)
                or (record and not (record.terms.delta or self._are_partners(peer, other)))
            )

        return list(filter(helps, self.linked(peer)))

    def agreement(self, peer: str, other: str) -> Agreement | None:
        """`peer`'s side of its agreement with `other`, as it last told."""
        record = self.record(peer)
        return next((a for a in record.agreements if a.peer == other), None) if record else None

    def epoch_after(self, peer: str) -> int:
        """An epoch above any in which `peer` can have numbered a segment."""
        record = self.record(peer)
        inherited = (departure.epoch for departure in self.departures if departure.heir == peer)
        return max([record.version >> 32 if record else 0, *inherited]) + _UNSEEN_EPOCHS

    def statements(self, peers: Iterable[str], *, lasting: bool = False) -> tuple[Signed, ...]:
        found: list[Signed | None] = []
        for peer in peers:
            if entry := self._entries.get(peer):
                found += (entry.signed, None if lasting else entry.silence)
            found.append(self._departed.get(peer))
        return tuple(filter(None, found))

    def announce(self, terms: Terms, agreements: Iterable[Agreement]) -> None:
        wanted = codec.replace(self.own, terms=terms, agreements=tuple(agreements))
        if wanted != self.own:
            self._publish(wanted, above=wanted.version)

    def announce_spoiled(self, spoiled: Iterable[Span]) -> None:
        wanted = codec.replace(self.own, spoiled=tuple(spoiled))
        if wanted != self.own:
            self._publish(wanted, above=wanted.version)

    def report_silence(self, peer: str, version: int, *, declared: bool = True) -> None:
        self.merge([self.sign(Silence(peer, version, declared))])

    def learn(self, departure: Departure | None) -> None:
        """Take up a departure that a peer has told of directly, or that this one has decided."""
        if departure:
            self._accept_departure(departure, None)

    def sign(self, statement: Statement) -> Signed:
        return sign(self._identity, statement)

    def verify_record(self, signed: Signed) -> PeerRecord:
        statement = read_statement(signed)
        if not isinstance(statement, PeerRecord):
            raise InvalidError("a peer's record was expected")
        verify(self._identity, statement, signed)
        return statement

    def merge(self, statements: Iterable[Signed]) -> None:
        for signed in statements:
            try:
                match statement := read_statement(signed):
                    case PeerRecord():
                        self._accept_record(statement, signed)
                    case Silence():
                        self._accept_silence(statement, signed)
                    case _:
                        self._accept_departure(statement, signed)
            except P2PStoreError as error:
                log.warning("ignoring gossip: %s", error)

    def pack(self, *more: Signed, without: str = "") -> bytes:
        """The directory's file."""
        peers = (peer for peer in {**self._entries, **self._departed} if peer != without)
        return envelope.wrap(MAGIC, Statements((*self.statements(peers, lasting=True), *more)))

    async def save(self) -> None:
        changes = self._changes
        if changes != self._saved:
            departed = dict(self._departed)
            await self._cell.store(self.pack())
            self._saved, self._saved_departures = max(self._saved, changes), departed

    async def save_departures(self) -> None:
        """`save`, unless every departure is on disk already. That much works on a full disk."""
        if self._departed != self._saved_departures:
            await self.save()

    def _accept_record(self, record: PeerRecord, signed: Signed) -> None:
        entry = self._entries.get(record.id)
        if entry and _precedence(record) <= _precedence(entry.record):
            return
        verify(self._identity, record, signed)
        if record.id == self.me:
            if record.incarnation > self.own.incarnation:
                self._oust(f"{record.name} has been restored at {record.address}")
            else:
                self.lineage.learn(record.terms.divisions)
                self.superseded |= not self.ousted
                self.ousted = self.ousted or (
                    f"{record.name} was started at {record.address} from a later state than this "
                    "home had: it is a copy, or is back from a backup"
                )
                self.must_stop.emit()
            return
        if not entry and len(self._entries) >= MAX_PEERS:
            raise RefusedError(f"a network has at most {MAX_PEERS} peers")
        if entry and _STATES[entry.state] == "dead":
            log.info("%s is back", record.name)
        self._store(_Entry(record, signed))
        if not entry or entry.state or entry.record.address != record.address:
            self.moved.emit(record.id)

    def _accept_silence(self, silence: Silence, signed: Signed) -> None:
        entry, state = self._entries.get(silence.peer), 1 + silence.declared
        if not entry or (silence.version, state) <= (entry.record.version, entry.state):
            return
        verify(self._identity, silence, signed)
        if silence.version != entry.record.version:
            return
        if silence.peer == self.me:
            self._publish(self.own, above=silence.version)
        else:
            if silence.declared:
                log.info("%s does not answer", entry.record.name)
            entry.silence, entry.state = signed, state
            self._touch(silence.peer)

    def _accept_departure(self, news: Departure, signed: Signed | None) -> None:
        peer, joined = news.peer, self.departures.joined(news)
        if joined == self.departures.get(peer):
            return
        if signed:
            verify(self._identity, news, signed)
        self._departed[peer] = signed if signed and joined == news else self.sign(joined)
        self.departures.add(joined)
        self._changes += 1
        self._touch(peer)
        name, heir = self.name(peer), self.name(joined.heir)
        if peer == self.me and joined.final:
            self._oust(f"{name} is no longer in the network, and {heir} has its objects")
        self.departed.emit()

    def _check_own_split(self, division: Division) -> None:
        if self.me in division.sides and division not in self.own.terms.divisions:
            self._oust(f"this home is from before {self.own.name} was split")

    def _oust(self, reason: str) -> None:
        self.ousted = reason if self.superseded else self.ousted or reason
        self.superseded = False
        self.must_stop.emit()

    def _publish(self, record: PeerRecord, above: int = -1) -> None:
        record = codec.replace(record, version=max(record.version, above + 1))
        self._store(_Entry(record, self.sign(record)))

    def _store(self, entry: _Entry) -> None:
        record, old = entry.record, self._entries.get(entry.record.id)
        assert not old or _precedence(record) > _precedence(old.record)
        if not old:
            insort(self._ring, record.id)
        if not old or old.record.name != record.name:
            if old:
                self._named[old.record.name].remove(record.id)
            self._named.setdefault(record.name, []).append(record.id)
        for agreement in old.record.agreements if old else ():
            self._listed_by[agreement.peer].discard(record.id)
        for agreement in record.agreements:
            self._listed_by.setdefault(agreement.peer, set()).add(record.id)
        self._entries[record.id] = entry
        self._changes += 1
        self._note_incarnation(record.id, record.incarnation)
        if record.incarnation == self._incarnations[record.id]:
            self.is_latest(record.id, record.life)
        self.lineage.learn(record.terms.divisions)
        self._touch(record.id)
        said = record.agreements, record.spoiled
        if not old or said != (old.record.agreements, old.record.spoiled):
            self.links_changed.emit()

    def _note_incarnation(self, peer: str, incarnation: int) -> None:
        if incarnation > self._incarnations.setdefault(peer, 0):
            self._incarnations[peer] = incarnation
            if peer in self._listed_by and self.me in self._listed_by[peer]:
                self.neighbor_restored.emit()

    def _touch(self, peer: str) -> None:
        entry, left = self._entries.get(peer), self.departures.get(peer)
        said = (entry.record.incarnation, entry.record.version, entry.state) if entry else ()
        gone = (left.heir, left.epoch, left.vacated, left.emptied, left.final) if left else ()
        self.digests.set(peer, (*said, *gone))
        self.changed.emit()
