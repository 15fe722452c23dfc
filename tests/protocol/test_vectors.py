"""The code writes exactly the committed vectors, and reads them as the values beside them.

If a format was meant to change, run tools/vectors and review the difference.
"""

from contextlib import closing

import msgspec
import pytest
import trio
from blake3 import blake3
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from p2pstore.cluster.rows import coding
from p2pstore.cluster.splitting import halving
from p2pstore.code.layout import cycles
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.disks import floors, row_state, shard
from p2pstore.disks.marker import Marker
from p2pstore.disks.shard import Shard, ShardHeader
from p2pstore.home.invitation import Credentials, Invitation
from p2pstore.mesh.agreements import ledger, terms
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model import codec, envelope
from p2pstore.model.lineage import Division, Lineage
from p2pstore.model.manifest import Manifest, Piece
from p2pstore.objects.format.outlines import outline_of
from p2pstore.objects.format.segment import Cipher, Header
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.host.system import SystemDisk, system_runtime
from p2pstore.wire.identity import Identity, certified, derive, network_id
from p2pstore.wire.messages.mesh import Agreement, Terms
from p2pstore.wire.transport import frames
from tests.protocol.sources import REQUESTS, VALUES, pattern, replies, vectors

unhex = bytes.fromhex

KEYS, FRAMES, GOSSIP, FILES, ROW, SPLIT, SEGMENTS = map(
    vectors, ("keys", "frames", "gossip", "files", "row", "split", "segments")
)
LEVELS = vectors("levels")
MESSAGES = vectors("messages")["messages"]
SECRET = unhex(KEYS["secret"])
IDENTITIES = {p["id"]: Identity(SECRET, p["id"], unhex(p["key"])) for p in KEYS["peers"]}


def each(items, named_by="type"):
    return pytest.mark.parametrize("vector", items, ids=lambda item: str(item[named_by]))


def typed(vector):
    return codec.convert(vector["value"], VALUES[vector["type"]].cls)


def plain(value):
    """As the vectors show it, without passing through MessagePack."""

    def listed(item):
        if isinstance(item, dict):
            return {key: listed(inner) for key, inner in item.items()}
        return list(map(listed, item)) if isinstance(item, list | tuple) else item

    return listed(msgspec.to_builtins(value, builtin_types=(bytes,)))


def check_both_ways(vector):
    value = typed(vector)
    assert codec.encode(value).hex() == vector["hex"]
    assert plain(codec.decode(unhex(vector["hex"]), type(value))) == vector["value"]
    return value


def check_pinned(data, vector):
    assert (len(data), blake3(data).hexdigest()) == (vector["size"], vector["blake3"])


def parse_shard(folder, data):
    (folder / "shard").write_bytes(data)
    with closing(SystemDisk().open(folder / "shard")) as file:
        opened = Shard.parse(file)
        return opened.header, bytes(opened.read(0, opened.header.size))


class Replay:
    """A stream that gives fixed bytes, one at a time, and keeps what it is sent."""

    def __init__(self, data):
        self.unread, self.sent = data, b""

    async def send(self, data):
        self.sent += data

    async def receive_into(self, buffer):
        await trio.lowlevel.checkpoint()
        taken, self.unread = self.unread[:1], self.unread[1:]
        buffer[: len(taken)] = taken
        return len(taken)


@each(KEYS["derived"], "purpose")
def test_derived_keys(vector):
    assert derive(SECRET, vector["purpose"], unhex(vector["salt"])).hex() == vector["hex"]


@each(KEYS["peers"], "id")
def test_certificates(vector):
    identity = IDENTITIES[vector["id"]]
    assert network_id(SECRET) == KEYS["network_id"]
    assert identity.authority.public_bytes(Encoding.DER).hex() == KEYS["authority_certificate"]
    assert identity.certificate.hex() == vector["certificate"]
    for other in IDENTITIES.values():
        assert certified(other.authority, unhex(vector["certificate"]))[0] == vector["id"]


def test_the_certificate_of_a_restored_peer():
    vector = KEYS["restored"]
    identity = Identity(SECRET, vector["id"], unhex(vector["key"]), vector["incarnation"])
    assert identity.certificate.hex() == vector["certificate"]
    name, _ = certified(identity.authority, unhex(vector["certificate"]))
    assert name == f"{vector['id']}.{vector['incarnation']}"


