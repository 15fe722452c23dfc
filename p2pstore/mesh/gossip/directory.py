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
    """Return a statement with this peer's signature and certificate, ready to be passed on."""
    body = codec.encode(statement)
    return Signed(body, identity.sign(_SIGNING_PREFIX + body), identity.certificate)


def stored_statements(cell: Cell) -> tuple[Signed, ...]:
    """Return the unverified statements in a directory's file, or none if it is lost or damaged."""
    try:
        return envelope.unwrap(MAGIC, cell.load(), Statements).statements
    except FileNotFoundError:
        return ()
    except CorruptError as error:
        log.warning("ignoring %s, and waiting for gossip: %s", cell.path, error)
        return ()


def read_statement(signed: Signed) -> Statement:
    """Decode a statement without checking its signature. Raises CorruptError if it is malformed."""
    statement: Statement = codec.decode(signed.body, _STATEMENT)
    return statement


def verify(identity: Identity, statement: Statement, signed: Signed) -> None:
    """Raise unless a peer of this network signed the statement. A record must be its signer's."""
    signer = identity.signer(_SIGNING_PREFIX + signed.body, signed.signature, signed.certificate)
    if isinstance(statement, PeerRecord) and statement.id != signer:
        raise RefusedError(f"the record of {statement.id} was signed by {signer}")


def _precedence(record: PeerRecord) -> tuple[int, int, int]:
    """Return the key by which the higher of two records of one peer wins."""
    return record.incarnation, record.terms.recodes, record.version


@dataclass
class _Entry:
    """A peer's newest record, and any silence about that version. `state` indexes `_STATES`."""

    record: PeerRecord
    signed: Signed
    silence: Signed | None = None
    state: int = 0


