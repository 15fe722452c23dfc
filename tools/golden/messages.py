"""messages.json: every request and reply, with each field set at least once."""

from blake3 import blake3

from golden.forms import arbitrary, vector
from golden.pools import pool_messages
from golden.rows import halves_of_row
from golden.sites import (
    ALPHA,
    BETA,
    CYCLE,
    EAST,
    FIRST_SEGMENT,
    FIRST_VERSION,
    GAMMA,
    LEAVING,
    LEFT,
    NORTH,
    NOW_NS,
    ROW,
    SPLIT,
    TRIANGLES,
    guest_piece,
    ledger_in_cycle,
    lineage_of,
)
from p2pstore import names
from p2pstore.code.decoding.steps import Step
from p2pstore.disks import floors, marker, shard
from p2pstore.disks.remote import messages as member_messages
from p2pstore.model import codec
from p2pstore.model.manifest import Label, Manifest
from p2pstore.objects.format import records
from p2pstore.runtime.seam import Stamp
from p2pstore.wire.messages import berths, cluster, control, levels, mesh, objects, succession
from p2pstore.wire.request import Done
from p2pstore.wire.transport import frames

CONDITIONS = ("ok", "missing", "rebuilding", "unwritable", "ok", "ok")
LIFE = FIRST_VERSION | 77
LOSSES = control.Losses(
    ("beta:notes/hello", "beta:notes/other"),
    ("beta:notes/other",),
    2,
    ("writes to keys from beta:notes/a to beta:notes/z",),
    1,
    ("gamma does not answer",),
    ("alpha",),
    segments=3,
)


def mesh_messages():
    record = ALPHA.sign(ALPHA.record())
    return [
        mesh.Compare(arbitrary("digest", 8)),
        mesh.Digests(),
        mesh.Digests(bytes(8 * 11) + arbitrary("mark", 8) + bytes(8 * 52)),
        mesh.ListMarks(bytes([11, 33])),
        mesh.Marks({BETA.id: arbitrary("mark", 8)}),
        mesh.Exchange((record,), (BETA.id,)),
        mesh.Exchange((BETA.sign(LEFT),), (), save=True),
        mesh.Ping(),
        mesh.Ping(BETA.id),
        mesh.Statements((BETA.sign(BETA.record()),)),
        berths.GetBerth(),
        berths.Berth(2),
        berths.ClaimBerths((4, 5)),
        berths.Occupied((0, 1, 2)),
        mesh.Propose(record, ALPHA.gives(BETA)),
        mesh.Accepted(BETA.gives(ALPHA), BETA.sign(BETA.record(ALPHA))),
        mesh.Countered(65536),
        mesh.Declined("degree-limit", "degree limit: beta takes at most 1 neighbors"),
    ]


def membership_messages():
    ours, theirs = ALPHA.sign(ALPHA.record(BETA)), BETA.sign(BETA.record(ALPHA))
    closing = codec.replace(BETA.agreement(ALPHA), closing=True)
    upload = succession.Transfer(
        BETA.id, arbitrary("lease", 16), None, True, ((0, FIRST_SEGMENT, 0, 8000),)
    )
    download = succession.Transfer(BETA.id, arbitrary("read", 16), FIRST_SEGMENT << 12, False, ())
    return [
        mesh.Review(None, ours),
        mesh.Review(closing, theirs, LEAVING),
        mesh.Standing(None, ours, False, True),
        mesh.Standing(closing, theirs, True, False, LEAVING),
        mesh.Claim(BETA.id, ALPHA.id),
        mesh.Claim(BETA.id, None),
        mesh.Vote(),
        mesh.Vote(ALPHA.id),
        mesh.Vote(departure=LEFT),
        mesh.Renounce(BETA.id),
        succession.Bequeath(),
        succession.Bequeath((upload, download)),
        succession.Room(5 << 30),
        succession.Vet(BETA.id),
        succession.Vetted((ALPHA.id, BETA.id)),
        succession.Assess(BETA.id),
        succession.Forecast(control.Losses()),
        succession.Forecast(LOSSES, ("later writes may be missing",)),
        control.Link("beta"),
        control.Unlink("beta"),
        control.Leave(),
        control.Leave("alpha"),
        control.Evict(("beta",)),
        control.Evict(("beta", "gamma"), give_up=True),
        control.Succession("alpha"),
        control.Succession("alpha", ("beta:notes/hello",), 1, 2),
        control.Succession(
            "alpha", LOSSES.objects, 2, 0, LOSSES.older, ("later writes may be missing",)
        ),
        control.Split("delta", "/srv/delta"),
        control.Split("delta", "/srv/delta", 2, 2, 1, "0.0.0.0:7401", "192.0.2.3:7401"),
        control.Follow("leave"),
        control.Follow("evict", "beta"),
    ]


