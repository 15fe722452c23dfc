"""Reads any range of any piece: straight from its data shards if it can, and else by decoding."""

import logging
from collections import Counter
from functools import partial

import trio

from p2pstore.cluster.api import HiddenError
from p2pstore.cluster.decoding.combiner import MAX_STEP_BYTES, Combiner
from p2pstore.cluster.decoding.reports import Reports
from p2pstore.cluster.decoding.survey import DividedError, RowSurvey, Window
from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.store import Rows
from p2pstore.code.decoding.steps import Method, Plan
from p2pstore.disks.roster import Roster
from p2pstore.errors import ChangedError, CorruptError, UnreachableError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.manifest import Piece, overlaps
from p2pstore.runtime import buffers, tasks
from p2pstore.runtime.seam import Buffer, Runtime
from p2pstore.wire.messages.cluster import Combine, RowReport, Survey, Version

log = logging.getLogger(__name__)

_ATTEMPTS = 24
_DECODING_AT_ONCE = 4


def windows(piece: Piece, offset: int, length: int) -> list[Window]:
    """Return one or two windows whose blocks, laid end to end, cover a range of a piece.

    A range that is shorter than a block, or lies within one, is covered exactly. Any other takes
    whole blocks, and the whole piece takes them all, so that its digest can be checked.
    """
    first, start = divmod(offset, piece.width)
    last, end = divmod(offset + length - 1, piece.width)
    if first == last:
        return [Window(range(first, first + 1), start, length)]
    if length < piece.width:
        head = Window(range(first, last), start, piece.width - start)
        return [head, Window(range(last, last + 1), 0, end + 1)]
    stop = len(piece.rows) if length == piece.size else last + 1
    return [Window(range(first, stop), 0, piece.width)]