def test_the_member_certificate():
    vector = KEYS["member"]
    identity, name = IDENTITIES[vector["cluster"]], f"{vector['cluster']}/{vector['member']}"
    pem = identity.member_pem(vector["member"], unhex(vector["key"]))
    certificate = x509.load_pem_x509_certificate(pem)
    assert pem == FILES["credentials"]["value"]["pem"]
    assert certificate.public_bytes(Encoding.DER).hex() == vector["certificate"]
    assert certificate.subject.rfc4514_string() == f"CN={name},OU=member"
    assert certified(identity.authority, unhex(vector["certificate"]))[0] == name


@each(FRAMES["frames"])
async def test_frames(vector):
    header, payload = typed(vector), unhex(vector["payload"])
    expected = unhex(FRAMES["preamble"] + vector["hex"])
    stream = Replay(expected)
    framer = frames.Framer(stream, frames.Traffic())
    await framer.greet()
    await framer.send(frames.encode(header, payload))
    assert stream.sent == expected
    received, size = await framer.receive_header()
    assert (plain(received), await framer.receive_bytes(size)) == (vector["value"], payload)
    assert not stream.unread


@each(MESSAGES)
def test_messages(vector):
    check_both_ways(vector)


@each(MESSAGES)
def test_a_message_may_have_unknown_fields_and_any_order(vector):
    value = typed(vector)
    altered = dict(reversed({**vector["value"], "from_a_later_release": [1]}.items()))
    assert codec.decode(codec.encode(altered), type(value)) == value


def test_every_request_and_reply_has_a_vector_that_shows_each_field():
    wanted = {*REQUESTS}.union(*map(replies, REQUESTS.values()))
    assert {vector["type"] for vector in MESSAGES} == wanted
    for name in wanted:
        shown = {key for vector in MESSAGES if vector["type"] == name for key in vector["value"]}
        assert shown >= {field.encode_name for field in VALUES[name].fields}, name


def test_no_value_can_get_a_longer_map_header_than_it_needs():
    # msgspec sizes the header by a struct's fields, and not by those that it writes.
    for name, value in VALUES.items():
        assert len(value.fields) < 15 or sum(field.required for field in value.fields) >= 16, name


def test_every_field_of_every_value_is_in_some_vector():
    shown = set()

    def note(item):
        if isinstance(item, dict | tuple):
            for inner in item.values() if isinstance(item, dict) else item:
                note(inner)
        elif type(item).__name__ in VALUES:
            for name in plain(item):
                shown.add((type(item).__name__, name))
                note(getattr(item, name, None))

    parts = "table", "note", "outline"
    stored = [segment.get(part) for segment in SEGMENTS["segments"] for part in parts]
    for vector in (*MESSAGES, *FRAMES["frames"], *GOSSIP["statements"], *FILES["files"], *stored):
        note(vector and typed(vector))
    assert not {(name, f.name) for name, info in VALUES.items() for f in info.fields} - shown


def test_every_kind_of_frame_has_a_vector():
    assert {type(typed(vector)) for vector in FRAMES["frames"]} == {*frames.Header.__args__}


def test_gossip_is_signed_marked_and_digested(tmp_path):
    own, other, silence, *_ = map(check_both_ways, GOSSIP["statements"])
    signed = tuple(check_both_ways(vector["signed"]) for vector in GOSSIP["statements"])
    assert [item.body.hex() for item in signed] == [v["hex"] for v in GOSSIP["statements"]]

    known = Directory(IDENTITIES[own.id], Cell(system_runtime(), tmp_path / "none"), own)
    known.merge(signed[1:2])
    known.report_silence(silence.peer, silence.version, declared=False)
    assert known.statements([own.id, other.id]) == signed[:3]

    known = Directory(IDENTITIES[own.id], Cell(system_runtime(), tmp_path / "none"), own)
    for item, vector in zip(signed, GOSSIP["statements"], strict=True):
        known.merge([item])
        marks = known.digests.marks(bytes(range(64)))
        assert {peer: mark.hex() for peer, mark in marks.items()} == vector["marks"]
        assert known.digests.total.hex() == vector["digest"]
    assert known.digests.buckets.hex() == GOSSIP["buckets"]

    accused = Directory(IDENTITIES[other.id], Cell(system_runtime(), tmp_path / "none"), other)
    accused.merge(signed[:3])
    assert accused.record(own.id) == own
    assert accused.own.version == silence.version + 1
    assert not accused.ousted
    accused.merge(signed[3:])
    assert "restored" in accused.ousted


