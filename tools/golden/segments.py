"""segments.json: sealed segments, with their tables and notes."""

from hashlib import md5

from golden.forms import pattern, pinned, vector
from golden.sites import ALPHA, FIRST_SEGMENT, NOW_NS, SECRET, guest_piece, put_record, seal
from p2pstore.model import codec
from p2pstore.objects.format import outlines, records, segment
from p2pstore.wire.messages.objects import Attributes


def segment_vectors():
    first, second, third, fourth, fifth, sixth, seventh = range(FIRST_SEGMENT, FIRST_SEGMENT + 7)
    head, tail = {"size": 40, "step": 3}, {"size": 33_000, "step": 5}
    large = pattern(**head) + pattern(**tail)[:32_900]
    table = records.Table(
        (
            put_record(second, 0, "large", large, (first, 0, 40), (second, 0, 32_900)),
            put_record(second, 1, "menus/café", pattern(**tail)[32_900:], (second, 32_900, 100)),
            put_record(second, 2, "empty", b""),
            records.Delete(records.sequence_number(second, 3), "notes", "old"),
        ),
        (records.Bucket("notes", NOW_NS),),
    )

    # Compaction has moved the data of "large" out of the first segment.
    copy = codec.replace(table.records[0], extents=((fourth, 0, 40), (second, 0, 32_900)))

    # The last 56 bytes of the fifth segment are in beta's cluster.
    wide = put_record(fifth, 0, "wide", pattern(**head), (fifth, 0, 40))
    spread = records.Table(
        (codec.replace(wide, attributes=Attributes(md5(pattern(**head)).digest())),),
        (records.Bucket("notes", NOW_NS, "spread", 1), records.Bucket("old", 0, "home", 1, True)),
    )
    abroad = guest_piece(fifth, seal(ALPHA, fifth, spread, pattern(**head), settled=0)[1][-56:])

    # Too long to stand in its own outline. The last key is longer than a bound.
    keys = [*(f"logs/{day:02}" for day in range(1, 16)), "logs/" + "z" * 70]
    long = records.Table(
        tuple(put_record(sixth, at, key, large, *copy.extents) for at, key in enumerate(keys)),
        (records.Bucket("maps", NOW_NS),),
    )
    short = records.Table((records.Delete(records.sequence_number(seventh, 0), "notes", "wide"),))
    nothing, below = {"size": 0, "step": 1}, ((0, first),)
    cipher = segment.Cipher(SECRET, ALPHA.id)

    def outlined(number, table, rule, **noted):
        outline = outlines.outline_of(number, table, len(codec.encode(table)))
        salt = bytes.fromhex(one(number, table, rule, **noted)["salt"])
        sealed = cipher.seal_outline(number, salt, codec.encode(outline))
        return {**one(number, table, rule, outline=sealed, **noted), "outline": vector(outline)}

    def one(number, table, rule, **noted):
        packed, sealed, note = seal(ALPHA, number, table, pattern(**rule), **noted)
        header = segment.Header.parse(sealed)
        return {
            "number": number,
            "salt": header.salt.hex(),
            "table": vector(table) if packed else None,
            "pattern": rule,
            "note": vector(note),
            "before_frames": sealed[: header.data_start].hex(),
            **pinned(sealed),
            **({"hex": sealed.hex()} if len(sealed) < 1000 else {}),
        }

    return {
        "secret": SECRET.hex(),
        "owner": ALPHA.id,
        "marks": [
            {"bucket": r.bucket, "key": r.key, "hex": cipher.key_mark(r.bucket, r.key).hex()}
            for r in table.records
        ],
        "segments": [
            one(first, records.Table(), head, settled=first, unsure=((0, first),)),
            one(second, table, tail, settled=second, dead=((0, first),)),
            one(third, records.Table(), nothing, settled=third),
            one(fourth, records.Table((copy,)), head, settled=fourth),
            one(fifth, spread, head, settled=fifth, spread=True, abroad=(abroad,)),
            outlined(sixth, long, nothing, settled=sixth),
            outlined(seventh, short, nothing, settled=seventh, dead=below, unused=below),
        ],
    }
