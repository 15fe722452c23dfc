"""Checks the invariants on the simulated disks themselves, behind the peers' backs."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from p2pstore.code import field
from p2pstore.code.field import Matrix
from p2pstore.disks import floors, row_state, shard
from p2pstore.disks.interface import Holding
from p2pstore.disks.marker import Marker
from p2pstore.disks.row_state import RowState
from p2pstore.disks.shard import Shard, ShardHeader
from p2pstore.errors import CorruptError
from p2pstore.lab.simulation.checks.model import ViolationError
from p2pstore.lab.simulation.machine.disk import SimulatedFile
from p2pstore.lab.simulation.machine.seats import Seats
from p2pstore.lab.simulation.machine.site import Site
from p2pstore.model.lineage import Lineage
from p2pstore.model.manifest import Manifest, Piece
from p2pstore.runtime.seam import Stamp


class Inspector:
    """It sees each shard file as it is written, so a file is good if it is still those bytes."""

    def __init__(self) -> None:
        self.written: dict[bytes, ShardHeader] = {}
        self._blocks: dict[bytes, dict[int, bytes]] = defaultdict(dict)
        """For each piece as it was written, its blocks by row indicator."""
        self._unchecked: list[tuple[ShardHeader, bytes]] = []
        self._miswritten = ""

    def on_write(self, data: bytes) -> None:
        if data.startswith(shard.MAGIC) and data not in self.written:
            try:
                parsed = Shard.parse(SimulatedFile(data, Stamp(len(data), 0, 0)))
                self._unchecked.append((parsed.header, bytes(parsed.read(0, parsed.header.size))))
                self.written[data] = parsed.header
            except CorruptError as error:  # Raised here, the peer would take it for its own.
                self._miswritten = str(error)

    def check_writes(self) -> None:
        """Every shard ever written is a fresh encoding of what its manifest names."""
        if self._miswritten:
            raise ViolationError(f"a shard was damaged when it was written: {self._miswritten}")
        for header, body in self._unchecked:
            piece = header.manifest.piece
            is_data = header.member < header.manifest.k
            if piece and is_data and header.member >= len(piece.rows):
                if body:
                    raise ViolationError(f"row {header.row} has bytes beyond its piece's blocks")
            elif (
                piece
                and is_data
                and self._known(piece).setdefault(piece.rows[header.member], body) != body
            ):
                raise ViolationError(f"a data shard of row {header.row} was rebuilt wrongly")
        waiting = []
        for header, body in self._unchecked:
            manifest = header.manifest
            if header.member < manifest.k:
                continue
            if any({*piece.rows} - self._known(piece).keys() for piece in manifest.pieces):
                waiting.append((header, body))  # A data member was out, and is yet to be mended.
                continue
            column = manifest.columns[header.member - manifest.k :][:1]
            parity = field.zeros(1, manifest.width)
            if piece := manifest.piece:
                parity ^= field.product(
                    field.cauchy(piece.rows, column).T, self._m(piece, manifest.width)
                )
            for fold in manifest.folds:
                B, U = field.cauchy(fold.piece.rows, fold.columns), field.cauchy(fold.slots, column)
                parity ^= field.product(field.product(B, U).T, self._m(fold.piece, manifest.width))
            if parity.tobytes() != body:
                raise ViolationError(f"a parity of row {header.row} differs from a fresh encoding")
        self._unchecked = waiting

    def check_rows(
        self, sites: Sequence[Site], *, healed: bool, in_full: bool = True
    ) -> dict[str, int]:
        """At any moment, no row has a hole and no fold has outlived its piece.

        Once `healed`, every piece is also folded at exactly its neighbors, and there is no other
        file. Unless `in_full`, some sites are left out, and so may be a split that others know of.
        Returns, for each site's id, the bytes of its own pieces that were seen.
        """
        self.check_writes()
        lineage = Lineage()
        for site in sites:
            lineage.learn(site.terms.divisions)
        seats = {site.id: site.seats(unplugged=True) for site in sites}
        rows = {site.id: self._rows(site, seats[site.id], lineage, healed) for site in sites}
        for site in sites:
            helpers = {a.peer for a in site.ledger.agreements if a.gives} if healed else set()
            for row, found in rows[site.id].items():
                manifest, where = found.manifest, f"row {row} of {site.name}"
                first = 0 if manifest.piece else manifest.k if manifest.folds else site.parameters.n
                wanted = {*range(first, site.parameters.n)}
                if holes := wanted - {*found.shards} - _may_lack(site, seats[site.id], row):
                    raise ViolationError(f"{where} has a hole at members {sorted(holes)}")
                if (
                    healed
                    and {i for i, slot in found.holdings.items() if any(slot.stamps)} != wanted
                ):
                    raise ViolationError(f"{where} has files that nothing needs")
                for piece in (fold.piece for fold in manifest.folds):
                    if not (healed or (in_full and piece.cluster in rows)):
                        continue
                    home = rows.get(piece.cluster, {}).get(row)
                    if not (home and home.manifest.piece == piece) and (
                        healed or not self._is_on_a_former_disk(seats[piece.cluster], piece)
                    ):
                        raise ViolationError(f"{where} holds a fold of a piece that was dropped")
                for other in sites if healed and manifest.piece else ():
                    there = rows[other.id].get(row)
                    held = bool(there and manifest.piece and there.manifest.names(manifest.piece))
                    if held != (other.id in helpers or other is site):
                        raise ViolationError(
                            f"{where} is {'wrongly' if held else 'not'} folded at {other.name}"
                        )
        return {
            cluster: sum(row.manifest.piece.size for row in found.values() if row.manifest.piece)
            for cluster, found in rows.items()
        }

    def _is_on_a_former_disk(self, seats: Seats, piece: Piece) -> bool:
        """Whether a slot that is being rebuilt elsewhere still has the piece on its old disk."""
        for disk, slot, row, name in seats.shards(seated=False):
            if row == piece.row and seats.seat(row, slot) in seats.filling:
                header = self.written.get(seats.tree(disk, slot)[name].data)
                if header and header.manifest.piece == piece:
                    return True
        return False

    def _known(self, piece: Piece) -> dict[int, bytes]:
        return self._blocks[piece.whole.id]

    def _m(self, piece: Piece, width: int) -> Matrix:
        blocks = (self._known(piece)[row].ljust(width, b"\0") for row in piece.rows)
        return np.frombuffer(b"".join(blocks), np.uint8).reshape(len(piece.rows), width)

    def _rows(
        self, site: Site, seats: Seats, lineage: Lineage, healed: bool
    ) -> dict[int, RowState]:
        names = {name.rpartition("/")[2] for *_, name in seats.shards()}
        if healed and (staged := sorted(name for name in names if not name.isdigit())):
            raise ViolationError(f"{site.name} has kept the temporary files {staged}")
        if healed and (unseated := [*seats.shards(seated=False)]):
            raise ViolationError(f"{site.name} has kept files outside their seats: {unseated}")
        empty = Manifest(site.parameters.k, site.parameters.parity_columns)
        markers = [
            Marker(site.id, i, divisions=site.terms.divisions) for i in range(site.parameters.n)
        ]
        found = {}
        for row in sorted({int(name.partition(".")[0]) for name in names}):
            slots = {i: self._slot(seats.files(row, i), own, row) for i, own in enumerate(markers)}
            for index in row_state.unfinished_commits(slots, 0):
                slots[index] = replace(slots[index], current=slots[index].staged, usable=True)
            resolved = row_state.resolve(row, slots, empty)
            found[row] = replace(resolved, manifest=lineage.update(resolved.manifest))
        return found

    def _slot(self, held: dict[str, SimulatedFile], marker: Marker, row: int) -> Holding:
        current, staged, floor = (
            held.get(n) for n in (f"rows/0/{row}", f"rows/0/{row}.new", "floors/0")
        )
        header = None
        if current:
            with suppress(CorruptError):
                header = marker.claim(self.written.get(current.data) or Shard.parse(current).header)
        entry = floor.read(row * floors.ENTRY_BYTES, floors.ENTRY_BYTES) if floor else b""
        return Holding(
            current=header,
            usable=bool(current and current.data in self.written),
            staged=self.written.get(staged.data) if staged else None,
            stamps=(current.stamp if current else None, staged.stamp if staged else None),
            floor=max(floors.decode(was, row, entry) for was in marker.history),
        )


def _may_lack(site: Site, seats: Seats, row: int) -> set[int]:
    """Return the slots of a row that faults may have hit: in a pool, on this disk or an earlier."""
    if not site.is_pool:
        return site.weak
    return {slot for slot in range(site.parameters.n) if seats.seat(row, slot) in site.tainted}


def check_cycles(sites: Sequence[Site]) -> None:
    """At rest, a cycle is either agreed by all its peers or known to none."""
    sides = Counter(a.cycle for site in sites for a in site.ledger.agreements if a.cycle)
    for cycle, count in sides.items():
        if count != 2 * len(cycle.peers):
            raise ViolationError(f"only {count} agreements are left of the cycle of {cycle}")
