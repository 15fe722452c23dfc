"""Gives more columns to a neighbor that has raised its δ by a change of code.

The old columns stay the first, so a fold that was made under them is part of the wider one. This
side stores the new columns first, and the neighbor takes them up at the next audit or review.
"""

from p2pstore.code.layout import berths, columns
from p2pstore.mesh.agreements import terms
from p2pstore.mesh.agreements.book import Agreements
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model import codec
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire.messages.mesh import Agreement


class Widener:
    """Runs the worker that does so. A peer that has too few indicators left stays as it is."""

    def __init__(self, directory: Directory, agreements: Agreements, workers: Workers) -> None:
        self.worker = workers.add(Worker("widening links", Duty.PROTECT, self._widen_all))
        self._directory = directory
        self._agreements = agreements

    def reconsider(self) -> None:
        if any(map(self._lacking, self._agreements.neighbors)):
            self.worker.wake()

    def _lacking(self, agreement: Agreement) -> int:
        record = self._directory.record(agreement.peer)
        return record.terms.delta - len(agreement.gives) if record and record.terms.recodes else 0

    async def _widen_all(self) -> None:
        agreements = self._agreements
        if any(map(self._lacking, agreements.neighbors)):
            async with agreements.deciding():
                for old in agreements.neighbors:
                    if self._lacking(old) > 0 and (gives := self._widened(old)):
                        await agreements.put(codec.replace(old, gives=gives))

    def _widened(self, old: Agreement) -> bytes | None:
        name, code = self._directory.name, terms.parameters_of(self._agreements.terms)
        taken = (agreement.gives for agreement in self._agreements.all)
        width = len(old.gives) + self._lacking(old)
        pair = berths.of_agreement(old.gives, old.takes or b"")
        return columns.widened(
            name(self._directory.me), code, taken, name(old.peer), old.gives, width, pair
        )
