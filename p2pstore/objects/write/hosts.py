"""The keeper's dealings with other clusters that hold pieces of its namespace."""

from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from contextlib import aclosing
from typing import NamedTuple

import trio

from p2pstore.cluster.api import Cluster
from p2pstore.errors import NotYetError, P2PStoreError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.manifest import Piece
from p2pstore.model.spans import Span, merge_spans
from p2pstore.objects.catalog.segment_index import SegmentIndex
from p2pstore.runtime import tasks
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire.messages.cluster import Bury, ListOwed, OwedSegments

_PAGE_SPANS = 4096
_PAGE_SEGMENTS = 256


class Exposure(NamedTuple):
    """Two tests of whether a segment is too poorly protected to take another's place.

    `is_owed` says that some fold of it may be missing. `is_frail` says that it is unknown, or has a
    piece that this cluster cannot decode alone, or one in a cluster that is gone for good.
    """

    is_owed: Callable[[int], bool]
    is_frail: Callable[[int], bool]


class Hosts:
    """Knows which clusters hold a namespace's pieces, asks what they owe, and reports deaths.

    The catalog lists pieces as they were written, so this follows any splits since. Its worker
    sends word of dead segments. That word is kept in memory only, as a host also asks: see
    `reclaim.guests`.
    """

    def __init__(
        self, owner: str, mesh: Mesh, cluster: Cluster, index: SegmentIndex, workers: Workers
    ) -> None:
        name = f"telling others of deleted data of {mesh.directory.name(owner)}"
        self.worker = workers.add(Worker(name, Duty.RECLAIM, self._tell_all))
        self._owner = owner
        self._mesh = mesh
        self._directory = mesh.directory
        self._cluster = cluster
        self._index = index
        self._untold: dict[str, list[Span]] = {}

    def pieces_now(self, number: int) -> list[Piece]:
        """Return a segment's pieces as they are now, after any splits."""
        now = self._directory.lineage.pieces_now
        return [part for piece in self._index.pieces(number) for part in now(piece)]

    def clusters(self) -> set[str]:
        """Return the clusters that may hold any part of the namespace, this one included.

        A half of a split is listed even if it turns out to have none.
        """
        return self._with_halves(self._index.clusters())

    async def pieces_in(self, cluster: str) -> AsyncGenerator[list[Piece], None]:
        """Yield the pieces that the catalog places in `cluster`, in pages that may be empty.

        It reads every segment that was written to that cluster, or to one that it split from.
        """
        for written in self._index.clusters():
            first, concerned = 0, cluster in self._with_halves([written])
            while concerned and (page := self._index.written_to(written, first, _PAGE_SEGMENTS)):
                yield [part for n in page for part in self.pieces_now(n) if part.cluster == cluster]
                first = page[-1] + 1
                await trio.lowlevel.checkpoint()

    async def segments_in(self, clusters: set[str]) -> list[int]:
        """Return the segments that have any part in these clusters, at the cost of `pieces_in`."""
        found = set[int]()
        for cluster in sorted(clusters):
            async with aclosing(self.pieces_in(cluster)) as pages:
                async for page in pages:
                    found.update(piece.label.segment for piece in page)
        return sorted(found)

    def note_deaths(self, spans: Sequence[Span], *, unfinished: bool) -> None:
        """Queue word of these deaths for every other cluster that may hold part of them.

        Call it before the catalog buries them, and so forgets where they were. For a cluster that
        is gone, those linked to it are told. With `unfinished`, all of this peer's neighbors are
        too, since any may have part of a failed write.
        """
        directory = self._directory
        concerned = self._with_halves(set().union(*map(self._index.clusters_of, spans)))
        for cluster in list(concerned):
            if directory.departures.is_final(cluster):
                concerned.remove(cluster)
                concerned.update(directory.linked(cluster))
        if unfinished:
            concerned.update(directory.linked(directory.me))
        for cluster in sorted(concerned - {directory.me}):
            self._untold[cluster] = merge_spans([*self._untold.get(cluster, ()), *spans])
            self.worker.wake()

    def dead(self, first: int) -> tuple[tuple[Span, ...], bool]:
        """Return a page of the dead segments, and whether there may be more.

        Raises a NotYetError while this cluster owes any fold.
        """
        self._check_protected()
        spans = self._index.dead_spans(first, _PAGE_SPANS)
        return tuple(spans), len(spans) == _PAGE_SPANS

    async def exposure(self, settled: int) -> Exposure:
        """Ask every other host which folds it owes, and return the tests that follow from that.

        A host that does not answer counts as owing them all. Every host counts as owing the
        segments from `settled` on, which may have been written after it answered.
        """
        me, is_final = self._directory.me, self._directory.departures.is_final
        others = sorted(c for c in self.clusters() - {me} if not is_final(c))
        answers = dict(zip(others, await tasks.gather(self._ask_owed, others), strict=True))

        def lacks(cluster: str, number: int) -> bool:
            owed = answers.get(cluster)
            if owed is None or number >= settled:
                return True
            last = owed.segments[-1] if owed.segments else -1
            return number in owed.segments or (owed.more and number > last)

        def is_owed(number: int) -> bool:
            hosts = {part.cluster for part in self.pieces_now(number)} - {me}
            return self._cluster.folding.is_owed(self._owner, number) or any(
                lacks(host, number) for host in hosts if not is_final(host)
            )

        def is_frail(number: int) -> bool:
            parts, sound = self.pieces_now(number), self._cluster.inventory.holds_soundly
            return not parts or any(
                not sound(part) if part.cluster == me else is_final(part.cluster) for part in parts
            )

        return Exposure(is_owed, is_frail)

    def _with_halves(self, clusters: Iterable[str]) -> set[str]:
        """Return these clusters, and every one that has come of them by a split."""
        return {half for cluster in clusters for half in self._directory.lineage.family(cluster)}

    async def _ask_owed(self, cluster: str) -> OwedSegments | None:
        try:
            return await self._mesh.links.call(cluster, ListOwed(self._owner))
        except P2PStoreError:
            return None

    def _check_protected(self) -> None:
        """Raise a NotYetError while a fold is owed, as it may be of a note that declares a death.

        If the note were lost with this site, a piece that a host had dropped would look like a lost
        one.
        """
        if self._cluster.folding.is_behind:
            raise NotYetError(f"{self._directory.own.name} has folds to deliver first")

    async def _tell_all(self) -> None:
        """Send each cluster the deaths queued for it. A failure is retried if it is alive."""

        async def tell(cluster: str) -> P2PStoreError | None:
            spans = self._untold.pop(cluster)
            try:
                for start in range(0, len(spans), _PAGE_SPANS):
                    request = Bury(self._owner, tuple(spans[start : start + _PAGE_SPANS]))
                    await self._mesh.links.call(cluster, request)
            except P2PStoreError as error:
                if self._directory.alive(cluster):  # One that is dead asks when it is back.
                    self._untold[cluster] = merge_spans([*self._untold.get(cluster, ()), *spans])
                    return error
            return None

        if self._untold:
            self._check_protected()
            for problem in filter(None, await tasks.gather(tell, sorted(self._untold))):
                raise problem
