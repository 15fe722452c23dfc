"""Tracks who has left or been evicted, and so who keeps each namespace now."""

from collections.abc import Iterator

from p2pstore.model import codec
from p2pstore.wire.messages.mesh import Departure


class Departures:
    """The latest known departure of each peer, in memory. The `Directory` fills and stores it.

    `peer in departures` is true from the moment that a departure begins, and `is_final` only once
    the peer takes no more part in the network.
    """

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
        """Return `news` combined with the known departure of its peer. Nothing is stored.

        | Field              | Is taken from                                                  |
        |--------------------|----------------------------------------------------------------|
        | `heir`, `epoch`    | The one with the higher (final, epoch, heir)                   |
        | `vacated`          | The highest that names that heir, since it counts along a line |
        | `emptied`, `final` | Either one that has it set                                     |

        The rule is symmetric, so two peers that swap what they know reach the same departure.
        """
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
        """Store a departure that `joined` has returned, in place of the known one."""
        known = self._known.get(departure.peer, departure)
        assert departure.final >= known.final, "a departure is never taken back"
        assert departure.emptied >= known.emptied, "a departure is never taken back"
        self._known[departure.peer] = departure

    def line(self, owner: str) -> list[str]:
        """Return the owner, its heir, that one's heir, and so on to the keeper, each only once."""
        line = [owner]
        while (departure := self._known.get(line[-1])) and departure.heir not in line:
            line.append(departure.heir)
        return line

    def along(self, owner: str) -> tuple[Departure, ...]:
        """Return the departures of the peers in `owner`'s line, in order."""
        return tuple(self._known[peer] for peer in self.line(owner) if peer in self._known)

    def keeper(self, owner: str) -> str:
        """Return the peer that writes `owner`'s namespace now: the last in its line."""
        return self.line(owner)[-1]

    def bases(self, owner: str) -> list[str]:
        """Return the clusters that may hold the first piece of any of `owner`'s segments.

        They are its line, less those that it has vacated or that are empty. The keeper comes last.
        """
        *earlier, keeper = self.line(owner)
        vacated = self._known[owner].vacated if earlier else 0
        return [*(peer for peer in earlier[vacated:] if not self._known[peer].emptied), keeper]

    def is_vacated(self, peer: str) -> bool:
        """Return whether `peer` has departed, and its cluster is no namespace's base any more.

        It follows the line of every departed peer.
        """
        return peer in self._known and not any(peer in self.bases(owner) for owner in self._known)

    def kept_by(self, keeper: str) -> list[str]:
        """Return the owners whose namespaces `keeper` keeps: itself first, or none if it departs.

        It follows the line of every departed peer.
        """
        if keeper in self._known:
            return []
        return [keeper, *(owner for owner in sorted(self._known) if self.keeper(owner) == keeper)]
