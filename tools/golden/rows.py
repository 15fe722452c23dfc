"""row.json and split.json: one coded row, and what a split makes of one."""

from golden.forms import arbitrary, pattern, pinned, plain, vector
from golden.sites import (
    ALPHA,
    BETA,
    FIRST_SEGMENT,
    FIRST_VERSION,
    GAMMA,
    ROW,
    SECOND_SPLIT,
    SECRET,
    SPLIT,
    ledger_of,
    lineage_of,
)
from p2pstore.cluster.rows import coding
from p2pstore.cluster.splitting import halving
from p2pstore.disks import floors, marker, row_state, shard
from p2pstore.mesh.agreements import ledger, terms
from p2pstore.model import codec, envelope
from p2pstore.model.manifest import Label, Manifest, Piece


def code_row(site, manifest, others):
    """The cross parities that `site` takes from `others`, and the bodies of its shards."""
    blocks = coding.blocks_of(site.piece, site.segment[1])
    parity = dict.fromkeys(range(manifest.k, site.parameters.n), b"")
    parity = coding.add_to_parity(parity, manifest, site.piece.rows, blocks)
    crosses = []
    for fold, other in zip(manifest.folds, others, strict=True):
        crosses.append(coding.cross_parity(fold.piece, other.segment[1], fold.columns))
        crossed = coding.cut(crosses[-1], len(fold.slots), fold.piece.width)
        parity = coding.add_to_parity(parity, manifest, fold.slots, crossed)
    return crosses, {**dict(enumerate(blocks)), **parity}


def shard_vector(place, generation, manifest, body):
    listed = row_state.header_manifest(manifest, place.member)
    header = shard.ShardHeader(place.cluster, place.member, ROW, generation, len(body), listed)
    return {
        "member": place.member,
        "generation": generation,
        "body": body.hex(),
        "marker": envelope.wrap(marker.MAGIC, place).hex(),
        "hex": b"".join(shard.encode(header, body)).hex(),
    }


def cluster_vector(site, manifest, bodies, **more):
    """`site` added its piece in one generation, and made each fold in a later one."""
    added = FIRST_VERSION + 1
    folded = added + len(manifest.folds)
    shards = [
        shard_vector(marker.Marker(site.id, i), added if i < manifest.k else folded, manifest, body)
        for i, body in bodies.items()
    ]
    return {
        "name": site.name,
        "id": site.id,
        "object": {"bucket": "notes", "key": "hello", "hex": site.text.hex()},
        "piece": site.segment[1].hex(),
        **more,
        "manifest": plain(manifest),
        "shards": shards,
    }


def cluster_of_row(site, other):
    manifest = site.manifest(other)
    (cross,), bodies = code_row(site, manifest, [other])
    return cluster_vector(site, manifest, bodies, folded_cross_parity=cross.hex())


def long_shard():
    rule = {"size": 40_000, "step": 7}
    body = pattern(**rule)
    label = Label(ALPHA.id, FIRST_SEGMENT)
    size = len(body)
    piece = Piece(arbitrary("long", 16), ALPHA.id, 0, b"\0", size, size, coding.digest(body), label)
    header = shard.ShardHeader(ALPHA.id, 0, 0, FIRST_VERSION + 1, size, Manifest(1, b"\1", piece))
    file = b"".join(shard.encode(header, body))
    return {
        "header": plain(header),
        "pattern": rule,
        "before_body": file[:-size].hex(),
        **pinned(file),
    }


def floor_vector(empty):
    place = {"cluster": ALPHA.id, "member": 1}
    floor = floors.Floor(FIRST_VERSION + 9, empty)
    entry = floors.encode(marker.Marker(**place), ROW, floor)
    return {**place, "row": ROW, **floor._asdict(), "hex": entry.hex()}


def row_vectors():
    return {
        "secret": SECRET.hex(),
        "row": ROW,
        "path": f"rows/1/{ROW}",
        "clusters": [cluster_of_row(ALPHA, BETA), cluster_of_row(BETA, ALPHA)],
        "long_shard": long_shard(),
        "floors": [floor_vector(empty) for empty in (False, True)],
    }


def halves_of_row():
    manifest = GAMMA.manifest(ALPHA)
    return halving.halve(SPLIT, manifest, code_row(GAMMA, manifest, [ALPHA])[1])


def split_vectors():
    """Gamma splits. Its data shards and its neighbor's files stay as they were."""
    whole, lineage = cluster_of_row(GAMMA, ALPHA), lineage_of(SPLIT)

    def half(side, manifest, parity):
        shards = []
        for old in SPLIT.members(side):
            place = marker.Marker(GAMMA.id, old).divided(SPLIT)
            if place.member < manifest.k:
                moved = {"member": place.member, "marker": envelope.wrap(marker.MAGIC, place).hex()}
                made = {**whole["shards"][old], **moved}
            else:
                body = parity[place.member - manifest.k]
                made = shard_vector(place, FIRST_VERSION + 3, manifest, body)
            shards.append({"was": old, **made})
        return {
            "id": side,
            "terms": plain(terms.of_half(GAMMA.terms, SPLIT, side)),
            "ledger": plain(ledger.of_half(ledger_of(GAMMA, ALPHA), (SPLIT,), side)),
            "manifest": plain(manifest),
            "shards": shards,
        }

    def parts(piece, *divisions):
        found = lineage_of(*divisions).pieces_now(piece)
        return {"divisions": plain(divisions), "piece": plain(piece), "parts": plain(found)}

    bare = codec.replace(GAMMA.piece, label=Label(GAMMA.id, FIRST_SEGMENT))
    short = codec.replace(bare, size=3, width=1, digest=coding.digest(b"abc"))
    old, floor = marker.Marker(GAMMA.id, 9), floors.Floor(FIRST_VERSION + 2)
    return {
        "secret": SECRET.hex(),
        "row": ROW,
        "path": f"rows/1/{ROW}",
        "division": vector(SPLIT),
        "whole": {**whole, "terms": plain(GAMMA.terms), "ledger": plain(ledger_of(GAMMA, ALPHA))},
        "neighbor": {
            **cluster_of_row(ALPHA, GAMMA),
            "agreement": plain(ALPHA.agreement(GAMMA)),
            "agreements_after": plain(ledger.after_splits(ALPHA.agreement(GAMMA), lineage)),
            "manifest_after": plain(lineage.update(ALPHA.manifest(GAMMA))),
        },
        "halves": [half(side, *made) for side, made in halves_of_row().items()],
        "parts": [parts(short, SPLIT), parts(bare, SPLIT, SECOND_SPLIT)],
        "old_floor": {
            "marker": plain(old.divided(SPLIT)),
            **floor._asdict(),
            "hex": floors.encode(old, ROW, floor).hex(),
        },
    }