def level_messages():
    agreements = tuple(sorted(ledger_in_cycle(NORTH).agreements, key=lambda a: a.peer))
    record = codec.replace(NORTH.record(), version=FIRST_VERSION + 3, agreements=agreements)
    busy = levels.Description(record, {EAST.id: 23}, "", ("south has yet to fold every piece",), 2)
    silent = levels.Description(EAST.record(NORTH), objection="east is unreachable")
    return [
        mesh.Propose(NORTH.sign(NORTH.record(EAST)), agreements[-1].gives, CYCLE),
        mesh.Declined("other-cycle", "the two sides are not enlisted in the same cycle"),
        levels.Describe(),
        busy,
        silent,
        levels.Enlist(CYCLE),
        levels.Enlist(CYCLE, "propose"),
        levels.Enlist(CYCLE, "rely"),
        levels.Withdraw(CYCLE),
        levels.Withdraw(CYCLE, close=True),
        levels.GetLayout(),
        levels.GetLayout(NORTH.id),
        levels.Layout((silent,), True),
        levels.SetCycle(CYCLE, True),
        levels.SetCycle(TRIANGLES, False),
    ]


def guest_messages():
    piece, spans = guest_piece(FIRST_SEGMENT, BETA.text), ((0, FIRST_SEGMENT),)
    return [
        cluster.StorePiece(piece.label, ROW),
        cluster.Stored(piece),
        cluster.Stored(piece, (objects.Unprotected("gamma", "gamma is unreachable"),)),
        cluster.Bury(ALPHA.id, spans),
        cluster.ListDead(ALPHA.id),
        cluster.ListDead(ALPHA.id, FIRST_SEGMENT),
        cluster.ListDead(ALPHA.id, declare=True),
        cluster.Dead(spans, False, True),
        cluster.Dead(spans, False, True, ((FIRST_SEGMENT + 1, FIRST_SEGMENT + 3),)),
        cluster.ListOwed(ALPHA.id),
        cluster.OwedSegments((FIRST_SEGMENT,), False),
        cluster.ListTroubled(ALPHA.id),
        cluster.ListTroubled(ALPHA.id, (piece.id,)),
        cluster.Troubled(arbitrary("token", 8), False),
        cluster.Troubled(
            arbitrary("token", 8),
            True,
            (FIRST_SEGMENT + 1,),
            (FIRST_SEGMENT + 2,),
            (piece.id,),
            True,
        ),
    ]


