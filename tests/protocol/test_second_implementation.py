"""Code written from the pages alone reads what real peers store, and talks to them."""

import ast
import struct
import sys
from contextlib import asynccontextmanager, closing
from functools import partial, reduce
from itertools import count
from operator import itemgetter, xor
from pathlib import Path

import msgpack
import pytest
import trio
import xxhash
from cryptography import x509
from cryptography.exceptions import InvalidTag

from p2pstore import P2PStoreError
from p2pstore.daemon import enrol
from p2pstore.daemon.member_process import open_member
from p2pstore.objects.reclaim.mover import Mover
from p2pstore.wire.transport import control
from p2pstore.wire.transport.tls import TlsNetwork
from tests.protocol import reader
from tests.protocol.sources import pattern, table_rows, vectors
from tests.support import content
from tests.support.pieces import flip

unhex = bytes.fromhex

# Three segments, whose shards have several checksums each.
LARGE = content("large", 250_000)
LEVELS, SPLIT = vectors("levels"), vectors("split")
DIVISION, WHOLE, NEIGHBOR = SPLIT["division"]["value"], SPLIT["whole"], SPLIT["neighbor"]


def members(grid, *names):
    return [folder for name in names for folder in sorted(grid.home(name).glob("disks/*"))]


def read(grid, key, *names):
    """One of p1's objects, from these peers' member folders."""
    charter, _, _ = reader.open_envelope(b"P2ID", (grid.home("p1") / "identity").read_bytes())
    return reader.read_object(members(grid, *names), charter["secret"], charter["id"], "notes", key)


@pytest.fixture
async def stored(grid):
    """Three stopped peers. p1 has overwritten, deleted and collected; its rows have folds."""
    await grid.up("complete:3", k=3, r=3, delta=2, block_bytes=32768)
    await grid["p1"].put("notes/small", b"old")
    await grid["p1"].put("notes/gone", b"soon")
    await grid["p1"].put("notes/large", LARGE)
    await grid["p1"].put("notes/small", b"new")
    await grid["p1"].put("notes/empty", b"")
    await grid["p1"].delete("notes/gone")
    await grid["p2"].put("notes/large", content("other", 300_000))
    await grid.sync()
    await grid.close()
    return grid


def check_objects(grid, *names):
    expected = {"large": LARGE, "small": b"new", "empty": b"", "gone": None, "never": None}
    assert {key: read(grid, key, *names) for key in expected} == expected


def test_the_reader_imports_nothing_of_the_product():
    tree = ast.parse(Path(reader.__file__).read_bytes())
    imported = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    imported |= {a.name for n in ast.walk(tree) if isinstance(n, ast.Import) for a in n.names}
    packages = {name.partition(".")[0] for name in imported} - sys.stdlib_module_names
    assert packages == {"msgpack", "xxhash", "blake3", "cryptography"}


async def test_objects_are_read_as_their_owner_loses_members(stored):
    check_objects(stored, "p1")
    stored.erase("p1", [1])
    check_objects(stored, "p1")

    for path in stored.shard_files("p1", 0):
        flip(-1)(path)
    with pytest.raises(reader.UndecodableError):
        read(stored, "large", "p1")
    check_objects(stored, "p1", "p2")

    stored.erase("p1", [0, 2, 3, 4, 5])
    check_objects(stored, "p2", "p3")


