"""The questions that must be answered before parity is given up, or is declared complete."""

from p2pstore.cluster.folding.completion import Completion
from p2pstore.cluster.folding.readiness import Gauge
from p2pstore.cluster.folding.receiver import FoldReceiver
from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.mesh.agreements.seeker import Seeker


class Safeguards:
    """Implements the senders' `Permission`, and answers the mesh's `Reviewer`.

    In doubt, each answer is the one that keeps protection.
    """

    def __init__(
        self,
        seeker: Seeker,
        index: RowIndex,
        gauge: Gauge,
        senders: Senders,
        receiver: FoldReceiver,
        completion: Completion,
    ) -> None:
        self._seeker = seeker
        self._index = index
        self._gauge = gauge
        self._senders = senders
        self._receiver = receiver
        self._completion = completion

    def may_hold(self, peer: str) -> bool:
        """Return whether any piece of `peer` is folded here, is arriving, or could be unseen."""
        if self._index.row_limit(peer) or self._receiver.arriving[peer]:
            return True
        return not self._gauge.readiness().knows_everything

    def has_released(self, peer: str) -> bool:
        """Return whether `peer` has unfolded every piece of this cluster, or is sent none."""
        sender = self._senders.by_peer.get(peer)
        return not sender or sender.released

    def can_spare_help(self) -> bool:
        """Return whether a neighbor under a closing agreement may unfold the pieces now.

        It may once every row decodes alone, the search for other neighbors is over, and those have
        folded everything. One whose folds are failing is not waited for, since that may never end.
        Only an audit shows what a neighbor lacks, such as the further blocks of a wider agreement.
        """
        staying = (s for s in self._senders if not (s.agreement.closing or s.worker.problem))
        sending = any(sender.is_behind or not sender.audited for sender in staying)
        return self._seeker.worker.idle and not sending and self._gauge.margin() >= 0

    def can_confirm(self) -> bool:
        return self._completion.can_confirm()