def cluster_messages():
    piece, ticket = ALPHA.piece, cluster.Ticket(arbitrary("token", 8), 7)
    version = arbitrary("version", 16)
    part = codec.replace(
        piece, label=Label(ALPHA.id, FIRST_SEGMENT + 1, part=1, parts=2, urgency=2)
    )
    empty = Manifest(3, ALPHA.parameters.parity_columns, dropped=piece.id)
    half = SPLIT.part(GAMMA.piece, SPLIT.sibling)
    divided = lineage_of(SPLIT).update(ALPHA.manifest(GAMMA))
    child = Step(BETA.id, "cross", ALPHA.id, 1, bytes([3, 200, 71]), (0, 1, 2), ())
    step = Step(ALPHA.id, "piece", ALPHA.id, 2, bytes([1, 0, 0, 9, 142, 244]), (0, 4), (child,))
    versions = {
        ALPHA.id: cluster.Version(FIRST_VERSION + 2, piece.id),
        BETA.id: cluster.Version(FIRST_VERSION + 2, BETA.piece.id),
    }
    return [
        cluster.SetFold(piece, ALPHA.gives(BETA), True, ticket),
        cluster.SetFold(piece, ALPHA.gives(BETA), False, cluster.Ticket()),
        cluster.SetFold(half, GAMMA.gives(ALPHA), False, ticket, (SPLIT,)),
        cluster.SetFold(piece, ALPHA.gives(BETA), True, ticket, life=LIFE),
        cluster.Receipt(True, ticket),
        cluster.SetFold(piece, ALPHA.gives(BETA), True, ticket, life=LIFE, late=True),
        cluster.CheckFold(piece),
        cluster.CheckFold(piece, late=True),
        cluster.ListFolds(0, 16384),
        cluster.ListFolds(0, 0, (SPLIT,)),
        cluster.ListFolds(0, 0, complete=True),
        cluster.ListFolds(0, 0, complete=True, token=ticket.token, life=LIFE),
        cluster.Held(ticket, ()),
        cluster.Held(ticket, (), awaiting=True),
        cluster.Held(ticket, (), sound=False),
        cluster.Held(ticket, ((ROW, piece.id),), ROW + 1),
        cluster.GetCross(piece, ALPHA.gives(BETA)),
        cluster.Cross(),
        cluster.Cross(gone=True),
        cluster.GetHealth(),
        cluster.GetHealth(audit=True),
        cluster.Health(-1, 240, 3300, arbitrary("token", 8)),
        cluster.Health(-1, 240, 3300, arbitrary("token", 8), CONDITIONS, 2),
        cluster.Health(1, 240, 3300, ticket.token, audited=()),
        cluster.Health(
            2, 240, 3300, ticket.token, offer=cluster.Offer(90, 1, "lend"), disk_margin=1
        ),
        cluster.Health(
            2, 0, 0, ticket.token, offer=cluster.Offer(0, 0, "disks", "has yet to scan")
        ),
        cluster.Health(
            1,
            240,
            3300,
            ticket.token,
            audited=(arbitrary("other token", 8),),
            spoiled=((ROW, ROW + 1),),
            hindrance="its members are being rebuilt",
        ),
        cluster.Appraise(),
        cluster.Appraisal(("gamma does not answer",)),
        cluster.Recheck(),
        cluster.ListPieces(ALPHA.id),
        cluster.ListPieces(ALPHA.id, (FIRST_SEGMENT, piece.id), version),
        cluster.ListPieces(BETA.id, departures=(LEAVING,)),
        cluster.Sighted(version, True, False, (part,), False),
        cluster.Sighted(version, True, True, (), False, (BETA.id,), (LEAVING,)),
        cluster.Sighted(version, False, True, (), False, (ALPHA.id,), current_ns=NOW_NS),
        cluster.Survey(ROW),
        cluster.RowReport(FIRST_VERSION + 2, ALPHA.manifest(BETA), (0, 2, 3, 4), True),
        cluster.RowReport(FIRST_VERSION + 4, empty, (3,), False),
        cluster.RowReport(FIRST_VERSION + 2, divided, (0, 1, 2, 3), True, (SPLIT,)),
        cluster.RowReport(FIRST_VERSION + 2, ALPHA.manifest(BETA), (3,), True, (), (piece.id,)),
        cluster.RowReport(FIRST_VERSION + 4, empty, (3,), True, delays={BETA.id: 23, GAMMA.id: 0}),
        cluster.RowReport(FIRST_VERSION + 4, empty, (3,), True, awaited=(BETA.id,), absent=0),
        cluster.Combine(ROW, 16, 48, step, versions),
        Done(),
    ]