@each(FILES["files"])
def test_envelope_files(vector):
    magic, value = vector["magic"].encode(), typed(vector)
    version = 2 if vector["type"] == "PoolLayout" or vector["value"].get("pooled") else 1
    assert envelope.wrap(magic, value, version).hex() == vector["hex"]
    read = envelope.unwrap(magic, unhex(vector["hex"]), type(value), version)
    assert plain(read) == vector["value"]


@pytest.mark.parametrize("kind", [Invitation, Credentials])
def test_tokens(kind):
    vector = FILES[kind.__name__.lower()]
    assert kind(**vector["value"]).token() == vector["token"]
    assert plain(kind.parse(vector["token"])) == vector["value"]


CLUSTERS = {cluster["id"]: cluster for cluster in ROW["clusters"] + LEVELS["clusters"]}


@each(CLUSTERS.values(), "name")
def test_a_row_is_coded_into_these_bodies(vector):
    manifest = codec.convert(vector["manifest"], Manifest)
    piece, content = manifest.piece, unhex(vector["piece"])
    assert coding.digest(content) == piece.digest
    crosses = vector.get("folded_cross_parities") or [vector["folded_cross_parity"]]

    blocks = coding.blocks_of(piece, content)
    parity = {item["member"]: b"" for item in vector["shards"][manifest.k :]}
    parity = coding.add_to_parity(parity, manifest, piece.rows, blocks)
    for fold, expected in zip(manifest.folds, crosses, strict=True):
        other = unhex(CLUSTERS[fold.piece.cluster]["piece"])
        cross = coding.cross_parity(fold.piece, other, fold.columns)
        assert cross.hex() == expected
        crossed = coding.cut(cross, len(fold.slots), fold.piece.width)
        parity = coding.add_to_parity(parity, manifest, fold.slots, crossed)
    bodies = [body.hex() for body in (*blocks, *parity.values())]
    assert bodies == [item["body"] for item in vector["shards"]]


@each(CLUSTERS.values(), "name")
def test_shard_files(vector, tmp_path):
    manifest = codec.convert(vector["manifest"], Manifest)
    for item in vector["shards"]:
        member, body = item["member"], unhex(item["body"])
        listed = row_state.header_manifest(manifest, member)
        header = ShardHeader(
            vector["id"], member, ROW["row"], item["generation"], len(body), listed
        )
        assert b"".join(shard.encode(header, body)).hex() == item["hex"]
        assert parse_shard(tmp_path, unhex(item["hex"])) == (header, body)


@pytest.mark.parametrize("vector", LEVELS["cycles"], ids=["pairs", "triples"])
def test_a_cycle_gives_these_partners_and_slots(vector):
    cycle = check_both_ways(vector)
    assert vector["peers"] == {
        peer: {"partners": [*cycle.partners(peer)], "slots": cycle.slots(peer)}
        for peer in cycle.peers
    }


@each(LEVELS["clusters"], "name")
def test_a_compatible_cycle_gives_these_widths_and_hierarchies(vector):
    cycle = codec.convert(LEVELS["cycles"][0]["value"], cycles.Cycle)
    codes = {
        item["id"]: terms.parameters_of(codec.convert(item["terms"], Terms))
        for item in LEVELS["clusters"]
    }
    network = Cooperation(codes, cycle.sides, [cycle])
    gives = {agreement["peer"]: agreement["gives"] for agreement in vector["ledger"]["agreements"]}
    planned = network.cross_columns(vector["id"])
    assert {j: len(c) for j, c in planned.items()} == {j: len(c) for j, c in gives.items()}
    assert [*network.hierarchy(vector["id"])] == vector["hierarchy"]


def test_a_shard_with_several_checksums(tmp_path):
    vector = ROW["long_shard"]
    header, body = codec.convert(vector["header"], ShardHeader), pattern(**vector["pattern"])
    check_pinned(b"".join(shard.encode(header, body)), vector)
    assert parse_shard(tmp_path, unhex(vector["before_body"]) + body) == (header, body)


