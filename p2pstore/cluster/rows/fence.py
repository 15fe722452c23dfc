"""Keeps a late fold or unfold from undoing one that was sent after it.

The manifest makes a repeated request harmless, but not a delayed one: a fold that arrives after
its own unfold would put back a piece that its owner has since dropped. So every request carries a
ticket that this cluster gave out earlier, and is turned away if the same neighbor has had a request
for the same row carried out since. A sender that still means it asks again with a new ticket.
"""

from collections import OrderedDict
from collections.abc import Callable

from p2pstore.wire.messages.cluster import Ticket

_REMEMBERED = 16384


class Fence:
    """Gives out tickets, and admits only the requests whose ticket is recent enough.

    It remembers the latest request for up to `remembered` pairs of a neighbor and a row. Any other
    pair is held to the last one forgotten, which may cost a sender a retry but is never unsafe.
    """

    def __init__(self, random_bytes: Callable[[int], bytes], remembered: int = _REMEMBERED) -> None:
        self._random_bytes = random_bytes
        self._remembered = remembered
        self._token = random_bytes(8)
        self._count = 0
        self._forgotten = 0
        self._latest: OrderedDict[tuple[str, int], int] = OrderedDict()

    @property
    def ticket(self) -> Ticket:
        """The ticket for a request that is sent from now on."""
        return Ticket(self._token, self._count)

    def renew(self) -> None:
        """Void every ticket, which also tells neighbors to check what this cluster holds."""
        self._token = self._random_bytes(8)

    def admit(self, neighbor: str, row: int, ticket: Ticket) -> bool:
        """Return whether a request may be carried out. If so, void older tickets for its row.

        Only that neighbor's tickets are affected.
        """
        key = (neighbor, row)
        if ticket.token != self._token or ticket.count < self._latest.get(key, self._forgotten):
            return False
        self._count += 1
        assert self._count > self._latest.get(key, self._forgotten), "the bar only rises"
        self._latest[key] = self._count
        self._latest.move_to_end(key)
        if len(self._latest) > self._remembered:
            _, self._forgotten = self._latest.popitem(last=False)
        return True