def object_messages():
    lease, digest = arbitrary("lease", 16), blake3(ALPHA.text).digest()
    size, sequence = len(ALPHA.text), records.sequence_number(FIRST_SEGMENT, 0)
    info = objects.ObjectInfo("menus/café", size, digest, NOW_NS, sequence)
    missed = (objects.Unprotected("beta", "beta is unreachable"),)
    leaf = objects.Node("beta", "cross", "alpha", (0, 1, 2), 1, (), 23)
    graph = objects.Node("alpha", "piece", "alpha", (0, 4), 3, (leaf,))
    headers = ("content-type", "text/plain"), ("x-amz-meta-mtime", "12.5")
    checksum = objects.Checksum("CRC32C", arbitrary("crc", 4), composite=True)
    attributes = objects.Attributes(
        arbitrary("md5", 16), headers, checksum, (5 << 20, 7), "0f" * 16
    )
    described = codec.replace(info, etag=attributes.etag(digest), attributes=attributes)
    granted = objects.Attributes(grant=objects.Grant("audit", True, ("notes",), BETA.id, True))
    quota = objects.Attributes(headers=(("quota", "500000000000"),))
    absent, matching = objects.Condition(absent=True), objects.Condition(etags=(described.etag,))
    parts = tuple((names.part_key(attributes.upload, n), sequence + n) for n in (1, 2))
    marker = names.marker_key("large", attributes.upload)
    doubt, warnings = "segment 67108865 cannot be found", ("a later write is not shown",)
    return [
        objects.CreateBucket("", "notes"),
        objects.CreateBucket("", "notes", "spread"),
        objects.BeginUpload("alpha"),
        objects.BeginUpload("alpha", "notes"),
        objects.BeginUpload("alpha", "notes", "large", 5 << 30),
        objects.Upload(lease, 12210),
        objects.Append(ALPHA.id, lease, 12210),
        objects.PutObject("", "notes", info.key, size, digest),
        objects.PutObject("alpha", "notes", "large", 5 << 30, digest, lease),
        objects.PutObject("", "notes", "new", size, digest, b"", attributes, absent, True),
        objects.PutObject("", "~keys", "A" * 24, 0, blake3().digest(), attributes=granted),
        objects.PutObject("", "~buckets", "notes", 0, blake3().digest(), attributes=quota),
        objects.ComposeObject("", "notes", "large", digest, attributes, parts, marker, matching),
        objects.Placed(missed, NOW_NS),
        objects.DeleteBucket("", "notes"),
        objects.Written(),
        objects.Written(missed),
        objects.DeleteObjects("", "notes", ("hello", "other")),
        objects.DeleteObjects("", "notes", ("hello",), matching),
        objects.Deleted(),
        objects.Deleted(("other",), missed),
        objects.KeepLease("", lease, True),
        objects.OpenObject("", "notes", "hello"),
        objects.OpenObject("alpha", "notes", "hello", 7, 0, True, True),
        objects.Opened(info),
        objects.Opened(described),
        objects.Opened(codec.replace(info, size=5 << 30), lease, 12210, warnings),
        objects.ReadObject("", "notes", "large", sequence, 1 << 32, 1 << 20),
        objects.ListObjects("", "notes"),
        objects.ListObjects("alpha", "notes", "menus/", "menus/bar"),
        objects.ListObjects("", "notes", delimiter="/", limit=1),
        objects.Listing((), False),
        objects.Listing((), True, prefixes=("menus/",)),
        objects.Listing((info,), True, doubt, warnings),
        objects.ListBuckets(""),
        objects.ListBuckets("alpha", "maps", True),
        objects.Buckets((), False),
        objects.Buckets((), False, warnings=warnings),
        objects.Buckets((objects.BucketInfo("notes", 1, size),), True, doubt),
        objects.Buckets((objects.BucketInfo("maps", 0, 0, "spread", NOW_NS),), False),
        objects.Buckets((objects.BucketInfo("notes", 1, size, quota=0, uploading=5 << 20),), False),
        objects.Explain("", "notes", "hello"),
        objects.Explanation(True, "graph", {"local": 2, "graph": 1}, ROW, graph),
        objects.Explanation(False, problem=doubt),
    ]


