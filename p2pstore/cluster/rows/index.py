"""A SQLite index of the rows' manifests, and of the work that they imply.

It saves opening shard files to answer a question. It can be rebuilt from the shards and from the
neighbors, and after a power cut it may be older than the shards, so a row that is loaded overrides
it. Queries run on the event loop, and read a few entries or one page unless they say otherwise.

| Table | An entry for each |
|---|---|
| `rows` | Row that has files or should have, with the members whose shards it lacks |
| `pieces` | Piece that is stored or folded here. It is `retiring` once it is to be removed |
| `settings` | Named number, such as a scrub's position, or a neighbor whose folds are in doubt |

`owed`, `lost`, `untidy` and `widths` keep further tables in the same database, and `damage` queries
`rows`.
"""

import sqlite3
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

from p2pstore.cluster.rows.tables import owed
from p2pstore.cluster.rows.tables.damage import DamagedRows
from p2pstore.cluster.rows.tables.lost import LostRows
from p2pstore.cluster.rows.tables.narrow import NarrowFolds
from p2pstore.cluster.rows.tables.untidy import UntidyRows
from p2pstore.cluster.rows.tables.widths import RowWidths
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


class Missed(NamedTuple):
    """The clusters whose pieces a row has ceased to show, though nobody took them out.

    The row has `regressed` unless it shows a newer parity, or a newer empty floor, than the index
    had. Then the pieces are lost. Otherwise the index may only have been behind.
    """

    clusters: frozenset[str] = frozenset()
    regressed: bool = False


