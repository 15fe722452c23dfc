"""The write path: stores a piece in a row of this cluster, and then folds it at the neighbors."""

from contextlib import AbstractContextManager
from functools import partial

from p2pstore.cluster.folding.readiness import Gauge
from p2pstore.cluster.folding.reconciler import Reconciler
from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.editor import DamagedRowError, Editor
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.scanner import Scan, Scanner
from p2pstore.cluster.rows.shape import Shape
from p2pstore.cluster.rows.store import FullRowError, Rows
from p2pstore.cluster.writing.allocator import RowAllocator
from p2pstore.disks.roster import Roster
from p2pstore.errors import UnwritableError
from p2pstore.mesh.agreements.book import Agreements
from p2pstore.model.manifest import Label, Piece
from p2pstore.runtime.seam import Buffer, Runtime
from p2pstore.wire.messages.cluster import Stored


class Writer:
    """Implements `api.PieceWriter`."""

    def __init__(
        self,
        runtime: Runtime,
        agreements: Agreements,
        shape: Shape,
        roster: Roster,
        rows: Rows,
        index: RowIndex,
        editor: Editor,
        scanner: Scanner,
        gauge: Gauge,
        allocator: RowAllocator,
        reconciler: Reconciler,
    ) -> None:
        self._runtime = runtime
        self._agreements = agreements
        self._shape = shape
        self._roster = roster
        self._rows = rows
        self._index = index
        self._editor = editor
        self._scanner = scanner
        self._gauge = gauge
        self._allocator = allocator
        self._reconciler = reconciler

    @property
    def piece_bytes(self) -> int:
        return self._shape.k * self._agreements.ledger.block_bytes

    async def check_writable(self) -> None:
        if self._scanner.state is Scan.DUE or len(self._roster.most_present) < self._shape.quorum:
            await self._scanner.check_members()
            self._editor.check_quorum(self._roster.most_present)
        if not self._gauge.readiness().knows_free_rows:
            raise UnwritableError(
                f"{self._shape.name} cannot tell yet which of its rows are free: "
                "its members, or if they are new its neighbors, have to answer first"
            )

    async def room(self) -> int:
        await self.check_writable()
        each = (free / (data + parity) for free, data, parity in await self._roster.rooms())
        return self._shape.k * int(min(each, default=0))

    def reserve_row(self) -> AbstractContextManager[int]:
        return self._allocator.reserve()

    async def store(
        self, label: Label, content: Buffer, *, aside: bool = False, row: int | None = None
    ) -> Stored:
        """Write a piece into a row, and then fold it at the neighbors.

        In that order, no neighbor ever holds a cross parity of a piece that a crash erased. A row
        that proves to be damaged is passed over for the next, and so is one on a disk that proves
        to be full, while other bands have room.
        """
        assert 0 < len(content) <= self.piece_bytes
        digest = await self._runtime.compute(len(content), partial(coding.digest, content))
        first = self._index.piece_count() if aside else 0
        while True:
            row = self._allocator.choose(row, first)
            piece = Piece(
                id=self._runtime.random_bytes(16),
                cluster=self._shape.id,
                row=row,
                rows=self._shape.parameters.data_rows,
                size=len(content),
                width=-(-len(content) // self._shape.k),
                digest=digest,
                label=label,
            )
            with self._reconciler.claim(row):
                try:
                    async with self._rows.open(row) as state:
                        await self._editor.add(state, piece, content)
                except DamagedRowError:
                    self._allocator.avoid(row)
                    continue
                except FullRowError:
                    if not self._allocator.is_cramped(row):
                        raise
                    continue
                return Stored(piece, await self._reconciler.deliver(piece, content))
