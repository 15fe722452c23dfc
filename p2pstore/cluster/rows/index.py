"""An index of the manifests, and of the work that they imply. It can be rebuilt from the shards."""

import sqlite3
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

from p2pstore.cluster.rows import owed
from p2pstore.cluster.rows.lost import LostRows
from p2pstore.cluster.rows.untidy import UntidyRows
from p2pstore.disks.row_state import RowState
from p2pstore.model import codec
from p2pstore.model.lineage import Division, Lineage
from p2pstore.model.manifest import Piece
from p2pstore.model.spans import Span
from p2pstore.runtime.files import shrink_index
from p2pstore.runtime.signals import Signal
from p2pstore.wire.messages.control import Usage

VERSION = 2
SCHEMA = f"""
CREATE TABLE rows (
    row INTEGER PRIMARY KEY, generation INTEGER, fingerprint BLOB, shard_bytes INTEGER,
    missing BLOB
);
CREATE INDEX rows_by_damage ON rows (missing);
CREATE TABLE pieces (
    id BLOB PRIMARY KEY, cluster TEXT, row INTEGER, owner TEXT, segment INTEGER, size INTEGER,
    retiring INTEGER DEFAULT 0, packed BLOB
);
CREATE INDEX pieces_by_row ON pieces (row);
CREATE INDEX pieces_by_cluster ON pieces (cluster, row, size);
CREATE INDEX pieces_by_label ON pieces (owner, segment, id);
CREATE INDEX pieces_retiring ON pieces (row) WHERE retiring;
CREATE TABLE settings (name TEXT PRIMARY KEY, value INTEGER);
{owed.SCHEMA}
"""

_DOUBTED = "doubted-"
_NOT_LOST = "row NOT IN (SELECT row FROM lost)"


class Missed(NamedTuple):
    """The clusters of the pieces that a row has ceased to show, though nobody took them out.

    If the row has `regressed` they are lost. Otherwise the index may only have been behind.
    """

    clusters: frozenset[str] = frozenset()
    regressed: bool = False