@each(ROW["floors"], "empty")
def test_floors(vector):
    place = Marker(vector["cluster"], vector["member"]), vector["row"]
    floor, entry = floors.Floor(vector["generation"], vector["empty"]), unhex(vector["hex"])
    assert floors.encode(*place, floor) == entry
    assert floors.decode(*place, entry) == floor
    assert floors.decode(*place, entry[:9] + bytes(7)) == floors.NO_FLOOR


@each(SPLIT["halves"], "id")
def test_a_split_gives_these_halves(vector, tmp_path):
    division, whole, side = check_both_ways(SPLIT["division"]), SPLIT["whole"], vector["id"]
    code = terms.of_half(codec.convert(whole["terms"], Terms), division, side)
    agreed = ledger.of_half(codec.convert(whole["ledger"], ledger.Ledger), (division,), side)
    assert (plain(code), plain(agreed)) == (vector["terms"], vector["ledger"])

    bodies = {item["member"]: unhex(item["body"]) for item in whole["shards"]}
    halves = halving.halve(division, codec.convert(whole["manifest"], Manifest), bodies)
    manifest, parity = halves[side]
    assert plain(manifest) == vector["manifest"]
    assert [body.hex() for body in parity] == [s["body"] for s in vector["shards"][manifest.k :]]
    for item in vector["shards"]:
        place = Marker(whole["id"], item["was"]).divided(division)
        assert envelope.wrap(b"P2MK", place).hex() == item["marker"]
        header, body = parse_shard(tmp_path, unhex(item["hex"]))
        assert place.claim(header).manifest == row_state.header_manifest(manifest, item["member"])
        assert body.hex() == item["body"]


def test_a_neighbor_reads_its_manifest_and_agreement_through_a_split():
    neighbor, lineage = SPLIT["neighbor"], Lineage()
    lineage.learn([typed(SPLIT["division"])])
    manifest = lineage.update(codec.convert(neighbor["manifest"], Manifest))
    agreements = ledger.after_splits(codec.convert(neighbor["agreement"], Agreement), lineage)
    assert plain(manifest) == neighbor["manifest_after"]
    assert plain(agreements) == neighbor["agreements_after"]


@pytest.mark.parametrize("vector", SPLIT["parts"], ids=["short", "twice"])
def test_the_parts_of_a_piece(vector):
    lineage = Lineage()
    lineage.learn(codec.convert(vector["divisions"], list[Division]))
    assert plain(lineage.pieces_now(codec.convert(vector["piece"], Piece))) == vector["parts"]


@each(SEGMENTS["segments"], "number")
def test_segments(vector):
    cipher, number = Cipher(unhex(SEGMENTS["secret"]), SEGMENTS["owner"]), vector["number"]
    table = codec.encode(check_both_ways(vector["table"])) if vector["table"] else b""
    data, start = pattern(**vector["pattern"]), unhex(vector["before_frames"])
    sealed = cipher.seal(number, unhex(vector["salt"]), table, [data])
    check_pinned(sealed, vector)
    assert sealed.startswith(start)
    assert sealed.hex() == vector.get("hex", sealed.hex())

    header = Header.parse(start)
    span = header.frames(0, len(data))
    assert cipher.open_table(number, start) == table
    assert cipher.open_data(number, header, [sealed[span.start : span.stop]], 0, len(data)) == data
    assert check_both_ways(vector["note"]).table_end == (len(start) if table else 0)


@each([item for item in SEGMENTS["segments"] if "outline" in item], "number")
def test_outlines(vector):
    cipher, number = Cipher(unhex(SEGMENTS["secret"]), SEGMENTS["owner"]), vector["number"]
    outline, sealed = check_both_ways(vector["outline"]), typed(vector["note"]).outline
    assert outline_of(number, typed(vector["table"]), len(unhex(vector["table"]["hex"]))) == outline
    assert cipher.seal_outline(number, unhex(vector["salt"]), codec.encode(outline)) == sealed
    assert cipher.open_outline(number, sealed).hex() == vector["outline"]["hex"]


@each(SEGMENTS["marks"], "hex")
def test_key_marks(vector):
    cipher = Cipher(unhex(SEGMENTS["secret"]), SEGMENTS["owner"])
    assert cipher.key_mark(vector["bucket"], vector["key"]).hex() == vector["hex"]
