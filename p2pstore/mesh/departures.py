"""Who has left or been evicted, and so who keeps each namespace now."""

from collections.abc import Iterator

from p2pstore.model import codec
from p2pstore.wire.messages.mesh import Departure


class Departures:
    def __init__(self) -> None:
        self._known: dict[str, Departure] = {}

    def __iter__(self) -> Iterator[Departure]:
        return iter([self._known[peer] for peer in sorted(self._known)])

    def __contains__(self, peer: object) -> bool:
        return peer in self._known

    def get(self, peer: str) -> Departure | None:
        return self._known.get(peer)

    def is_final(self, peer: str) -> bool:
        return peer in self._known and self._known[peer].final

    def joined(self, news: Departure) -> Departure:
        """What follows from this and from what is known, in whichever order they were heard."""
        known = self._known.get(news.peer, news)
        later = max(
            known, news, key=lambda departure: (departure.final, departure.epoch, departure.heir)
        )
        return codec.replace(
            later,
            vacated=max(d.vacated for d in (known, news) if d.heir == later.heir),
            emptied=known.emptied or news.emptied,
            final=known.final or news.final,
        )

    def add(self, departure: Departure) -> None:
        known = self._known.get(departure.peer, departure)
        assert departure.final >= known.final, "a departure is never taken back"
        assert departure.emptied >= known.emptied, "a departure is never taken back"
        self._known[departure.peer] = departure

    def line(self, owner: str) -> list[str]:
        """The owner, its heir, that one's heir, and so on to the keeper."""
        line = [owner]
        while (departure := self._known.get(line[-1])) and departure.heir not in line:
            line.append(departure.heir)
        return line

    def along(self, owner: str) -> tuple[Departure, ...]:
        return tuple(self._known[peer] for peer in self.line(owner) if peer in self._known)

    def keeper(self, owner: str) -> str:
        return self.line(owner)[-1]

    def bases(self, owner: str) -> list[str]:
        """The clusters that may hold the first piece of any of `owner`'s segments."""
        *earlier, keeper = self.line(owner)
        vacated = self._known[owner].vacated if earlier else 0
        return [*(peer for peer in earlier[vacated:] if not self._known[peer].emptied), keeper]

    def is_vacated(self, peer: str) -> bool:
        """Whether no namespace is at base in a departed peer's cluster any more."""
        return peer in self._known and not any(peer in self.bases(owner) for owner in self._known)

    def kept_by(self, keeper: str) -> list[str]:
        if keeper in self._known:
            return []
        return [keeper, *(owner for owner in sorted(self._known) if self.keeper(owner) == keeper)]
