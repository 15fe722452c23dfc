"""Cuts a segment of a spread bucket into one piece for each cluster that has the same row free.

A row's parity is as long as its widest piece. Pieces of equal width, side by side, therefore cost
n/k whatever the sizes of the objects. The first piece stays in the keeper's cluster and is stored
last, with a note that names the others. So the keeper's manifests still list every segment.
"""

from collections.abc import Sequence

import trio

from p2pstore.cluster.api import Cluster
from p2pstore.code.layout.cooperation import MAX_SPREAD_HOSTS
from p2pstore.errors import P2PStoreError, UnwritableError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model import codec
from p2pstore.model.manifest import Label
from p2pstore.objects.format.records import Note
from p2pstore.runtime import tasks
from p2pstore.wire.messages.cluster import Stored, StorePiece
from p2pstore.wire.transport.links import Lane

# Below this width, the files and headers of more pieces cost more than the parity that they save.
_MIN_WIDTH_BYTES = 1024
_AVOID_SECONDS = 30.0


class HostError(UnwritableError):
    """A neighbor did not take its piece. The segment can be written again without it."""


def shares(size: int, head: int, ks: Sequence[int]) -> list[int]:
    """Return the sizes in which to cut `size` bytes, for equally wide pieces with these k.

    The first piece takes the remainder, and at least `head` bytes. Clusters are dropped from the
    end while the blocks would be too narrow, so there may be fewer sizes than `ks`.
    """
    ks = list(ks)
    while len(ks) > 1 and size < _MIN_WIDTH_BYTES * sum(ks):
        ks.pop()
    width = size // sum(ks)
    if len(ks) > 1 and size - width * sum(ks[1:]) < head:
        width = (size - head) // sum(ks[1:])
    abroad = [width * k for k in ks[1:] if width]
    return [size - sum(abroad), *abroad]


class Spreader:
    """Stores segments across this cluster and its neighbors. It serves every kept namespace."""

    def __init__(self, mesh: Mesh, cluster: Cluster) -> None:
        self._mesh = mesh
        self._cluster = cluster
        self._avoided: dict[str, float] = {}

    async def store(self, label: Label, note: Note, sealed: memoryview) -> list[Stored]:
        """Cut and store a segment that fits one piece here, and return its pieces in order.

        Raises a HostError if a neighbor does not take its piece, and avoids that neighbor for a
        while. The pieces that others took stay until the segment's number is declared dead.
        """
        assert len(sealed) <= self._cluster.writer.piece_bytes
        with self._cluster.writer.reserve_row() as row:
            hosts = self._hosts(row)
            sizes = shares(
                len(sealed), note.table_end, [self._cluster.parameters.k, *hosts.values()]
            )
            assert sizes[0] >= note.table_end, "the table stays in the keeper's cluster"
            label = codec.replace(label, parts=len(sizes))

            async def send(part: int) -> Stored | P2PStoreError:
                host, content = [*hosts][part - 1], sealed[sum(sizes[:part]) :][: sizes[part]]
                request = StorePiece(codec.replace(label, part=part), row)
                try:
                    return (await self._mesh.links.forward(host, request, content, Lane.PIECES))[0]
                except P2PStoreError as error:
                    self._avoided[host] = trio.current_time() + _AVOID_SECONDS
                    return error

            abroad = []
            for outcome in await tasks.gather(send, range(1, len(sizes))):
                if isinstance(outcome, P2PStoreError):
                    raise HostError(str(outcome))
                abroad.append(outcome)
            note = codec.replace(note, abroad=tuple(stored.piece for stored in abroad))
            label = codec.replace(label, note=codec.encode(note))
            return [await self._cluster.writer.store(label, sealed[: sizes[0]], row=row), *abroad]

    def _hosts(self, row: int) -> dict[str, int]:
        """Return the neighbors that are fit to take a piece in this row now, each with its k.

        One that has a piece in this row is already ahead, and is left out.
        """
        directory, taken = self._mesh.directory, self._cluster.inventory.clusters_in(row)
        now = trio.current_time()
        hosts: dict[str, int] = {}
        for peer in sorted(agreement.peer for agreement in self._mesh.agreements.neighbors):
            record = directory.record(peer)
            if (
                record
                and directory.state(peer) == "alive"
                and peer not in taken
                and peer not in directory.departures
                and not self._mesh.would_weaken(peer)
                and self._avoided.get(peer, 0.0) <= now
                and not self._cluster.folding.progress(peer).problem
                and len(hosts) < MAX_SPREAD_HOSTS
            ):
                hosts[peer] = record.terms.k
        return hosts
