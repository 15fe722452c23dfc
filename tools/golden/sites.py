"""The network that all the vectors describe: peers, pieces, cycles, a split and a departure."""

from dataclasses import dataclass, replace
from functools import cached_property

from blake3 import blake3
from cryptography.hazmat.primitives.serialization import Encoding

from golden.forms import arbitrary
from p2pstore.cluster.rows import coding
from p2pstore.code.layout.cycles import Cycle
from p2pstore.code.parameters import Parameters
from p2pstore.home import home, invitation
from p2pstore.mesh.agreements import ledger, terms
from p2pstore.model import codec
from p2pstore.model.lineage import Division, Lineage
from p2pstore.model.manifest import Fold, Label, Manifest, Piece
from p2pstore.objects.format import records, segment
from p2pstore.wire.identity import Identity
from p2pstore.wire.messages import mesh

SECRET = bytes(range(32))
NOW_NS = 1_700_000_000_123_456_789
FIRST_SEGMENT = 1 << 26
FIRST_VERSION = 1 << 32
ROW = 4097
INCARNATION = 1 << 16 | 0xBEEF


@dataclass(frozen=True)
class Site:
    """A peer that has stored one small object, as one piece."""

    name: str
    id: str
    address: str
    parameters: Parameters
    text: bytes
    incarnation: int = 0

    @property
    def key(self):
        return arbitrary(f"{self.name} key{self.incarnation or ''}", 32)

    @property
    def identity(self):
        return Identity(SECRET, self.id, self.key, self.incarnation)

    @property
    def terms(self):
        return terms.make_terms(self.parameters, 4096)

    def gives(self, other):
        return self.parameters.cross_columns(other.parameters.delta, [])

    @property
    def charter(self):
        return home.Charter(SECRET, self.id, self.name, self.key, self.terms, self.incarnation)

    def agreement(self, other):
        return mesh.Agreement(other.id, self.gives(other), other.gives(self))

    def record(self, *neighbors):
        version, agreed = FIRST_VERSION + len(neighbors), tuple(map(self.agreement, neighbors))
        return mesh.PeerRecord(
            self.id, self.name, version, self.address, self.terms, agreed, self.incarnation
        )

    def sign(self, statement):
        body = codec.encode(statement)
        signature = self.identity.sign(b"p2pstore 1 gossip\0" + body)
        return mesh.Signed(body, signature, self.identity.certificate)

    @cached_property
    def segment(self):
        put = put_record(FIRST_SEGMENT, 0, "hello", self.text, (FIRST_SEGMENT, 0, len(self.text)))
        return seal(self, FIRST_SEGMENT, records.Table((put,)), self.text, settled=0)

    @cached_property
    def piece(self):
        _, content, note = self.segment
        return Piece(
            id=arbitrary(f"{self.name} piece", 16),
            cluster=self.id,
            row=ROW,
            rows=self.parameters.data_rows,
            size=len(content),
            width=-(-len(content) // self.parameters.k),
            digest=coding.digest(content),
            label=Label(self.id, FIRST_SEGMENT, note=codec.encode(note)),
        )

    def manifest(self, other):
        fold = Fold(other.piece, other.gives(self), self.parameters.fold_rows)
        return Manifest(self.parameters.k, self.parameters.parity_columns, self.piece, (fold,))


ALPHA = Site("alpha", "a1a2a3a4a5a6a7a8", "192.0.2.1:7400", Parameters(3, 3, 2), b"Hello, alpha.\n")
BETA = Site("beta", "0b1b2b3b4b5b6b7b", "[2001:db8::2]:7400", Parameters(2, 2, 1), b"Hi, beta!\n")
RESTORED = replace(BETA, incarnation=INCARNATION)
GAMMA = Site("gamma", "c0c1c2c3c4c5c6c7", "192.0.2.3:7400", Parameters(5, 6, 3), b"Halve me.\n")

SPLIT = Division(GAMMA.id, "d0d1d2d3d4d5d6d7", (5, 6, 3), (3, 4, 2), b"")
SECOND_SPLIT = Division(
    GAMMA.id, "e0e1e2e3e4e5e6e7", SPLIT.kept, (2, 2, 1), SPLIT.half(GAMMA.id).indicators
)
LEAVING = mesh.Departure(BETA.id, ALPHA.id, 1025)
LEFT = codec.replace(LEAVING, vacated=1, emptied=True, final=True)

NORTH = Site("north", "1011121314151617", "192.0.2.11:7400", Parameters(3, 4, 1), b"Far north.\n")
EAST = Site("east", "2021222324252627", "192.0.2.12:7400", Parameters(2, 4, 1), b"Due east.\n")
SOUTH = Site("south", "3031323334353637", "192.0.2.13:7400", Parameters(3, 5, 2), b"Deep south.\n")
WEST = Site("west", "4041424344454647", "192.0.2.14:7400", Parameters(4, 3, 1), b"Way out west.\n")
SQUARE = {site.id: site for site in (NORTH, EAST, SOUTH, WEST)}
CYCLE = Cycle(((NORTH.id, EAST.id), (SOUTH.id, WEST.id)), ((2, 2), (3, 2)), 2)
TRIANGLES = Cycle(
    ((NORTH.id, EAST.id, ALPHA.id), (SOUTH.id, WEST.id, BETA.id)), ((2, 3, 4), (8, 2, 2))
)

MEMBER_KEY = arbitrary("member key", 32)
CREDENTIALS = invitation.Credentials(
    ALPHA.id,
    4,
    ALPHA.identity.authority.public_bytes(Encoding.DER),
    ALPHA.identity.member_pem(4, MEMBER_KEY),
)


def put_record(number, position, key, content, *extents):
    sequence, digest = records.sequence_number(number, position), blake3(content).digest()
    return records.Put(sequence, "notes", key, len(content), digest, NOW_NS, extents)


def seal(site, number, table, data, *, settled, **noted):
    """A segment's encoded table, its bytes and its note."""
    cipher = segment.Cipher(SECRET, site.id)
    packed = codec.encode(table) if table.records or table.buckets else b""
    sealed = bytes(cipher.seal(number, arbitrary(f"{site.name} {number}", 16), packed, [data]))
    note = records.Note(
        settled=settled,
        table_end=segment.Header.parse(sealed).data_start if packed else 0,
        keys=b"".join(sorted({cipher.key_mark(r.bucket, r.key) for r in table.records})),
        filler=not (table.records or data),
        **noted,
    )
    return packed, sealed, note


def lineage_of(*divisions):
    lineage = Lineage()
    lineage.learn(divisions)
    return lineage


def guest_piece(number, content):
    """The second of a spread segment's two pieces, in beta's cluster."""
    return codec.replace(
        BETA.piece,
        id=arbitrary("guest", 16),
        size=len(content),
        width=-(-len(content) // BETA.parameters.k),
        digest=coding.digest(content),
        label=Label(ALPHA.id, number, part=1, parts=2),
    )


def ledger_in_cycle(site):
    """Each peer of CYCLE has linked to the other on its side, and then enlisted."""

    def neighbor(of):
        return next(SQUARE[peer] for peer in CYCLE.side(of.id) if peer != of.id)

    def columns(of):
        return of.parameters.cross_columns(CYCLE.gamma, [of.gives(neighbor(of))])

    partners = (
        mesh.Agreement(peer, columns(site), columns(SQUARE[peer]), cycle=CYCLE)
        for peer in CYCLE.partners(site.id)
    )
    agreements = (site.agreement(neighbor(site)), *partners)
    return ledger.Ledger(4096, agreements, min(site.terms.k, ledger.equations(agreements, ())))


def ledger_of(site, other):
    return ledger.Ledger(4096, (site.agreement(other),), min(site.terms.k, other.terms.delta))
