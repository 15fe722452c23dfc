"""Reads the simulated disks by linear algebra alone: what could be recovered, by any means.

It shares the formats with the peers, and none of their logic. Each good shard of a row's newest
generation is one equation in the blocks of that row's pieces, and a piece is there if its blocks
are in the span of those equations.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from p2pstore.code import field
from p2pstore.disks import floors
from p2pstore.disks.marker import Marker
from p2pstore.disks.shard import ShardHeader
from p2pstore.lab.simulation.machine.site import Site
from p2pstore.model import codec
from p2pstore.model.manifest import Piece
from p2pstore.model.spans import merge_spans, span_at
from p2pstore.objects.format.records import Note, Put, Record, Table
from p2pstore.objects.format.segment import Cipher, Header

Block: TypeAlias = tuple[bytes, int]
"""The id of a piece as it was written, and a row indicator."""


class Shard(NamedTuple):
    site: Site
    disk: int
    header: ShardHeader
    body: bytes


class Contents(NamedTuple):
    """One owner's keys. A value is None if it is deleted, and is left out if its data is lost.

    The catalog is `whole` if no table that was ever settled is missing.
    """

    values: dict[tuple[str, str], bytes | None]
    lost: set[tuple[str, str]]
    whole: bool


class Oracle:
    """`written` has the header of every shard file that was ever written whole."""

    def __init__(self, secret: bytes, written: Mapping[bytes, ShardHeader]) -> None:
        self._secret = secret
        self._written = written
        self._solved: dict[bytes, bytes] = {}

    def shards(self, sites: Collection[Site]) -> list[Shard]:
        """Those that count, on the members that are plugged in."""
        return [shard for site in sites for shard in self._shards_of(site)]

    def contents(self, shards: Collection[Shard], owner: str) -> Contents:
        rows: dict[int, list[Shard]] = defaultdict(list)
        for shard in shards:
            rows[shard.header.row].append(shard)
        notes, pieces = _labels(shards, owner)
        dead = merge_spans(span for note in notes.values() for span in note.dead)
        live = sorted(number for number in notes if not span_at(dead, number))
        cipher, sealed = Cipher(self._secret, owner), {}
        for number in live:
            parts = [
                self._solve(piece, rows[piece.row]) for _, piece in sorted(pieces[number].items())
            ]
            if all(parts) and len(parts) == next(iter(pieces[number].values())).label.parts:
                sealed[number] = b"".join(parts)
        records: list[Record] = []
        for number in sealed:
            if notes[number].table_end:
                records += codec.decode(cipher.open_table(number, sealed[number]), Table).records

        values: dict[tuple[str, str], bytes | None] = {}
        newest = {(r.bucket, r.key): r.sequence for r in sorted(records, key=lambda r: r.sequence)}
        for record in records:
            name = record.bucket, record.key
            if record.sequence != newest[name]:
                continue
            if not isinstance(record, Put):
                values[name] = None
            elif all(extent[0] in sealed for extent in record.extents):
                values[name] = b"".join(_data(cipher, sealed[e[0]], *e) for e in record.extents)

        last = notes[live[-1]] if live else Note(0)
        tables = (number for number in live if number in sealed or not notes[number].table_end)
        known = merge_spans([*dead, *last.unsure, *((n, n + 1) for n in tables)])
        whole = not last.settled or (span_at(known, 0) or (0, 0))[1] >= last.settled
        return Contents(values, newest.keys() - values.keys(), whole)

    def _solve(self, piece: Piece, shards: list[Shard]) -> bytes:
        """Its bytes, or none if the shards do not determine them."""
        equations = [_equation(shard.header) for shard in shards]
        wanted = [(piece.id, indicator) for indicator in piece.rows]
        blocks = list(dict.fromkeys([*wanted, *(b for equation in equations for b in equation)]))
        given = np.array([[e.get(block, 0) for block in blocks] for e in equations], np.uint8)
        weights = field.express(
            field.identity(len(blocks))[: len(wanted)], given.reshape(len(shards), len(blocks))
        )
        if weights is None:
            return b""
        if piece.id not in self._solved:
            bodies = b"".join(s.body[: piece.width].ljust(piece.width, b"\0") for s in shards)
            stacked = np.frombuffer(bodies, np.uint8).reshape(len(shards), piece.width)
            self._solved[piece.id] = field.product(weights, stacked).tobytes()[: piece.size]
        return self._solved[piece.id]

    def _shards_of(self, site: Site) -> Iterator[Shard]:
        current: dict[int, list[Shard]] = defaultdict(list)
        staged: dict[int, list[Shard]] = defaultdict(list)
        seats = site.seats(unplugged=False)
        for disk, slot, row, name in seats.shards():
            data = seats.files(row, slot)[name].data
            if (header := self._written.get(data)) and name.endswith((f"/{header.row}", ".new")):
                shard = Shard(site, disk, header, data[len(data) - header.size :])
                (staged if name.endswith(".new") else current)[header.row].append(shard)
        for row, found in current.items():
            marks = [
                floors.decode(was, row, table.read(row * floors.ENTRY_BYTES, floors.ENTRY_BYTES))
                for slot in range(site.parameters.n)
                if (table := seats.files(row, slot).get("floors/0"))
                for was in Marker(site.id, slot, divisions=site.terms.divisions).history
            ]
            yield from _newest(found, staged[row], max(marks, default=floors.NO_FLOOR))


def _newest(current: list[Shard], staged: list[Shard], floor: floors.Floor) -> list[Shard]:
    """The parity of the newest generation, and the data of the piece that it names."""
    committed = {shard.header.generation for shard in current}
    found = [*current, *(shard for shard in staged if shard.header.generation in committed)]
    top = max((shard.header for shard in found), key=lambda h: (h.generation, h.member))
    if floor.empty and floor.generation >= top.generation:
        return []
    piece, generation = top.manifest.piece, max(top.generation, floor.generation)

    def counts(header: ShardHeader) -> bool:
        if header.member >= header.manifest.k:
            return header.generation == generation
        own = header.manifest.piece
        return bool(piece and own and own.whole.id == piece.whole.id)

    return [shard for shard in found if counts(shard.header)]


@lru_cache(maxsize=4096)
def _equation(header: ShardHeader) -> Mapping[Block, int]:
    """The weight that each block has in a shard. Each promise that is checked asks again."""
    manifest, weights = header.manifest, defaultdict[Block, int](int)
    if header.member < manifest.k:
        assert manifest.piece
        return {
            (manifest.piece.whole.id, row): 1 for row in manifest.piece.rows[header.member :][:1]
        }
    column = manifest.columns[header.member - manifest.k :][:1]
    terms = [(manifest.piece, field.cauchy(manifest.piece.rows, column))] if manifest.piece else []
    for fold in manifest.folds:
        B, U = field.cauchy(fold.piece.rows, fold.columns), field.cauchy(fold.slots, column)
        terms.append((fold.piece, field.product(B, U)))
    for piece, vector in terms:
        for indicator, weight in zip(piece.rows, vector[:, 0], strict=True):
            weights[piece.whole.id, indicator] ^= int(weight)
    return dict(weights)


def _labels(
    shards: Collection[Shard], owner: str
) -> tuple[dict[int, Note], dict[int, dict[int, Piece]]]:
    """The note of each segment that any header names, and its pieces by part."""
    notes: dict[int, Note] = {}
    pieces: dict[int, dict[int, Piece]] = defaultdict(dict)
    for piece in {piece.whole for shard in shards for piece in shard.header.manifest.pieces}:
        if (label := piece.label).owner == owner and label.note:
            notes[label.segment] = note = codec.decode(label.note, Note)
            pieces[label.segment] |= {part.label.part: part for part in (piece, *note.abroad)}
    return notes, pieces


def _data(cipher: Cipher, sealed: bytes, number: int, offset: int, length: int) -> bytes:
    header = Header.parse(sealed)
    frames = header.frames(offset, length)
    return bytes(
        cipher.open_data(number, header, [sealed[frames.start : frames.stop]], offset, length)
    )
