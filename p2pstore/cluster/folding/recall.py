"""Asks the neighbors to send again the folds that this cluster has lost."""

from contextlib import suppress

from p2pstore.errors import UnreachableError
from p2pstore.mesh.mesh import Mesh
from p2pstore.runtime import tasks
from p2pstore.runtime.signals import Signal
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire.messages.cluster import Recheck
from p2pstore.wire.messages.mesh import Agreement


class Recall:
    """Runs the worker that sends `Recheck` to every active neighbor, which then audits at once.

    Without it, a neighbor would notice the loss only at its next periodic pass.
    """

    def __init__(self, mesh: Mesh, workers: Workers) -> None:
        self.answered: Signal[[]] = Signal()
        """The neighbors have been asked, and each that answered has sent what it could."""
        self.worker = workers.add(Worker("recalling folds", Duty.PROTECT, self._ask_all))
        self._mesh = mesh
        self._wanted = self._asking = False

    @property
    def is_pending(self) -> bool:
        """Whether a request has yet to be answered. `answered` is emitted when that ends."""
        return self._wanted or self._asking

    def request(self) -> None:
        """Have every neighbor asked, in the background."""
        self._wanted = True
        self.worker.wake()

    async def _ask_all(self) -> None:
        if self._wanted:
            self._wanted, self._asking = False, True
            try:
                await tasks.gather(self._ask, self._mesh.agreements.active)
            finally:
                self._asking = False
                self.answered.emit()

    async def _ask(self, agreement: Agreement) -> None:
        with suppress(UnreachableError):  # It audits by itself when it is back.
            await self._mesh.links.call(agreement.peer, Recheck())