async def test_objects_are_read_after_compaction(stored):
    def segments():
        pieces = (
            manifest.get("piece")
            for clusters in reader.load_rows(members(stored, "p1"))[0].values()
            for manifest, _ in clusters
        )
        return {piece["label"]["segment"] for piece in pieces if piece}

    for name in ("p1", "p2", "p3"):
        await stored.start(name)
    notes = {f"note{n}": content(n, 300) for n in range(6)}
    for key, value in notes.items():
        await stored["p1"].put(f"notes/{key}", value)
    origins = {info.sequence // 4096 async for info in stored["p1"].objects("notes/note")}
    await stored["p1"].compact()
    await stored.sync()
    await stored.close()
    assert len(origins) == len(notes)
    assert not origins & segments()
    for names in (["p1"], ["p2", "p3"]):
        check_objects(stored, *names)
        assert {key: read(stored, key, *names) for key in notes} == notes


async def test_a_copy_does_not_undo_the_writes_that_overtook_it(grid, monkeypatch):
    await grid.up("complete:2")
    for key in ("kept", "replaced", "deleted"):
        await grid["p1"].put(f"notes/{key}", b"old")
    write = Mover._write

    async def overtaken(mover, *entry):
        await grid["p1"].put("notes/replaced", b"new")
        await grid["p1"].delete("notes/deleted")
        await write(mover, *entry)
        raise P2PStoreError("stopped before the next round")

    monkeypatch.setattr(Mover, "_write", overtaken)
    with pytest.raises(P2PStoreError, match="next round"):
        await grid["p1"].compact()
    await grid.close()
    expected = {"kept": b"old", "replaced": b"new", "deleted": None}
    assert {key: read(grid, key, "p1") for key in expected} == expected


async def test_mended_shards_are_read_and_partial_ones_are_not(stored):
    for name in ("p1", "p2", "p3"):
        await stored.start(name)
    stored.erase("p1", [0, 1, 4])
    assert (await stored["p1"].replace_member()).outstanding == ()
    await stored.close()
    stored.erase("p1", [2])
    check_objects(stored, "p1")

    for path in stored.shard_files("p1", 0):
        path.rename(path.with_suffix(".part"))
    with pytest.raises(reader.UndecodableError):
        read(stored, "large", "p1")


def test_sealed_outlines_open_and_cover_their_tables():
    found = vectors("segments")
    long, short = (item for item in found["segments"] if "outline" in item)

    def opened(item):
        sealed = item["note"]["value"]["outline"]
        return reader.open_outline(unhex(found["secret"]), found["owner"], item["number"], sealed)

    assert opened(short) == short["outline"]["value"] == {"table": short["table"]["value"]}
    outline = opened(long)
    assert outline == long["outline"]["value"]
    assert outline["keys"] == [
        ["maps", b"", b""],
        ["notes", b"logs/01", b"logs/" + b"z" * 59 + b"\xff"],
    ]
    named = {extent[0] for put in long["table"]["value"]["records"] for extent in put["extents"]}
    assert {number for span in outline["refers"] for number in range(*span)} == named
    with pytest.raises(InvalidTag):
        opened({**short, "number": long["number"]})


async def test_a_lost_segment_shows_as_a_gap(grid):
    await grid.up("complete:2")
    for key in ("first", "lost", "last"):
        await grid["p1"].put(f"notes/{key}", key.encode())
    await grid.close()
    for path in grid.shard_files("p1"):
        if path.name == "1":
            path.unlink()
    assert read(grid, "last", "p1") == b"last"
    for key in ("first", "lost"):
        with pytest.raises(reader.UndecodableError, match="incomplete"):
            read(grid, key, "p1")


async def test_one_renamed_shard_commits_a_generation_for_the_reader_and_the_peer(grid):
    await grid.up("complete:2")
    await grid["p1"].put("notes/key", b"value")
    await grid.close()
    for path in grid.shard_files("p1")[:-1]:
        path.rename(path.with_suffix(".new"))
    assert read(grid, "key", "p1") == b"value"
    await grid.start("p1")
    assert await grid["p1"].get("notes/key") == b"value"


async def test_objects_are_read_after_two_splits(grid):
    await grid.up("complete:2", k=5, r=6, delta=3, block_bytes=16384)
    expected = {"large": LARGE, "small": b"old"}
    for key, value in expected.items():
        await grid["p1"].put(f"notes/{key}", value)
    await grid["p2"].put("notes/large", content("other", 100_000))
    for name in ("p3", "p4"):
        await grid["p1"].split(name, grid.home(name), r=2, delta=1)
        await grid.start(name)
        expected[name] = content(name, 5000)
        await grid["p1"].put(f"notes/{name}", expected[name])
        await grid.sync()
    await grid.close()
    for names in (["p1", "p3", "p4"], ["p2", "p3", "p4"], ["p1", "p2", "p4"]):
        assert {key: read(grid, key, *names) for key in expected} == expected


async def test_a_spread_object_is_read_from_its_hosts(grid):
    await grid.up("complete:3", k=3, r=3, delta=2)
    await grid["p1"].create_bucket("notes", placement="spread")
    await grid["p1"].put("notes/large", LARGE)
    await grid.close()
    with pytest.raises(reader.UndecodableError):
        read(grid, "large", "p1")
    assert read(grid, "large", "p1", "p2", "p3") == read(grid, "large", "p2", "p3") == LARGE


async def test_an_evicted_owners_objects_are_read_from_its_heir(stored):
    for name in ("p2", "p3"):
        await stored.start(name)
    await stored["p2"].evict("p1")
    await stored.close()
    check_objects(stored, "p2")


def check_folds(peer, code, agreements, manifest):
    """Each fold has the columns of its agreement, and the slots of its level."""
    agreed = {agreement["peer"]: agreement for agreement in agreements}
    for fold in manifest["folds"]:
        other, slots = fold["piece"]["cluster"], bytes(range(code["k"], code["k"] + code["delta"]))
        if cycle := agreed[other].get("cycle"):
            seat = reader.seat(cycle, peer)
            assert other in seat["partners"]
            slots = seat["slots"]
        assert (fold["columns"], fold["slots"]) == (agreed[other]["takes"], slots)


async def test_a_lost_sites_object_is_read_with_its_partners_and_not_without(grid):
    def stored(name, file, magic):
        return reader.open_envelope(magic, (grid.home(name) / file).read_bytes())[0]

    await grid.up("ring:6", k=3, r=4, delta=1)
    for name in grid.peers:
        await grid[name].put("notes/key", content(name, 3000))
    await grid["p1"].set_levels(2)
    await grid.sync()
    names = {grid.id(name): name for name in grid.peers}
    await grid.close()

    for peer, name in names.items():
        code, agreed = (
            stored(name, "identity", b"P2ID")["terms"],
            stored(name, "agreements", b"P2AG"),
        )
        ((manifest, _),) = reader.load_rows(members(grid, name))[0][0]
        assert len(manifest["folds"]) == len(agreed["agreements"])
        assert "awaited" not in agreed
        check_folds(peer, code, agreed["agreements"], manifest)

    agreements = stored("p1", "agreements", b"P2AG")["agreements"]
    neighbors = [names[agreement["peer"]] for agreement in agreements if "cycle" not in agreement]
    others = {*names.values()} - {"p1"}
    assert read(grid, "key", *others) == content("p1", 3000)
    partners = {names[agreement["peer"]] for agreement in agreements} - {*neighbors}
    with pytest.raises(reader.UndecodableError):
        read(grid, "key", *others - partners)


def read_vector(folder, row, owner, shards):
    """`owner`'s object, from these shard files."""
    for number, shard in enumerate(shards):
        member = folder / str(number)
        (member / row["path"]).parent.mkdir(parents=True)
        (member / row["path"]).write_bytes(unhex(shard["hex"]))
        (member / "p2pstore-member").write_bytes(unhex(shard["marker"]))
    bucket, key = owner["object"]["bucket"], owner["object"]["key"]
    return reader.read_object(folder.iterdir(), unhex(row["secret"]), owner["id"], bucket, key)


@pytest.mark.parametrize(("owner", "source"), [(0, 0), (1, 1), (1, 0)])
def test_objects_are_read_from_the_row_vector(owner, source, tmp_path):
    row = vectors("row")
    shards = row["clusters"][source]["shards"][owner == source :]
    found = read_vector(tmp_path, row, row["clusters"][owner], shards)
    assert found.hex() == row["clusters"][owner]["object"]["hex"]


@pytest.mark.parametrize("vector", LEVELS["cycles"], ids=["pairs", "triples"])
def test_a_cycle_has_the_partners_and_slots_of_the_levels_vector(vector):
    assert {peer: reader.seat(vector["value"], peer) for peer in vector["peers"]} == vector["peers"]


each_in_cycle = pytest.mark.parametrize("cluster", LEVELS["clusters"], ids=itemgetter("name"))


@each_in_cycle
def test_a_cluster_in_a_cycle_has_the_folds_and_parity_of_the_levels_vector(cluster):
    manifest, blocks = cluster["manifest"], {}
    check_folds(cluster["id"], cluster["terms"], cluster["ledger"]["agreements"], manifest)
    for other in LEVELS["clusters"]:
        piece, data = other["manifest"]["piece"], unhex(other["piece"])
        for i in range(len(piece["rows"])):
            blocks[piece["id"], i] = data[i * piece["width"] :][: piece["width"]]
    for shard in cluster["shards"]:
        body = b""
        for unknown, factor in reader.equation(manifest, shard["member"]).items():
            body = reader.add_multiple(body, factor, blocks[unknown])
        assert body.hex() == shard["body"]


@each_in_cycle
def test_a_lost_cluster_of_the_levels_vector_is_read_only_with_a_partner(cluster, tmp_path):
    def read_without(*lost):
        shards = [
            s for other in LEVELS["clusters"] if other["id"] not in lost for s in other["shards"]
        ]
        return read_vector(tmp_path / str(len(lost)), LEVELS, cluster, shards)

    partners = reader.seat(LEVELS["cycles"][0]["value"], cluster["id"])["partners"]
    assert read_without(cluster["id"]).hex() == cluster["object"]["hex"]
    with pytest.raises(reader.UndecodableError):
        read_without(cluster["id"], *partners)


@pytest.mark.parametrize("sources", ["kept sibling", "kept neighbor", "sibling neighbor"])
def test_an_object_is_read_from_the_split_vector(sources, tmp_path):
    clusters = dict(zip(("kept", "sibling"), SPLIT["halves"], strict=True), neighbor=NEIGHBOR)
    shards = [shard for name in sources.split() for shard in clusters[name]["shards"]]
    assert read_vector(tmp_path, SPLIT, WHOLE, shards).hex() == WHOLE["object"]["hex"]


each_half = pytest.mark.parametrize("half", SPLIT["halves"], ids=["kept", "sibling"])


@each_half
def test_a_half_has_the_manifest_and_parity_of_the_split_vector(half):
    manifest = reader.half_manifest(WHOLE["manifest"], DIVISION, half["id"])
    assert manifest == half["manifest"]

    blocks = {}
    for cluster in (WHOLE, NEIGHBOR):
        piece, rest = cluster["manifest"]["piece"], unhex(cluster["piece"])
        for part in reader.parts_of(piece, [DIVISION]):
            for i in range(len(part["rows"])):
                blocks[part["id"], i], rest = rest[: part["width"]], rest[part["width"] :]
    for shard in half["shards"]:
        body = b""
        for unknown, factor in reader.equation(manifest, shard["member"]).items():
            body = reader.add_multiple(body, factor, blocks[unknown])
        assert body.hex() == shard["body"]


@each_half
def test_a_half_keeps_its_data_shards_and_not_its_parity(half):
    assert [shard["was"] for shard in half["shards"]] == reader.old_members(DIVISION, half["id"])
    for shard in half["shards"]:
        old = WHOLE["shards"][shard["was"]]
        marker, _, _ = reader.open_envelope(b"P2MK", unhex(shard["marker"]))
        assert marker == {"cluster": half["id"], "member": shard["member"], "divisions": [DIVISION]}
        claimed = reader.claim(reader.open_shard(unhex(shard["hex"])), marker)
        assert claimed["manifest"]["piece"] == half["manifest"]["piece"]
        if shard["member"] < half["manifest"]["k"]:
            assert shard["hex"] == old["hex"]
        else:
            assert claimed["generation"] == old["generation"] + 1
            with pytest.raises(reader.DamagedError, match="obsolete"):
                reader.claim(reader.open_shard(unhex(old["hex"])), marker)


@each_half
def test_a_half_has_the_terms_and_agreements_of_the_split_vector(half):
    side, ours, theirs = half["id"], WHOLE["ledger"]["agreements"][0], NEIGHBOR["agreement"]
    (other,) = {*reader.sides(DIVISION)} - {side}
    rows, slots, columns = reader.half_code(DIVISION, side)
    code = {"k": len(rows), "r": len(columns), "delta": len(slots)}
    split = {"divisions": [DIVISION]}
    assert half["terms"] == WHOLE["terms"] | code | split | {"indicators": rows + slots + columns}

    _, other_slots, other_columns = reader.half_code(DIVISION, other)
    mutual = {"gives": other_columns[: len(other_slots)], "takes": columns[: len(slots)]}
    inherited = {**ours, "takes": reader.share(DIVISION, side, ours["takes"], 2)}
    assert half["ledger"] == {
        **WHOLE["ledger"],
        "agreements": [inherited, {"peer": other, **mutual, **split}],
        "wanted": min(WHOLE["ledger"]["wanted"], len(rows)),
    }
    gives = reader.share(DIVISION, side, theirs["gives"], 2)
    assert {**theirs, "peer": side, "gives": gives, **split} in NEIGHBOR["agreements_after"]


def test_what_is_older_than_the_split_vector_is_read_through_it():
    assert reader.with_parts(NEIGHBOR["manifest"], [DIVISION]) == NEIGHBOR["manifest_after"]
    for vector in SPLIT["parts"]:
        assert reader.parts_of(vector["piece"], vector["divisions"]) == vector["parts"]
        assert all(reader.whole_of(part) == vector["piece"] for part in vector["parts"])
    floor = SPLIT["old_floor"]
    found = reader.open_floor(unhex(floor["hex"]), floor["marker"], SPLIT["row"])
    assert found == (floor["generation"], floor["empty"])


def test_the_long_shard_vector_is_read():
    vector = vectors("row")["long_shard"]
    body = pattern(**vector["pattern"])
    assert reader.open_shard(unhex(vector["before_body"]) + body) == {
        **vector["header"],
        "body": body,
    }


class Directory:
    """Merges statements about other peers, and gives their marks and digests."""

    def __init__(self):
        self.records, self.ranks, self.departures = {}, {}, {}

    def merge(self, said):
        peer = said.get("id") or said["peer"]
        held = self.records.get(peer)
        if said["kind"] == "peer":
            news = [said.get("incarnation", 0), said["version"], 0]
            rank = news[0], said["terms"].get("recodes", 0), news[1]
            if not held or rank > self.ranks[peer]:
                self.records[peer], self.ranks[peer] = news, rank
        elif said["kind"] == "departure":
            news = {"vacated": 0, "emptied": False, "final": False, **said}
            both = news, self.departures.get(peer, news)
            winner = max(both, key=itemgetter("final", "epoch", "heir"))
            self.departures[peer] = winner | {
                "vacated": max(one["vacated"] for one in both if one["heir"] == winner["heir"]),
                "emptied": any(one["emptied"] for one in both),
            }
        elif held and held[1] == said["version"]:
            held[2] = max(held[2], 1 + said.get("declared", False))

    def marks(self):
        def mark(peer):
            known = [peer, *self.records.get(peer, [])]
            if left := self.departures.get(peer):
                known += itemgetter("heir", "epoch", "vacated", "emptied", "final")(left)
            return xxhash.xxh3_64_digest(msgpack.packb(known))

        return {peer: mark(peer) for peer in self.records | self.departures}

    def digest(self, buckets=range(64)):
        chosen = (mark for peer, mark in self.marks().items() if int(peer[:2], 16) % 64 in buckets)
        return reduce(xor, map(int.from_bytes, chosen), 0).to_bytes(8)

    def buckets(self):
        return b"".join(self.digest([bucket]) for bucket in range(64))


def test_the_gossip_vector_verifies_and_gives_its_marks_and_digests():
    gossip, keys, known = vectors("gossip"), vectors("keys"), Directory()
    authority = x509.load_der_x509_certificate(unhex(keys["authority_certificate"]))
    network = reader.derive(unhex(keys["secret"]), "network id")[:8].hex()
    assert authority.subject.rfc4514_string() == f"CN={network},OU=network"
    for vector in gossip["statements"]:
        signed = msgpack.unpackb(unhex(vector["signed"]["hex"]))
        certificate = x509.load_der_x509_certificate(signed["certificate"])
        certificate.verify_directly_issued_by(authority)
        assert certificate.subject.rfc4514_string() == f"CN={vector['signer']},OU=peer"
        certificate.public_key().verify(
            signed["signature"], b"p2pstore 1 gossip\0" + signed["body"]
        )
        known.merge(msgpack.unpackb(signed["body"]))
        assert {peer: mark.hex() for peer, mark in known.marks().items()} == vector["marks"]
        assert known.digest().hex() == vector["digest"]
    assert known.buckets().hex() == gossip["buckets"]


@asynccontextmanager
async def talking(stream):
    """Gives a function that sends one frame, and returns the answer's header and payload."""

    async def receive(size):
        data = bytearray(size)
        rest = memoryview(data)
        while rest:
            received = await stream.receive_into(rest)
            assert received, "the peer closed the connection"
            rest = rest[received:]
        return bytes(data)

    async def ask(frame):
        await stream.send(frame)
        while True:
            header_size, payload_size = struct.unpack(">II", await receive(8))
            header, payload = (
                msgpack.unpackb(await receive(header_size)),
                await receive(payload_size),
            )
            if header["frame"] != "beat":
                return header, payload

    with closing(stream), trio.fail_after(60):
        await stream.authenticate()
        await stream.send(b"P2PS\0\1")
        assert await receive(6) == b"P2PS\0\1"
        yield ask


async def test_a_peer_answers_the_calls_in_the_frame_vectors(grid):
    await grid.up("complete:2")
    frames = vectors("frames")["frames"]
    calls = [frame for frame in frames if frame["type"] == "Call"]
    answers = [frame for frame in frames if frame["type"] in ("Reply", "Failure")]
    async with talking(await control.dial(grid.home("p1"))) as ask:
        for call, answer in zip(calls, answers, strict=True):
            header, payload = await ask(unhex(call["hex"]))
            assert list(header) == list(answer["value"])
            for field in ("frame", "id", "code"):
                assert header.get(field) == answer["value"].get(field)
            assert payload.hex() == answer["payload"]


@pytest.fixture
async def dial(grid, tmp_path):
    """Gives a function that connects, as p1, to p2, a control socket or a member process."""
    await grid.up("complete:2")
    credentials = enrol.invite_member(grid.home("p1"), 4)
    authority = x509.load_der_x509_certificate(credentials.authority)
    network = TlsNetwork(authority, grid.home("p1") / "run" / "tls.pem")
    async with open_member(tmp_path / "remote", credentials) as address:

        def dial(transport):
            if transport == "control":
                return control.dial(grid.home("p1"))
            return network.dial(address if transport == "member" else grid.address("p2"))

        yield dial


def call_frame(number, method, body, payload=b""):
    header = {"frame": "call", "id": number, "method": method, "timeout_ms": 60_000}
    packed = msgpack.packb({**header, "body": body})
    return struct.pack(">II", len(packed), len(payload)) + packed + payload


async def test_each_method_is_known_on_just_the_transports_that_the_pages_name(dial):
    specified = {row[0]: row[3].split(", ") for row in table_rows("Request", "Reply")}
    found = {method: [] for method in specified}
    for transport in ("peer", "control", "member"):
        async with talking(await dial(transport)) as ask:
            for number, method in enumerate(specified):
                # No request is nil, so no handler runs.
                header, _ = await ask(call_frame(number, method, None))
                assert header["code"] in ("invalid", "unsupported")
                if header["code"] == "invalid":
                    found[method].append(transport)
    assert found == specified


async def test_a_visit_learns_a_peers_directory(dial):
    known, numbers = Directory(), count()
    async with talking(await dial("peer")) as ask:

        async def answer(method, **fields):
            return (await ask(call_frame(next(numbers), method, fields)))[0]["body"]

        # The peer may still be hearing news, so it can take more than one visit.
        while theirs := (await answer("Compare", digest=known.digest())).get("buckets"):
            differing = bytes(b for b in range(64) if theirs[8 * b :][:8] != known.digest([b]))
            marks = (await answer("ListMarks", buckets=differing))["marks"]
            for signed in (await answer("Exchange", statements=[], wanted=[*marks]))["statements"]:
                known.merge(msgpack.unpackb(signed["body"]))
    assert len(known.records) == 2


async def test_a_member_process_keeps_a_shard_and_refuses_an_old_session(grid, dial, tmp_path):
    (vector,) = (v for v in vectors("messages")["messages"] if v["type"] == "ShardHeader")
    shard = {**vector["value"], "cluster": grid.id("p1")}
    row, body, numbers = shard["row"], pattern(shard["size"], 3), count()
    async with talking(await dial("member")) as ask:

        async def answer(method, payload=b"", **fields):
            header, payload = await ask(call_frame(next(numbers), method, fields, payload))
            return header.get("code") or header["body"], payload

        attached, _ = await answer("Attach")
        assert attached["marker"] == {"cluster": grid.id("p1"), "member": 4, "filling": True}
        within = partial(answer, session=attached["session"])
        assert await within("Attach") == (attached, b"")

        assert (await within("WriteShard", body, header=shard, reserve=2**62))[0] == "member-full"
        stamp = (await within("WriteShard", body, header=shard, reserve=0))[0]["stamp"]
        assert (await within("ReadShard", row=row, offset=0, length=1))[0] == "member"
        assert await within("CommitShard", row=row) == ({}, b"")
        assert await within("ReadShard", row=row, offset=5, length=9999) == (shard, body[5:])
        assert (await within("ScanFolder", folder=1))[0] == {"rows": [[row, stamp, None]]}
        assert (await within("Probe", row=row))[0] == {
            "current": shard,
            "usable": True,
            "staged": None,
            "stamps": [stamp, None],
            "floor": [0, False],
        }

        assert (await answer("Attach"))[0]["session"] != attached["session"]
        assert (await within("RemoveShard", row=row, current=True))[0] == "changed"
    file = tmp_path / "remote" / "rows" / "1" / str(row)
    assert reader.open_shard(file.read_bytes()) == {**shard, "body": body}