class RowIndex:
    def __init__(self, database: sqlite3.Connection, cluster: str, lineage: Lineage) -> None:
        self.owed = owed.OwedFolds(database, cluster)
        self.lost = LostRows(database, cluster)
        self.hollow: set[int] = set()
        """Rows whose dead piece has no shard left to mend, though neighbors may still hold it."""
        self.untidy = UntidyRows(database)
        self.damaged: Signal[[]] = Signal()
        """Some row lacks other shards than it did, or is no longer lost."""
        self._db = database
        self._cluster = cluster
        self._lowest_free = 0
        self.changes: Counter[str] = Counter()
        """For each owner, how often one of its pieces has come or gone."""
        self._lineage = lineage
        self.undivided = [d for d in lineage.divisions if not self.setting(f"divided-{d.sibling}")]
        """The splits that the index has yet to allow for."""
        self.divide()

    def divide(self, *learnt: Division) -> None:
        """Allow for every split, unless the index cannot be written just now."""
        self.undivided += learnt
        with suppress(sqlite3.Error):
            while self.undivided:
                self._divide(self.undivided[0])
                del self.undivided[0]

    def record(self, state: RowState, unfolded: Collection[bytes] = ()) -> Missed:
        """Note what a row holds now, after the folds with these ids were taken out on purpose.

        The cluster's own piece stays until it is `forget`-ten or replaced: being out of sight
        does not free its row. But a power cut can take the index back to before a drop, which
        the row then shows by a later generation without the piece.
        """
        query = "SELECT generation, fingerprint, missing FROM rows WHERE row = ?"
        known = self._db.execute(query, (state.row,)).fetchone() or (state.generation, b"", b"")
        if state.generation > known[0] and state.has_no_piece:
            lost_whole = len(known[2]) == state.manifest.k + len(state.manifest.columns)
            which = "WHERE cluster = ? AND row = ? AND NOT retiring"
            for piece in () if lost_whole else self._pieces(which, (self._cluster, state.row)):
                self.forget(piece)
        self.hollow.discard(state.row)
        if not (state.manifest.piece or state.emptied):
            dead = "SELECT 1 FROM pieces WHERE row = ? AND +cluster = ? AND retiring AND id != ?"
            if self._one(dead, state.row, self._cluster, state.manifest.dropped):
                self.hollow.add(state.row)
        if state.leftovers(free=self.is_free(state.row)):
            self.untidy.note(state.row)
        fingerprint = state.fingerprint
        if known == (state.generation, fingerprint, self.missing(state)):
            return Missed()
        behind = self.is_behind(state)
        advanced = state.generation > known[0] and (state.shows_parity or state.emptied)
        with self._db:
            missed = Missed(self._record_pieces(state, behind, unfolded), not advanced)
            for cluster in missed.clusters - {self._cluster} if missed.regressed else ():
                query = "INSERT OR REPLACE INTO settings VALUES (?, 1)"
                self._db.execute(query, (_DOUBTED + cluster,))
            missing = self.missing(state)
            self._db.execute("DELETE FROM rows WHERE row = ?", (state.row,))
            if fingerprint or missing or behind:
                generation = max(known[0], state.generation) if behind else state.generation
                size = sum(
                    held.stamps[0].size for held in state.holdings.values() if held.stamps[0]
                )
                row = (state.row, generation, fingerprint, size, missing)
                self._db.execute("INSERT INTO rows VALUES (?, ?, ?, ?, ?)", row)
        if missing and missing != known[2]:
            self.damaged.emit()
        return missed

    def doubted(self) -> set[str]:
        """The clusters of which `record` has found folds lost, until those are cleared."""
        found = self._db.execute("SELECT name FROM settings WHERE name LIKE ?", (_DOUBTED + "%",))
        return {name.removeprefix(_DOUBTED) for (name,) in found}

    def clear_doubts(self, clusters: Iterable[str]) -> None:
        with self._db:
            names = [(_DOUBTED + cluster,) for cluster in clusters]
            self._db.executemany("DELETE FROM settings WHERE name = ?", names)

    def wanted_piece(self, state: RowState) -> Piece | None:
        """The piece that the row has, or that it has lost every shard of and should have."""
        if state.manifest.piece:
            return state.manifest.piece
        which = "WHERE cluster = ? AND row = ? AND NOT retiring"
        return next(iter(self._pieces(which, (self._cluster, state.row))), None)

    def missing(self, state: RowState) -> bytes:
        """The members that should have a good shard of the row, and are not seen to."""
        manifest = state.manifest
        n, first = manifest.k + len(manifest.columns), 0
        if not self.wanted_piece(state):
            first = manifest.k if manifest.folds or self.is_behind(state) else n
        elif not manifest.piece:
            return bytes(range(n))
        return bytes(member for member in range(first, n) if member not in state.shards)

    def damage(self) -> list[bytes]:
        """Each set of members whose shards some row lacks. Lost rows are left out."""
        kinds = [b""]
        query = f"SELECT min(missing) FROM rows WHERE missing > ? AND {_NOT_LOST}"
        while following := self._db.execute(query, (kinds[-1],)).fetchone()[0]:
            kinds.append(following)
        return kinds[1:]

    def count_lacking(self, missing: bytes) -> int:
        return self._one(f"SELECT count(*) FROM rows WHERE missing = ? AND {_NOT_LOST}", missing)

    def rows_lacking(self, missing: bytes, first: int, limit: int) -> list[int]:
        which = f"missing = ? AND row >= ? AND {_NOT_LOST}"
        query = f"SELECT row FROM rows WHERE {which} ORDER BY row LIMIT ?"
        return [row for (row,) in self._db.execute(query, (missing, first, limit))]

    def lacking_in(self, row: int) -> bytes:
        found = self._db.execute("SELECT missing FROM rows WHERE row = ?", (row,)).fetchone()
        return found[0] if found else b""

    def rows_from(self, first: int, limit: int) -> list[int]:
        query = "SELECT row FROM rows WHERE row >= ? ORDER BY row LIMIT ?"
        return [row for (row,) in self._db.execute(query, (first, limit))]

    def adopt(self, piece: Piece) -> None:
        """Note a piece of this cluster that only neighbors still know of. Its row must be free."""
        assert self.is_free(piece.row)
        with self._db:
            self._add(piece)

    def generation(self, row: int) -> int:
        return self._one("SELECT generation FROM rows WHERE row = ?", row)

    def is_behind(self, state: RowState) -> bool:
        """Whether the row's newest generation is on members that are out of sight."""
        return state.behind or (
            state.parity_hidden and self.generation(state.row) > state.generation
        )

    def forget(self, piece: Piece) -> None:
        with self._db:
            self._remove(piece.id, piece.label.owner)
        self._lowest_free = min(self._lowest_free, piece.row)
        self.hollow.discard(piece.row)
        if self.lost.discard(piece.row):
            self.damaged.emit()

    def fingerprints(self, rows: range) -> dict[int, bytes]:
        query = "SELECT row, fingerprint FROM rows WHERE row >= ? AND row < ?"
        return dict(self._db.execute(query, (rows.start, rows.stop)))

    def folders(self, rows_per_folder: int) -> list[int]:
        query = "SELECT DISTINCT row / ? FROM rows"
        return [folder for (folder,) in self._db.execute(query, (rows_per_folder,))]

    def free_row(self, excluded: Collection[int], first: int = 0) -> int:
        """The lowest row from `first` on that has no piece of this cluster, nor is excluded."""
        self._lowest_free = self._first_free(self._lowest_free)
        row = self._first_free(first) if first > self._lowest_free else self._lowest_free
        while row in excluded:
            row = self._first_free(row + 1)
        return row

    def is_free(self, row: int) -> bool:
        return not self._own_piece(row)

    def knows(self, piece_id: bytes) -> bool:
        return bool(self._one("SELECT 1 FROM pieces WHERE id = ?", piece_id))

    def piece_count(self, cluster: str = "", *, but: str = "") -> int:
        """How many pieces of `cluster`, or of this one, are here, less those that `but` owns."""
        query = "SELECT count(*) FROM pieces WHERE cluster = ?"
        if but:
            return self._one(f"{query} AND owner != ?", cluster or self._cluster, but)
        return self._one(query, cluster or self._cluster)

    def own_pieces(self, first_row: int, limit: int) -> list[Piece]:
        which = "WHERE cluster = ? AND row >= ? ORDER BY row LIMIT ?"
        return self._pieces(which, (self._cluster, first_row, limit))

    def live_pieces_in(self, rows: Span, limit: int) -> list[Piece]:
        """The cluster's own that are neither retiring nor lost."""
        which = "WHERE cluster = ? AND row >= ? AND row < ? AND NOT retiring AND row NOT IN "
        which += "(SELECT row FROM lost WHERE own) ORDER BY row LIMIT ?"
        return self._pieces(which, (self._cluster, *rows, limit))

    def clusters(self) -> list[str]:
        """The others of which any piece is folded here."""
        found = [""]
        query = "SELECT min(cluster) FROM pieces WHERE cluster > ?"
        while following := self._db.execute(query, (found[-1],)).fetchone()[0]:
            found.append(following)
        return [cluster for cluster in found[1:] if cluster != self._cluster]

    def clusters_in(self, row: int) -> set[str]:
        found = self._db.execute("SELECT cluster FROM pieces WHERE row = ?", (row,))
        return {cluster for (cluster,) in found}

    def owners(self, cluster: str) -> list[str]:
        """Those who own any of `cluster`'s pieces that are here."""
        found = self._db.execute("SELECT DISTINCT owner FROM pieces WHERE cluster = ?", (cluster,))
        return [owner for (owner,) in found]

    def generations(self, first: int, limit: int) -> list[tuple[int, int]]:
        query = "SELECT row, generation FROM rows WHERE row >= ? ORDER BY row LIMIT ?"
        return self._db.execute(query, (first, limit)).fetchall()

    def row_count(self) -> int:
        return self._one("SELECT count(*) FROM rows")

    def row_limit(self, cluster: str) -> int:
        """One more than the highest row that holds a piece of `cluster`."""
        return self._one("SELECT max(row) + 1 FROM pieces WHERE cluster = ?", cluster)

    def folds_of(self, cluster: str, rows: range) -> list[tuple[int, bytes]]:
        query = "SELECT row, id FROM pieces WHERE cluster = ? AND row >= ? AND row < ?"
        return self._db.execute(query, (cluster, rows.start, rows.stop)).fetchall()

    def pieces_of(self, owner: str, after: tuple[int, bytes], limit: int) -> list[Piece]:
        return self._pieces(
            "WHERE owner = ? AND (segment, id) > (?, ?) ORDER BY segment, id LIMIT ?",
            (owner, *after, limit),
        )

    def usage(self) -> Usage:
        return Usage(
            self._one("SELECT sum(size) FROM pieces WHERE cluster = ?", self._cluster),
            self._one("SELECT sum(shard_bytes) FROM rows"),
        )

    def retire(self, owner: str, segments: range, gone: Iterable[str] = ()) -> None:
        """Mark these segments' pieces to be removed: this cluster's, and those of the `gone`."""
        which = "owner = ? AND segment >= ? AND segment < ? AND +cluster = ?"
        with self._db:
            for cluster in (self._cluster, *gone):
                values = owner, segments.start, segments.stop, cluster
                marked = self._db.execute(f"SELECT id FROM pieces WHERE {which}", values)
                self.owed.cancel([piece_id for (piece_id,) in marked])
                self._db.execute(f"UPDATE pieces SET retiring = 1 WHERE {which}", values)

    def retire_folds(self, cluster: str) -> None:
        """Mark every piece of another cluster to be refolded out."""
        assert cluster != self._cluster
        with self._db:
            self._db.execute("UPDATE pieces SET retiring = 1 WHERE cluster = ?", (cluster,))

    def retiring(self, first_row: int, limit: int) -> list[Piece]:
        """A page ends with a whole row."""
        last = "SELECT max(row) FROM (SELECT row FROM pieces WHERE retiring AND row >= ?1 "
        which = f"WHERE retiring AND row >= ?1 AND row <= ({last} ORDER BY row LIMIT ?2))"
        return self._pieces(f"{which} ORDER BY row", (first_row, limit))

    def retiring_in(self, row: int) -> list[bytes]:
        found = self._db.execute("SELECT id FROM pieces WHERE retiring AND row = ?", (row,))
        return [piece_id for (piece_id,) in found]

    def retiring_count(self) -> int:
        return self._one("SELECT count(*) FROM pieces WHERE retiring")

    def is_retiring(self, piece: Piece) -> bool:
        return bool(self._one("SELECT retiring FROM pieces WHERE id = ?", piece.id))

    def shrink(self) -> None:
        shrink_index(self._db)

    def setting(self, name: str) -> int:
        return self._one("SELECT value FROM settings WHERE name = ?", name)

    def set_setting(self, name: str, value: int) -> None:
        with self._db:
            self._db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, value))

    def _record_pieces(
        self, state: RowState, behind: bool, unfolded: Collection[bytes]
    ) -> frozenset[str]:
        query = "SELECT id, cluster, owner FROM pieces WHERE row = ?"
        listed = self._db.execute(query, (state.row,)).fetchall()
        pieces = {piece.id: piece for piece in self._lineage.update(state.manifest).pieces}
        missed = set()
        for piece_id, cluster, owner in listed:
            out_of_sight = behind or (cluster == self._cluster and not state.manifest.piece)
            if pieces.pop(piece_id, None) or out_of_sight:
                continue
            self._remove(piece_id, owner)
            if piece_id not in unfolded:
                missed.add(cluster)
        for piece in pieces.values():
            if not (behind and piece.cluster == self._cluster and self._own_piece(state.row)):
                self._add(piece)
        return frozenset(missed)

    def _divide(self, division: Division) -> None:
        """Name each folded piece of a cluster that has split by its halves."""
        cluster, first = division.cluster, 0
        which = "WHERE cluster = ? AND row >= ? AND row < ?"
        with self._db:
            while cluster != self._cluster and first < self.row_limit(cluster):
                for piece in self._pieces(which, (cluster, first, first := first + 4096)):
                    if (parts := self._lineage.pieces_now(piece)) != [piece]:
                        self._remove(piece.id, piece.label.owner)
                        for part in parts:
                            self._add(part)
        self.set_setting(f"divided-{division.sibling}", 1)

    def _first_free(self, row: int) -> int:
        query = "SELECT DISTINCT row FROM pieces WHERE cluster = ? AND row >= ? ORDER BY row"
        for (used,) in self._db.execute(query, (self._cluster, row)):
            if used != row:
                break
            row += 1
        return row

    def _own_piece(self, row: int) -> int:
        return self._one("SELECT 1 FROM pieces WHERE cluster = ? AND row = ?", self._cluster, row)

    def _add(self, piece: Piece) -> None:
        label = piece.label
        values = (piece.id, piece.cluster, piece.row, label.owner, label.segment, piece.size)
        self._db.execute(
            "INSERT OR REPLACE INTO pieces VALUES (?, ?, ?, ?, ?, ?, 0, ?)",
            (*values, codec.encode(piece)),
        )
        if piece.cluster == self._cluster:
            self.owed.add(piece)
        self.changes[label.owner] += 1

    def _remove(self, piece_id: bytes, owner: str) -> None:
        self._db.execute("DELETE FROM pieces WHERE id = ?", (piece_id,))
        self.owed.cancel([piece_id])
        self.changes[owner] += 1

    def _pieces(self, clauses: str, values: tuple[object, ...]) -> list[Piece]:
        found = self._db.execute(f"SELECT packed FROM pieces {clauses}", values)
        return [codec.decode(packed, Piece) for (packed,) in found]

    def _one(self, query: str, *values: object) -> int:
        found = self._db.execute(query, values).fetchone()
        return (found[0] or 0) if found else 0
