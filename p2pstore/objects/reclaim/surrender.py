"""Gives up what cannot be decoded. Only an operator starts this: no length of silence does.

A lost object is deleted, or put back to an earlier version, by an ordinary write. Its segment is
then garbage, and is refolded out of the neighbors' parity like any that cannot be subtracted.
"""

import logging

from p2pstore.cluster.api import Vouching
from p2pstore.errors import ChangedError
from p2pstore.mesh.departures import Departures
from p2pstore.model.manifest import DELETING, URGENT
from p2pstore.model.spans import merge_spans
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.format.records import Delete, Put
from p2pstore.objects.read.indexer import Indexer
from p2pstore.objects.read.losses import Loss
from p2pstore.objects.reclaim.collector import Collector
from p2pstore.objects.reclaim.compactor import Compactor
from p2pstore.objects.reclaim.reclaimer import Reclaimer
from p2pstore.objects.write.packer import Entry, Packer
from p2pstore.runtime import tasks

log = logging.getLogger(__name__)

_PAGE_SPANS = 256
_AT_ONCE = 256


class Surrender:
    """Carries out `give-up` for one namespace, so that it is whole again without what was lost."""

    def __init__(
        self,
        owner: str,
        departures: Departures,
        vouching: Vouching,
        catalog: Catalog,
        indexer: Indexer,
        packer: Packer,
        reclaimer: Reclaimer,
        collector: Collector,
        compactor: Compactor,
    ) -> None:
        self._owner = owner
        self._departures = departures
        self._vouching = vouching
        self._catalog = catalog
        self._indexer = indexer
        self._packer = packer
        self._reclaimer = reclaimer
        self._collector = collector
        self._compactor = compactor

    async def give_up(self, loss: Loss) -> None:
        """Write off everything in `loss`, which must have no doubts.

        | What is lost | What is done |
        |---|---|
        | What replaced the withheld segments | They are spared, and so written anew |
        | An object with a substitute | The substitute is put in its place |
        | Any other object | It is deleted |
        | A table, or a gap | Its segments are declared dead |
        | Segments that nobody can list | What is known is taken for all there is |
        | Part of a segment that is still needed | The rest is copied out |

        If this is cut short, a new assessment finds the rest.
        """
        assert not loss.doubts
        self._indexer.reprieves.keep_withheld()
        sequences = sorted({*loss.objects, *loss.substitutes})
        await tasks.gather(lambda sequence: self._replace(sequence, loss), sequences, _AT_ONCE)
        for description in loss.descriptions:
            log.warning("gave up %r", description)
        await self._collector.bury(loss.tables)
        for start in range(0, len(loss.gaps), _PAGE_SPANS):
            dead = merge_spans(loss.gaps[start:][:_PAGE_SPANS])
            await self._packer.write(Entry(dead=dead, urgency=URGENT))
        if loss.blind:
            bases = self._departures.bases(self._owner)
            self._indexer.forfeited.update(filter(self._departures.is_final, bases))
            await self._vouching.accept_losses()
        self._reclaimer.look_again()
        await self._reclaimer.worker.complete_pass()
        if rest := list(filter(self._catalog.is_needed, sorted(loss.segments))):
            async with self._compactor.lock:
                await self._compactor.mover(rest).run()
            await self._reclaimer.worker.complete_pass()

    async def _replace(self, sequence: int, loss: Loss) -> None:
        """Put a lost object's substitute, or delete it, unless a client has written it since.

        Raises a ChangedError if the substitute's data has died meanwhile.
        """
        lost = self._catalog.current_record(sequence)
        if not isinstance(lost, Put) or self._packer.writing(lost.bucket, lost.key):
            return
        substitute, is_dead = loss.substitutes.get(sequence), self._catalog.segments.dead_span
        if substitute and any(is_dead(extent[0]) for extent in substitute.extents):
            raise ChangedError(f"{lost.bucket}/{lost.key} has changed meanwhile: try again")
        record = substitute or Delete(0, lost.bucket, lost.key)
        await self._packer.write(Entry(records=[record], urgency=DELETING, conditional=True))
        if address := loss.objects.get(sequence):
            log.warning("gave up %r%s", address, ", for an older version" if substitute else "")