class Directory:
    """This peer's view of the network, from the statements that it has merged.

    It starts with `own`, this peer's record, and what is stored in `cell`. Queries read memory
    only, and changes are durable only after `save`. The records of departed peers stay.
    """

    def __init__(self, identity: Identity, cell: Cell, own: PeerRecord) -> None:
        self.me = identity.peer
        self.lineage = Lineage()
        self.departures = Departures()
        self.digests = Digests()
        self.ousted = ""
        """Why this daemon must stop, or "" if it need not."""
        self.superseded = False
        """Whether it is ousted only by a later start, so that its home may be served again."""
        self.changed: Signal[[]] = Signal()
        """Emitted when anything that gossip carries has changed."""
        self.links_changed: Signal[[]] = Signal()
        """Emitted when a peer is new, or its agreements, spoiled rows or code have changed."""
        self.departed: Signal[[]] = Signal()
        """Emitted when a departure has begun, or has advanced."""
        self.moved: Signal[[str]] = Signal()
        """Emitted with a peer that is new, is back from a silence, or has a new address."""
        self.neighbor_restored: Signal[[]] = Signal()
        """Emitted when a peer that this one has an agreement with shows a higher incarnation."""
        self.must_stop: Signal[[]] = Signal()
        """Emitted when `ousted` has been set."""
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
        """This peer's own record, as it is passed on."""
        return self._entries[self.me].signed

    @property
    def records(self) -> list[PeerRecord]:
        """The records of all peers without a final departure, by id. It visits every known peer."""
        return [self._entries[p].record for p in self._ring if not self.departures.is_final(p)]

    def record(self, peer: str) -> PeerRecord | None:
        entry = self._entries.get(peer)
        return entry.record if entry else None

    def name(self, peer: str) -> str:
        """Return a peer's name, or its id if it has no record here."""
        record = self.record(peer)
        return record.name if record else peer

    def contact(self, peer: str) -> Contact:
        """Return how to dial a peer, or why not to. An unknown peer has no address."""
        record = self.record(peer)
        if not record:
            return Contact(peer, "")
        obstacle = "it is no longer in the network" if self.departures.is_final(peer) else ""
        return Contact(record.name, record.address, self._incarnations[peer], obstacle)

    def admits(self, peer: str, incarnation: int) -> bool:
        """Return whether a daemon with this proven incarnation speaks for `peer`.

        It does unless a higher one is known, or the peer's departure is final. The incarnation is
        remembered, so that earlier ones are turned away from now on.
        """
        self._note_incarnation(peer, incarnation)
        return incarnation == self._incarnations[peer] and not self.departures.is_final(peer)

    def is_latest(self, peer: str, life: int) -> bool:
        """Note a start of `peer`, and return whether no later one has been heard of.

        Only starts of its latest incarnation are compared. A `life` of 0 names none, and passes.
        """
        key = peer, self._incarnations.get(peer, 0)
        self._lives[key] = max(life, self._lives.get(key, 0))
        return life in (0, self._lives[key])

    def named(self, name: str) -> list[str]:
        """Return the ids of the peers with this name, departed ones included."""
        return list(self._named.get(name, ()))

    def find(self, name: str) -> str:
        """Return the id of the peer with this name or id.

        Raises NotFoundError if there is none, and InvalidError if several have the name.
        """
        found = [name] if name in self._entries else self.named(name)
        if not found:
            raise NotFoundError(f"there is no peer named {name}: `status` lists the peers")
        if len(found) > 1:
            raise InvalidError(f"several peers are named {name}: use {' or '.join(found)}")
        return found[0]

    def state(self, peer: str) -> State:
        """Return what gossip says of a peer. One that is unknown or has gone for good is dead."""
        known = peer in self._entries and not self.departures.is_final(peer)
        return _STATES[self._entries[peer].state] if known else "dead"

    def alive(self, peer: str) -> bool:
        """Return whether a peer is not taken for dead. A suspect one counts as alive."""
        return self.state(peer) != "dead"

    def successors(self) -> Iterator[str]:
        """Yield the other peers in the order of their ids, from this one's onwards and round.

        Those whose departure is final are left out.
        """
        start = bisect_right(self._ring, self.me)
        ring = (self._ring[(start + i) % len(self._ring)] for i in range(len(self._ring) - 1))
        return (peer for peer in ring if not self.departures.is_final(peer))

    def linked(self, peer: str) -> list[str]:
        """Return the ids of a peer's neighbors and partners, sorted.

        Either side's record will do, since the other may have died before it told of the
        agreement. The record of a peer whose departure is final does not count, and for this
        peer's own links only its own record does.
        """
        record, gone = self.record(peer), self.departures.is_final
        found = {a.peer for a in record.agreements} if record and not gone(peer) else set()
        if peer != self.me:
            found |= {other for other in self._listed_by.get(peer, ()) if not gone(other)}
        return sorted(found)

    def claimants(self) -> list[str]:
        """Return the peers that announce an open agreement with this one, which this one lacks."""
        others = self._listed_by.get(self.me, set()) - {*self.linked(self.me)}
        return sorted(
            other
            for other in others
            if not self.departures.is_final(other)
            and (theirs := self.agreement(other, self.me))
            and not theirs.closing
        )

    def around(self, peer: str) -> list[str]:
        """Return the other peers within two links of `peer`, which may share parity with it."""
        near = self.linked(peer)
        return sorted({*near}.union(*map(self.linked, near)) - {peer})

    def neighbors(self, peer: str) -> list[str]:
        """Return the peers linked to `peer` at the first level, which leaves out its partners."""
        return [other for other in self.linked(peer) if not self._are_partners(peer, other)]

    def _are_partners(self, a: str, b: str) -> bool:
        return any(side and side.cycle for side in (self.agreement(a, b), self.agreement(b, a)))

    def helpers(self, peer: str) -> list[str]:
        """Return the linked peers that fold `peer`'s pieces.

        That leaves out those that are unlinking or have gone for good, and neighbors whose δ is 0.
        """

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
        """Return `peer`'s side of its agreement with `other`, as its record has it, or None."""
        record = self.record(peer)
        return next((a for a in record.agreements if a.peer == other), None) if record else None

    def epoch_after(self, peer: str) -> int:
        """Return an epoch above any in which `peer` can have numbered a segment."""
        record = self.record(peer)
        inherited = (departure.epoch for departure in self.departures if departure.heir == peer)
        return max([record.version >> 32 if record else 0, *inherited]) + _UNSEEN_EPOCHS

    def statements(self, peers: Iterable[str], *, lasting: bool = False) -> tuple[Signed, ...]:
        """Return each peer's record, silence and departure, if held. `lasting` omits silences."""
        found: list[Signed | None] = []
        for peer in peers:
            if entry := self._entries.get(peer):
                found += (entry.signed, None if lasting else entry.silence)
            found.append(self._departed.get(peer))
        return tuple(filter(None, found))

    def announce(self, terms: Terms, agreements: Iterable[Agreement]) -> None:
        """Publish a new version of this peer's record, if its terms or agreements have changed."""
        wanted = codec.replace(self.own, terms=terms, agreements=tuple(agreements))
        if wanted != self.own:
            self._publish(wanted, above=wanted.version)

    def announce_spoiled(self, spoiled: Iterable[Span]) -> None:
        """Publish a new version of this peer's record, if its spoiled rows have changed."""
        wanted = codec.replace(self.own, spoiled=tuple(spoiled))
        if wanted != self.own:
            self._publish(wanted, above=wanted.version)

    def report_silence(self, peer: str, version: int, *, declared: bool = True) -> None:
        """Sign and merge a report that `peer` did not answer while its record had `version`.

        That makes the peer dead if `declared`, and otherwise suspect.
        """
        self.merge([self.sign(Silence(peer, version, declared))])

    def learn(self, departure: Departure | None) -> None:
        """Merge an unsigned departure, if one is given, and sign it for gossip if it is news.

        It is one that a peer has told of directly, or that this one has decided.
        """
        if departure:
            self._accept_departure(departure, None)

    def sign(self, statement: Statement) -> Signed:
        return sign(self._identity, statement)

    def verify_record(self, signed: Signed) -> PeerRecord:
        """Return the record in `signed` without merging it. Raises unless it is a genuine one."""
        statement = read_statement(signed)
        if not isinstance(statement, PeerRecord):
            raise InvalidError("a peer's record was expected")
        verify(self._identity, statement, signed)
        return statement

    def merge(self, statements: Iterable[Signed]) -> None:
        """Take up those statements that are news. Bad ones are logged and skipped.

        | Statement | Is news if                | About another peer  | About this peer            |
        |-----------|---------------------------|---------------------|----------------------------|
        | Record    | None is held, or its      | It replaces the one | This daemon is `ousted`:   |
        |           | (incarnation, version) is | held, and ends its  | for good by a higher       |
        |           | above the held one's      | silence             | incarnation, and otherwise |
        |           |                           |                     | only `superseded`          |
        | Silence   | It names the version of   | The peer becomes    | It is refuted by a record  |
        |           | the record held, and is   | suspect, or dead if | with a higher version      |
        |           | worse than its state      | it is `declared`    |                            |
        | Departure | `Departures.joined` gives | The joined one is   | Likewise. If it is final,  |
        |           | another than the one held | kept                | this daemon is `ousted`    |

        Only what may be news has its signature checked, so a repeat costs just its decoding. A
        record of a new peer is refused once MAX_PEERS are known.
        """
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
        """Return the directory's file, with `more` added and the peer `without` left out.

        It has every record and departure, and no silences.
        """
        peers = (peer for peer in {**self._entries, **self._departed} if peer != without)
        return envelope.wrap(MAGIC, Statements((*self.statements(peers, lasting=True), *more)))

    async def save(self) -> None:
        """Store the directory durably, if it has changed. It rewrites the whole file.

        Raises UnwritableError if the file cannot be written.
        """
        changes = self._changes
        if changes != self._saved:
            departed = dict(self._departed)
            await self._cell.store(self.pack())
            self._saved, self._saved_departures = max(self._saved, changes), departed

    async def save_departures(self) -> None:
        """Call `save`, unless every departure is stored already.

        In that case nothing is written, so it succeeds on a full disk too.
        """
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
            elif record.terms.recodes > self.own.terms.recodes:
                self._oust(f"this home is from before {record.name} changed its code")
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
        """Join `news` to what is known, and sign the result unless `signed` says just that."""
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
        """Oust this daemon if its cluster has been through a split that its home does not show."""
        if self.me in division.sides and division not in self.own.terms.divisions:
            self._oust(f"this home is from before {self.own.name} was split")

    def _oust(self, reason: str) -> None:
        """Stop this daemon for good. The first such reason stands, and overrides a later start."""
        self.ousted = reason if self.superseded else self.ousted or reason
        self.superseded = False
        self.must_stop.emit()

    def _publish(self, record: PeerRecord, above: int = -1) -> None:
        """Sign and store this peer's own record, with a version that is higher than `above`."""
        record = codec.replace(record, version=max(record.version, above + 1))
        self._store(_Entry(record, self.sign(record)))

    def _store(self, entry: _Entry) -> None:
        """Put a newer record in place, update every lookup table, and emit what has changed."""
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
        said = record.agreements, record.spoiled, record.terms.recodes
        if not old or said != (old.record.agreements, old.record.spoiled, old.record.terms.recodes):
            self.links_changed.emit()

    def _note_incarnation(self, peer: str, incarnation: int) -> None:
        if incarnation > self._incarnations.setdefault(peer, 0):
            self._incarnations[peer] = incarnation
            if peer in self._listed_by and self.me in self._listed_by[peer]:
                self.neighbor_restored.emit()

    def _touch(self, peer: str) -> None:
        """Recompute a peer's mark after a change, so that gossip passes the change on."""
        entry, left = self._entries.get(peer), self.departures.get(peer)
        said = (entry.record.incarnation, entry.record.version, entry.state) if entry else ()
        gone = (left.heir, left.epoch, left.vacated, left.emptied, left.final) if left else ()
        self.digests.set(peer, (*said, *gone))
        self.changed.emit()