class Reader:
    """Implements `api.PieceReader`. A piece whose cluster has split is read as its halves."""

    def __init__(
        self,
        runtime: Runtime,
        mesh: Mesh,
        roster: Roster,
        rows: Rows,
        reports: Reports,
        combiner: Combiner,
    ) -> None:
        self._runtime = runtime
        self._mesh = mesh
        self._lineage = mesh.directory.lineage
        self._roster = roster
        self._rows = rows
        self._reports = reports
        self._combiner = combiner
        self.decoded: Counter[Method] = Counter()
        """How many windows have been decoded in each way since the start."""
        self._decoding = trio.Semaphore(_DECODING_AT_ONCE)

    async def read(self, piece: Piece, offset: int, length: int) -> Buffer:
        """Return a range of a piece as one buffer, or raise as `read_parts` does."""
        return buffers.join(await self.read_parts(piece, offset, length))

    async def read_parts(self, piece: Piece, offset: int, length: int) -> list[Buffer]:
        assert offset >= 0
        assert 0 < length <= piece.size - offset
        try:
            spans = overlaps(self._lineage.pieces_now(piece), range(offset, offset + length))
            halves = await tasks.gather(lambda span: self._read(*span), spans)
        except DividedError:
            return await self.read_parts(piece, offset, length)
        parts = [part for half in halves for part in half]
        rejoined = len(halves) > 1 and length == piece.size and not piece.origin
        if rejoined and coding.digest(*parts) != piece.digest:
            raise CorruptError(f"the halves of row {piece.row} fail their hash")
        return parts

    async def explain(self, piece: Piece, offset: int, length: int) -> list[Plan]:
        try:
            return [
                (await self._plan(part, window))[0]
                for part, *span in overlaps(
                    self._lineage.pieces_now(piece), range(offset, offset + length)
                )
                for window in windows(part, *span)
            ]
        except DividedError:
            return await self.explain(piece, offset, length)

    async def _read(self, piece: Piece, offset: int, length: int) -> list[Buffer]:
        parts = []
        for window in windows(piece, offset, length):
            data = await self._read_directly(piece, window) or await self._decode(piece, window)
            start = max(0, offset - window.blocks.start * piece.width - window.offset)
            parts += buffers.select(data, range(start, start + length))
        return parts

    async def _read_directly(self, piece: Piece, window: Window) -> list[Buffer] | None:
        """Return a window from this cluster's data shards, or None if it has to be decoded."""
        present = self._roster.band(piece.row).present
        if piece.cluster != self._mesh.directory.me or not present.issuperset(window.blocks):
            return None
        found = await self._rows.read(
            piece.row, window.blocks, Version(0, piece.id), window.offset, window.length
        )
        if len(found) < len(window.blocks):
            return None
        blocks = list(found.values())
        check = partial(_matches, piece, window, blocks)
        return blocks if await self._runtime.compute(buffers.size(blocks), check) else None

    async def _decode(self, piece: Piece, window: Window) -> list[Buffer]:
        """Return a window by making a plan and running it, as often as that takes.

        In a *flat* plan this peer calls every helper itself. Once a plan is flat, so are the rest.

        | The attempt | Then |
        |---|---|
        | Finds no plan | The error of `RowSurvey.failure` |
        | Finds that the row has changed | Another plan |
        | Cannot reach a peer | A flat plan |
        | Gives bytes that fail the digest | A flat plan, or a CorruptError if this one was |
        | Was the last that is allowed | A HiddenError, since nothing shows the piece to be lost |
        """
        flat = False
        for attempt in range(_ATTEMPTS):
            async with self._decoding:
                plan, survey = await self._plan(piece, window, flat=flat)
                try:
                    data = await self._run(piece, window, plan, survey)
                    check = partial(_matches, piece, window, data)
                    if await self._runtime.compute(buffers.size(data), check):
                        self.decoded[plan.method] += 1
                        return data
                    if flat:
                        raise CorruptError(f"row {piece.row} decodes to bytes that fail their hash")
                    flat, cause = True, "the result fails its hash"
                except ChangedError as error:
                    cause = str(error)
                except UnreachableError as error:
                    # The helpers may be cut off from each other, though not from this peer.
                    flat, cause = True, str(error)
            log.debug("planning row %d again: %s", piece.row, cause)
            await trio.sleep(0.01 * attempt)
        failure = HiddenError(f"row {piece.row} failed {_ATTEMPTS} attempts to decode: {cause}")
        failure.causes = cause
        raise failure

    async def _plan(
        self, piece: Piece, window: Window, *, flat: bool = False
    ) -> tuple[Plan, RowSurvey]:
        """Return a plan for a window and the survey behind it, or raise why there is none."""
        # A survey is no snapshot, so its "no" counts only when the next survey sees the same.
        previous = None
        for _ in range(_ATTEMPTS):
            survey = RowSurvey(self._runtime, self._mesh, self.survey, piece)
            if plan := await survey.plan(window, flat=flat):
                return plan, survey
            if survey.reports == previous:
                break
            previous = survey.reports
        raise survey.failure()

    async def survey(self, cluster: str, row: int) -> RowReport:
        """Return the report of any cluster, this one included, on one of its rows."""
        if cluster == self._mesh.directory.me:
            return await self._reports.survey(Survey(row))
        return await self._mesh.links.call(cluster, Survey(row))

    async def _run(
        self, piece: Piece, window: Window, plan: Plan, survey: RowSurvey
    ) -> list[Buffer]:
        """Run a plan and return the window's blocks, in slices if a step would be too large."""
        count = len(window.blocks)
        widest = max(max(step.inputs, step.width) for step in plan.root.walk())
        stride = MAX_STEP_BYTES // widest
        result = None
        for start in range(0, window.length, stride):
            length = min(stride, window.length - start)
            request = Combine(piece.row, window.offset + start, length, plan.root, survey.versions)
            blocks = await self._combiner.run(request)
            if len(blocks[0]) == window.length:
                return blocks
            result = result or bytearray(count * window.length)
            targets = coding.cut(result, count, window.length)
            for target, block in zip(targets, blocks, strict=True):
                target[start : start + len(block)] = block
        assert result is not None
        return [result]


def _matches(piece: Piece, window: Window, data: list[Buffer]) -> bool:
    """Return whether `data` matches the piece's digest, or cannot be compared with it.

    The digest covers only a whole piece as it was written. A part of one, or a half after a split,
    relies on the checksums of the shards that it was read from.
    """
    whole = len(window.blocks) == len(piece.rows) and window.length == piece.width
    return (
        not whole
        or bool(piece.origin)
        or coding.digest(*buffers.select(data, range(piece.size))) == piece.digest
    )
