"""Which pieces are dead, whoever keeps their namespace."""

from collections.abc import Iterable

from p2pstore.cluster.api import Keepers
from p2pstore.model.manifest import Label
from p2pstore.model.spans import Span, merge_spans, span_at


class Burials:
    """Remembers what other keepers have declared dead since this start, and asks about the rest."""

    def __init__(self, keepers: Keepers) -> None:
        self._keepers = keepers
        self._told: dict[str, list[Span]] = {}

    def note(self, owner: str, spans: Iterable[Span]) -> None:
        self._told[owner] = merge_spans([*self._told.get(owner, ()), *spans])

    def was_told_of(self, label: Label) -> bool:
        """Whether a keeper has sent word that the piece's segment is dead."""
        return span_at(self._told.get(label.owner, []), label.segment) is not None

    def is_dead(self, label: Label) -> bool:
        """Whether the piece is known to be dead. If its keeper has not said so, it is not."""
        if self._keepers.keeps(label.owner):
            return self._keepers.is_dead(label)
        return self.was_told_of(label)