def control_messages():
    status = control.Status(
        name="alpha",
        id=ALPHA.id,
        address=ALPHA.address,
        k=3,
        r=3,
        delta=2,
        block_bytes=4096,
        kernel="portable",
        neighbors=("beta",),
        peers=(control.PeerStatus("beta", "dead", BETA.address, ("alpha",)),),
        hierarchy=(1, 4),
        protection=control.Protection(1, 1),
        members=(control.MemberStatus(0, "disks/0", "ok"),),
        owed=control.Owed(1, 0, 2, ("beta is unreachable",)),
        usage=control.Usage(240, 3300),
        overhead=13.75,
        traffic=frames.Traffic(1500, 0),
        problems=("beta does not answer",),
    )
    partners = control.PartnerStatus("south", 2), control.PartnerStatus("west", 2)
    sites = control.SiteRoom("alpha", 5 << 30, "disks"), control.SiteRoom("beta", doubt="is silent")
    capacity = control.Capacity(
        5 << 30,
        "alpha",
        "disks",
        ("beta is silent",),
        sites,
        900,
        240,
        100,
        1000,
        1 << 30,
        ("beta",),
        ("it can lend only 100 B more",),
    )
    answered = control.PeerStatus(
        "beta", "alive", BETA.address, ("alpha",), -1, CONDITIONS, 2, BETA.id
    )
    endpoints = control.Endpoints("http://127.0.0.1:9000", f"http://127.0.0.1:9001/{'0f' * 16}/")
    return [
        control.GetStatus(),
        codec.replace(status, peers=(codec.replace(answered, disk_margin=0),), capacity=capacity),
        control.SetLending(),
        control.SetLending("500GB", "20%"),
        status,
        codec.replace(status, usage=control.Usage(0, 0), overhead=None),
        codec.replace(
            status, departed=(control.DepartedStatus("gamma", "alpha", "gone", GAMMA.id),)
        ),
        codec.replace(
            status, hierarchy=(0, 4, 5), protection=control.Protection(0, 1), partners=partners
        ),
        codec.replace(status, peers=(answered,), endpoints=endpoints),
        codec.replace(
            status,
            operations=(control.OperationStatus("evict", "beta", "copying"),),
            workers=(control.WorkerStatus("folding at beta", "waiting", "beta is unreachable"),),
        ),
        control.Sync(60_000),
        control.Sync(60_000, backlog=True),
        control.Outstanding(()),
        control.Outstanding(("1 folds are owed",), 1),
        control.Outstanding((), warnings=("1 object cannot be decoded",)),
        control.Scrub(),
        control.Scrubbed(12, 2880, 3, 1, (5,), "beta is unreachable"),
        control.Scrubbed(12, 2880, 0, 1, (), "row 7 cannot be decoded", 2),
        control.GiveUp(),
        control.GiveUp(confirm=True),
        control.Losses(),
        LOSSES,
        control.Compact(),
        control.Compacted(control.Usage(2400, 33000), status.usage),
        control.ReplaceMembers(),
        control.ReplaceMembers(0, "tcp://192.0.2.9:7500", True),
        control.Replaced((0,), ("2 rows wait for repair",)),
        control.Meet(BETA.address),
        control.Join(BETA.address),
        control.Join(BETA.address, ()),
        control.Join(BETA.address, ("beta", "gamma")),
        control.Joined(("beta",), ("gamma is unreachable",)),
    ]


def remote_member_messages():
    remote, session = member_messages, arbitrary("session", 8)
    filling = marker.Marker(ALPHA.id, 4, filling=True)
    manifest = ALPHA.manifest(BETA)
    header = shard.ShardHeader(ALPHA.id, 4, ROW, FIRST_VERSION + 2, manifest.width, manifest)
    staged = codec.replace(header, generation=FIRST_VERSION + 3)
    stamps = Stamp(700, NOW_NS, 131_073), Stamp(700, NOW_NS + 1000, 131_074)
    floor = floors.Floor(FIRST_VERSION + 2)
    half, _ = halves_of_row()[SPLIT.sibling]
    prepared = shard.ShardHeader(SPLIT.sibling, 2, ROW, FIRST_VERSION + 3, half.width, half)
    return [
        remote.Attach(),
        remote.Attach(session),
        remote.Attached(session, filling),
        remote.Attached(session, problem="missing"),
        remote.Probe(session, ROW),
        remote.Probed(None, False, None, (None, None), floors.NO_FLOOR),
        remote.Probed(header, True, staged, stamps, floor),
        remote.ReadShard(session, ROW, 16, 48),
        header,
        remote.WriteShard(session, staged, 96 << 20),
        remote.WriteShard(session, header, 0, mend=True),
        remote.Stamped(stamps[1]),
        remote.TryWrite(session),
        remote.CommitShard(session, ROW),
        remote.RemoveShard(session, ROW, True),
        remote.SetFloor(session, ROW, floors.Floor(FIRST_VERSION + 9, empty=True)),
        remote.ListFolders(session),
        remote.Folders((0, 1)),
        remote.ScanFolder(session, 1),
        remote.Scanned(((ROW, *stamps), (ROW + 1, stamps[0], None))),
        remote.Mark(session, filling, True),
        remote.GetRoom(session),
        remote.Free(5 << 30, "2049"),
        remote.PrepareShard(session, prepared, 96 << 20),
        remote.Unprepare(session, ROW),
        remote.Unprepare(session, None),
        remote.KeepCopy(session),
        remote.ReadCopy(),
        remote.Erase(session),
        remote.Divide(session, marker.Marker(GAMMA.id, 9), SPLIT),
    ]


def of_type(kind, messages):
    return [message for message in messages if isinstance(message, kind)][:1]


def message_vectors():
    messages = mesh_messages() + cluster_messages() + object_messages() + control_messages()
    messages += membership_messages() + guest_messages() + remote_member_messages()
    messages += level_messages() + pool_messages(*of_type(control.Status, messages))
    return {"messages": [vector(message) for message in messages]}
