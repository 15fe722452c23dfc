"""Says which pieces are known to be dead, whoever keeps their namespace."""

from collections.abc import Iterable

from p2pstore.cluster.api import Keepers
from p2pstore.model.manifest import Label
from p2pstore.model.spans import Span, merge_spans, span_at


class Burials:
    """Asks `keepers` about the namespaces that are kept here, and remembers what others have said.

    It remembers only since this start. That is safe, since a piece counts as live until it is known
    to be dead, and a host asks the keepers again at each start.
    """

    def __init__(self, keepers: Keepers) -> None:
        self._keepers = keepers
        self._told: dict[str, list[Span]] = {}

    def note(self, owner: str, spans: Iterable[Span]) -> None:
        """Remember a keeper's word that these segments of `owner` are dead."""
        self._told[owner] = merge_spans([*self._told.get(owner, ()), *spans])

    def was_told_of(self, label: Label) -> bool:
        """Return whether a keeper has sent word that the piece's segment is dead."""
        return span_at(self._told.get(label.owner, []), label.segment) is not None

    def is_dead(self, label: Label) -> bool:
        """Return whether the piece is known to be dead. Until its keeper says so, it is not."""
        if self._keepers.keeps(label.owner):
            return self._keepers.is_dead(label)
        return self.was_told_of(label)
