"""Asks each cluster that a namespace depends on whether it still has its pieces, and safely."""

from contextlib import aclosing

import trio

from p2pstore.cluster.api import HiddenError, Inventory
from p2pstore.errors import P2PStoreError, UnsupportedError
from p2pstore.mesh.mesh import Mesh
from p2pstore.objects.catalog.segment_index import SegmentIndex
from p2pstore.objects.read.segment_reader import SegmentReader
from p2pstore.objects.write.hosts import Hosts
from p2pstore.runtime import tasks
from p2pstore.wire.messages.cluster import ListOwed, ListTroubled, Troubled


class Census:
    """Tracks which of a namespace's segments are lost or misplaced, in any cluster that has some.

    A review costs one call for each cluster. It also checks the list of all the pieces that the
    catalog places there, whenever the cluster's token shows that it may have lost one, as after a
    restart.
    """

    def __init__(
        self,
        owner: str,
        mesh: Mesh,
        inventory: Inventory,
        index: SegmentIndex,
        segments: SegmentReader,
        hosts: Hosts,
    ) -> None:
        self.unchecked: dict[str, str] = {}
        """The clusters that the last review could not vouch for, and why."""
        self.owing: set[str] = set()
        """The other clusters that had yet to have some piece folded, when they last answered."""
        self._owner = owner
        self._mesh = mesh
        self._directory = mesh.directory
        self._inventory = inventory
        self._index = index
        self._segments = segments
        self._hosts = hosts
        self._lost: dict[str, set[int]] = {}
        self._displaced: dict[str, set[int]] = {}
        self._counted: dict[str, bytes] = {}
        """The token under which each cluster was last found to have every piece."""
        self._samples: dict[str, int | None] = {}
        """For each half of a split, a segment that it has part of."""
        self._lock = trio.Lock()

    @property
    def lost(self) -> list[int]:
        """The live segments with a piece that nobody can decode, here or as of the last review."""
        return self._alive({*self.lost_here}.union(*self._lost.values()))

    @property
    def lost_here(self) -> list[int]:
        """The segments of which this cluster has lost a piece, even if the catalog lacks them."""
        return self._inventory.lost_segments().get(self._owner, [])

    def forget(self) -> None:
        """Have the next review check every piece again: the catalog may have gained segments."""
        self._counted.clear()
        self._samples.clear()

    async def hosts(self) -> list[str]:
        """Return the other clusters, still in the network, that hold any part of a live segment."""
        written, is_final = self._index.clusters(), self._directory.departures.is_final
        others = sorted(self._hosts.clusters() - {self._directory.me})
        return [c for c in others if not is_final(c) and (c in written or await self._has_part(c))]

    async def review(self) -> None:
        """Ask this cluster and every host. One that cannot tell is listed in `unchecked`."""
        async with self._lock:
            clusters = [self._directory.me, *await self.hosts()]
            outcomes = dict(zip(clusters, await tasks.gather(self._review, clusters), strict=True))
            self.owing.intersection_update(clusters[1:])
            self.unchecked = {cluster: why for cluster, why in outcomes.items() if why}

    def unfit_hosts(self) -> set[str]:
        """Return the hosts that should hold no spread piece: unlinked, or with too little help."""
        neighbors = {agreement.peer for agreement in self._mesh.agreements.neighbors}
        me, written = self._directory.me, self._index.clusters()
        halves = {*self._directory.lineage.family(me)}.difference(written)
        hosts = self._hosts.clusters() - halves - {me}
        return {host for host in hosts if host not in neighbors or self._mesh.would_weaken(host)}

    async def misplaced(self) -> list[int]:
        """Return the segments that should be written anew and are not lost.

        They are the spread ones with a piece at an unfit host, and those that the last review found
        displaced.
        """
        abroad = self._alive({*await self._hosts.segments_in(self.unfit_hosts())})
        spread = {number for number in abroad if self._index.note(number).spread}
        return self._alive(spread.union(*self._displaced.values()) - {*self.lost})

    def _alive(self, numbers: set[int]) -> list[int]:
        return sorted(number for number in numbers if self._index.stage(number) is not None)

    async def _has_part(self, half: str) -> bool:
        """Whether this half of a split holds part of any live segment.

        It remembers one such segment, and searches again only when that dies. A half gets parts
        only at its split, so one that has none never will.
        """
        sample = self._samples.get(half, 0)
        if sample is not None and self._index.stage(sample) is None:
            sample = None
            async with aclosing(self._hosts.pieces_in(half)) as pages:
                async for page in pages:
                    if page:
                        sample = page[0].label.segment
                        break
            self._samples[half] = sample
        return sample is not None

    async def _review(self, cluster: str) -> str:
        """Update what one cluster has lost or displaced. Return why it cannot tell, or "".

        | The cluster | The segment | Is |
        |---|---|---|
        | Reports the piece lost or displaced | Either | As reported |
        | Has looked, and has no trace of it | Decodes, or something is hidden | Displaced |
        | Has looked, and has no trace of it | Cannot be decoded | Lost |
        | Fails to answer | Either | As at the last review |
        """
        name = self._directory.name(cluster)
        try:
            troubled = await self._troubled(cluster)
            lost, displaced = {*troubled.lost}, {*troubled.displaced}
            (self.owing.add if troubled.owing else self.owing.discard)(cluster)
            counted = self._counted.get(cluster) == troubled.token
            if troubled.looked and not counted:
                missing = await self._missing(cluster)
                for number in self._alive(missing):
                    problem = await self._segments.problem([(number, 0, 0)])
                    is_lost = problem and not isinstance(problem, HiddenError)
                    (lost if is_lost else displaced).add(number)
                if not missing:
                    self._counted[cluster] = troubled.token
        except P2PStoreError as error:
            return str(error)
        self._lost[cluster], self._displaced[cluster] = lost, displaced
        return "" if counted or troubled.looked else f"{name} has yet to check what it holds"

    async def _troubled(self, cluster: str) -> Troubled:
        try:
            return await self._inventory.list_troubled(cluster, ListTroubled(self._owner))
        except UnsupportedError:  # The first release can say only what it owes.
            owed = await self._mesh.links.call(cluster, ListOwed(self._owner))
            self._counted[cluster] = b""
            return Troubled(b"", looked=True, owing=bool(owed.segments))

    async def _missing(self, cluster: str) -> set[int]:
        """Return the segments with a piece that should be in `cluster` and is unknown there."""
        found = set[int]()
        async with aclosing(self._hosts.pieces_in(cluster)) as pages:
            async for page in pages:
                segments = {piece.id: piece.label.segment for piece in page}
                request = ListTroubled(self._owner, tuple(segments))
                unknown = (await self._inventory.list_troubled(cluster, request)).unknown
                found.update(segments[piece_id] for piece_id in unknown if piece_id in segments)
        return found
