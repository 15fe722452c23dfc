"""Lists the changes of membership that are under way, and the phase of each."""

from p2pstore.membership.evict import Evictor
from p2pstore.membership.leave import Leaver
from p2pstore.membership.recode import Recoding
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
        recoding: Recoding,
    ) -> None:
        self._directory = directory
        self._restore = restore
        self._leaver = leaver
        self._evictor = evictor
        self._splitting = splitting
        self._recoding = recoding

    def status(self) -> tuple[OperationStatus, ...]:
        """Return this peer's own changes, and every eviction that it knows of."""
        me, name = self._directory.me, self._directory.name
        found = [
            ("restore", me, self._restore.phase),
            ("leave", me, self._leaver.phase),
            ("split", me, self._splitting.phase),
            ("recode", me, self._recoding.phase),
            *(("evict", peer, phase) for peer, phase in self._evictor.phases().items()),
        ]
        return tuple(
            OperationStatus(kind, name(peer), phase.value) for kind, peer, phase in found if phase
        )
