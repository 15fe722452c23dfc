"""Lists the changes of membership that are under way, and the phase of each."""

from p2pstore.membership.evict import Evictor
from p2pstore.membership.leave import Leaver
from p2pstore.membership.restore.phases import Restore
from p2pstore.membership.split.phases import Splitting
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.wire.messages.control import OperationStatus


class Operations:
    """Gathers, for `status`, the phases that the parts in `membership` each work out."""

    def __init__(
        self,
        directory: Directory,
        restore: Restore,
        leaver: Leaver,
        evictor: Evictor,
        splitting: Splitting,
    ) -> None:
        self._directory = directory
        self._restore = restore
        self._leaver = leaver
        self._evictor = evictor
        self._splitting = splitting

    def status(self) -> tuple[OperationStatus, ...]:
        """Return this peer's own restore, leave or split, and every eviction that it knows of."""
        me, name = self._directory.me, self._directory.name
        found = [
            ("restore", me, self._restore.phase),
            ("leave", me, self._leaver.phase),
            ("split", me, self._splitting.phase),
            *(("evict", peer, phase) for peer, phase in self._evictor.phases().items()),
        ]
        return tuple(
            OperationStatus(kind, name(peer), phase.value) for kind, peer, phase in found if phase
        )