class RowIndex:
    """Answers which pieces the cluster holds, which rows are free, and which need repair."""

    def __init__(
        self,
        database: sqlite3.Connection,
        cluster: str,
        lineage: Lineage,
        bands: int,
        grown_delta: int,
    ) -> None:
        self.narrow = NarrowFolds(database, grown_delta)
        self.damage = DamagedRows(database, bands)
        self.owed = owed.OwedFolds(database, cluster)
        self.lost = LostRows(database, cluster)
        self.hollow: set[int] = set()
        """The rows whose dead piece has no shard left to mend, though neighbors may hold it."""
        self.untidy = UntidyRows(database)
        self.widths = RowWidths(database, cluster)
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
        """Rename the folded pieces of each cluster that has split, adding the splits `learnt`.

        If the index cannot be written, the rest stay in `undivided` for the next call. Each split
        rewrites an entry for each piece of its cluster.
        """
        self.undivided += learnt
        with suppress(sqlite3.Error):
            while self.undivided:
                self._divide(self.undivided[0])
                del self.undivided[0]

    def record(self, state: RowState, unfolded: Collection[bytes] = ()) -> Missed:
        """Bring the index up to date with a row's state, and return what the row no longer shows.

        `unfolded` are the ids of folds that were taken out on purpose. The first line that fits
        decides what becomes of a piece that the index lists and the manifest does not name:

        | The piece | The row | The piece is |
        |---|---|---|
        | Own, and live | Has a later generation, and shows that it has no piece | Forgotten |
        | Any | Is behind | Kept |
        | Own | Shows no piece of its own | Kept |
        | In `unfolded` | Any | Removed |
        | Any other | Any | Removed, and missed |

        The first line is for a power cut that took the index back to before a drop. It does not
        apply if every shard was recorded as lost, since the piece then still waits for repair. The
        next two are there because being out of sight does not free a row.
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
        behind = self.may_hide_parity(state)
        advanced = state.generation > known[0] and (state.shows_parity or state.emptied)
        with self._db:
            missed = Missed(self._record_pieces(state, behind, unfolded), not advanced)
            for cluster in missed.clusters - {self._cluster} if missed.regressed else ():
                query = "INSERT OR REPLACE INTO settings VALUES (?, 1)"
                self._db.execute(query, (_DOUBTED + cluster,))
            missing = self.missing(state)
            if not behind:
                self.narrow.record(state.row, state.manifest)
            self._db.execute("DELETE FROM rows WHERE row = ?", (state.row,))
            if fingerprint or missing or behind:
                generation = max(known[0], state.generation) if behind else state.generation
                size = sum(
                    held.stamps[0].size for held in state.holdings.values() if held.stamps[0]
                )
                row = (state.row, generation, fingerprint, size, missing)
                self._db.execute("INSERT INTO rows VALUES (?, ?, ?, ?, ?)", row)
        self.widths.note_change()
        if missing and missing != known[2]:
            self.damaged.emit()
        return missed

    def doubted(self) -> set[str]:
        """Return the clusters of which `record` has found folds lost, until `clear_doubts`."""
        found = self._db.execute("SELECT name FROM settings WHERE name LIKE ?", (_DOUBTED + "%",))
        return {name.removeprefix(_DOUBTED) for (name,) in found}

    def clear_doubts(self, clusters: Iterable[str]) -> None:
        with self._db:
            names = [(_DOUBTED + cluster,) for cluster in clusters]
            self._db.executemany("DELETE FROM settings WHERE name = ?", names)

    def wanted_piece(self, state: RowState) -> Piece | None:
        """Return the piece that the row shows, or else the live one that it should show, if any."""
        if state.manifest.piece:
            return state.manifest.piece
        which = "WHERE cluster = ? AND row = ? AND NOT retiring"
        return next(iter(self._pieces(which, (self._cluster, state.row))), None)

    def missing(self, state: RowState) -> bytes:
        """Return the members that should have a good shard of the row, and are not seen to.

        Each byte is a member's number. Equal values are one kind of damage, as `damage` lists them.
        """
        manifest = state.manifest
        n, first = manifest.k + len(manifest.columns), 0
        if not self.wanted_piece(state):
            first = manifest.k if manifest.folds or self.may_hide_parity(state) else n
        elif not manifest.piece:
            return bytes(range(n))
        # While the newest parity is hidden, any that is in sight is older, however sound it looks.
        stop = manifest.k if self.may_hide_parity(state) else n
        good = [member for member in state.shards if member < stop]
        return bytes(member for member in range(first, n) if member not in good)

    def lacking_in(self, row: int) -> bytes:
        """Return what `missing` was for this row when it was last recorded."""
        found = self._db.execute("SELECT missing FROM rows WHERE row = ?", (row,)).fetchone()
        return found[0] if found else b""

    def rows_from(self, first: int, limit: int) -> list[int]:
        query = "SELECT row FROM rows WHERE row >= ? ORDER BY row LIMIT ?"
        return [row for (row,) in self._db.execute(query, (first, limit))]

    def adopt(self, piece: Piece) -> None:
        """List a piece of this cluster that only neighbors still know of. Its row must be free."""
        assert self.is_free(piece.row)
        with self._db:
            self._add(piece)

    def generation(self, row: int) -> int:
        """Return the row's generation as it was last recorded, or 0 if the row has no entry."""
        return self._one("SELECT generation FROM rows WHERE row = ?", row)

    def may_hide_parity(self, state: RowState) -> bool:
        """Return whether the row's newest parity may be only on members that are out of sight."""
        return state.behind or (
            state.parity_hidden and self.generation(state.row) > state.generation
        )

    def forget(self, piece: Piece) -> None:
        """Remove one of the cluster's own pieces, which frees its row and cancels its folds."""
        with self._db:
            self._remove(piece.id, piece.label.owner)
        self._lowest_free = min(self._lowest_free, piece.row)
        self.hollow.discard(piece.row)
        if self.lost.discard(piece.row):
            self.damaged.emit()

    def fingerprints(self, rows: range) -> dict[int, bytes]:
        """Return the fingerprint of the files that each of these rows had when it was recorded."""
        query = "SELECT row, fingerprint FROM rows WHERE row >= ? AND row < ?"
        return dict(self._db.execute(query, (rows.start, rows.stop)))

    def folders(self, rows_per_folder: int) -> list[int]:
        """Return the number of each folder with an indexed row. It reads every row's entry."""
        query = "SELECT DISTINCT row / ? FROM rows"
        return [folder for (folder,) in self._db.execute(query, (rows_per_folder,))]

    def free_row(self, excluded: Collection[int], first: int = 0) -> int:
        """Return the lowest row from `first` on that has no piece of this cluster, nor is excluded.

        It reads an entry for each used row that it passes. It remembers the lowest free row, so a
        search from 0 does not pass the same rows again.
        """
        self._lowest_free = self._first_free(self._lowest_free)
        row = self._first_free(first) if first > self._lowest_free else self._lowest_free
        while row in excluded:
            row = self._first_free(row + 1)
        return row

    def is_free(self, row: int) -> bool:
        """Return whether no piece of this cluster is listed in the row. Folds do not count."""
        return not self._own_piece(row)

    def knows(self, piece_id: bytes) -> bool:
        """Return whether the piece is listed, as this cluster's or as a fold, live or retiring."""
        return bool(self._one("SELECT 1 FROM pieces WHERE id = ?", piece_id))

    def piece_count(self, cluster: str = "", *, but: str = "") -> int:
        """Count the pieces here of `cluster`, by default this one, except those that `but` owns.

        It reads an entry for each.
        """
        query = "SELECT count(*) FROM pieces WHERE cluster = ?"
        if but:
            return self._one(f"{query} AND owner != ?", cluster or self._cluster, but)
        return self._one(query, cluster or self._cluster)

    def own_pieces(self, first_row: int, limit: int) -> list[Piece]:
        """Return a page of the cluster's own pieces by row, retiring and lost ones included."""
        which = "WHERE cluster = ? AND row >= ? ORDER BY row LIMIT ?"
        return self._pieces(which, (self._cluster, first_row, limit))

    def live_pieces_in(self, rows: Span, limit: int) -> list[Piece]:
        """Return up to `limit` of the cluster's pieces in these rows, except retiring or lost."""
        which = "WHERE cluster = ? AND row >= ? AND row < ? AND NOT retiring AND row NOT IN "
        which += "(SELECT row FROM lost WHERE own) ORDER BY row LIMIT ?"
        return self._pieces(which, (self._cluster, *rows, limit))

    def clusters(self) -> list[str]:
        """Return the other clusters that have a piece folded here. It takes a query for each."""
        found = [""]
        query = "SELECT min(cluster) FROM pieces WHERE cluster > ?"
        while following := self._db.execute(query, (found[-1],)).fetchone()[0]:
            found.append(following)
        return [cluster for cluster in found[1:] if cluster != self._cluster]

    def clusters_in(self, row: int) -> set[str]:
        found = self._db.execute("SELECT cluster FROM pieces WHERE row = ?", (row,))
        return {cluster for (cluster,) in found}

    def owners(self, cluster: str) -> list[str]:
        """Return who owns the pieces of `cluster` that are here. It reads an entry for each."""
        found = self._db.execute("SELECT DISTINCT owner FROM pieces WHERE cluster = ?", (cluster,))
        return [owner for (owner,) in found]

    def generations(self, first: int, limit: int) -> list[tuple[int, int]]:
        """Return a page of rows from `first` on, each with its generation."""
        query = "SELECT row, generation FROM rows WHERE row >= ? ORDER BY row LIMIT ?"
        return self._db.execute(query, (first, limit)).fetchall()

    def row_count(self) -> int:
        """Count the rows that have any file, or should have. It reads an entry for each."""
        return self._one("SELECT count(*) FROM rows")

    def row_limit(self, cluster: str) -> int:
        """Return one more than the highest row with a piece of `cluster`, or 0 if none has."""
        return self._one("SELECT max(row) + 1 FROM pieces WHERE cluster = ?", cluster)

    def folds_of(self, cluster: str, rows: range) -> list[tuple[int, bytes]]:
        """Return the row and id of each of `cluster`'s pieces in these rows."""
        query = "SELECT row, id FROM pieces WHERE cluster = ? AND row >= ? AND row < ?"
        return self._db.execute(query, (cluster, rows.start, rows.stop)).fetchall()

    def pieces_of(self, owner: str, after: tuple[int, bytes], limit: int) -> list[Piece]:
        """Return a page of `owner`'s pieces, stored or folded here, in order of segment and id."""
        return self._pieces(
            "WHERE owner = ? AND (segment, id) > (?, ?) ORDER BY segment, id LIMIT ?",
            (owner, *after, limit),
        )

    def usage(self) -> Usage:
        """Add up the sizes of own pieces and of shard files. It reads every such piece and row."""
        return Usage(
            self._one("SELECT sum(size) FROM pieces WHERE cluster = ?", self._cluster),
            self._one("SELECT sum(shard_bytes) FROM rows"),
        )

    def retire(self, owner: str, segments: range, gone: Iterable[str] = ()) -> None:
        """Mark these segments' pieces as retiring, and cancel the folds that are owed of them.

        Only the pieces of this cluster and of the `gone` clusters are marked, since any other
        unfolds its own. It reads an entry for each piece of the segments.
        """
        which = "owner = ? AND segment >= ? AND segment < ? AND +cluster = ?"
        with self._db:
            for cluster in (self._cluster, *gone):
                values = owner, segments.start, segments.stop, cluster
                marked = self._db.execute(f"SELECT id FROM pieces WHERE {which}", values)
                self.owed.cancel([piece_id for (piece_id,) in marked])
                self._db.execute(f"UPDATE pieces SET retiring = 1 WHERE {which}", values)

    def retire_folds(self, cluster: str) -> None:
        """Mark every piece of another cluster to be refolded out. It updates an entry for each."""
        assert cluster != self._cluster
        with self._db:
            self._db.execute("UPDATE pieces SET retiring = 1 WHERE cluster = ?", (cluster,))

    def retiring(self, first_row: int, limit: int) -> list[Piece]:
        """Return about `limit` retiring pieces, in order of row, from `first_row` on.

        A page ends with a whole row, so that the next one can begin at the row after it.
        """
        last = "SELECT max(row) FROM (SELECT row FROM pieces WHERE retiring AND row >= ?1 "
        which = f"WHERE retiring AND row >= ?1 AND row <= ({last} ORDER BY row LIMIT ?2))"
        return self._pieces(f"{which} ORDER BY row", (first_row, limit))

    def retiring_in(self, row: int) -> list[bytes]:
        found = self._db.execute("SELECT id FROM pieces WHERE retiring AND row = ?", (row,))
        return [piece_id for (piece_id,) in found]

    def retiring_count(self) -> int:
        """Count the retiring pieces. It reads an entry for each."""
        return self._one("SELECT count(*) FROM pieces WHERE retiring")

    def is_retiring(self, piece: Piece) -> bool:
        return bool(self._one("SELECT retiring FROM pieces WHERE id = ?", piece.id))

    def shrink(self) -> None:
        shrink_index(self._db)

    def setting(self, name: str) -> int:
        """Return the number that is stored under `name`, or 0 if there is none."""
        return self._one("SELECT value FROM settings WHERE name = ?", name)

    def set_setting(self, name: str, value: int) -> None:
        with self._db:
            self._db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, value))

    def _record_pieces(
        self, state: RowState, behind: bool, unfolded: Collection[bytes]
    ) -> frozenset[str]:
        """Match the row's listed pieces to its manifest, and return the clusters of any missed."""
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
        """Replace each folded piece of a cluster that has split with its halves."""
        cluster, first = division.cluster, 0
        which = "WHERE cluster = ? AND row >= ? AND row < ?"
        with self._db:
            while cluster != self._cluster and first < self.row_limit(cluster):
                for piece in self._pieces(which, (cluster, first, first := first + 4096)):
                    if (parts := self._lineage.pieces_now(piece)) != [piece]:
                        self._remove(piece.id, piece.label.owner)
                        for part in parts:
                            self._add(part)
                            self.narrow.copy(piece.row, cluster, part.cluster)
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
