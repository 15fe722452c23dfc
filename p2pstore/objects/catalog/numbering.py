"""Gives out segment numbers, and accounts for every one of them.

A reader of a dead owner's catalog can then tell that a segment is missing: each settled number is
either a segment or is listed as dead.
"""

import math
from collections.abc import Iterable

import trio

from p2pstore.model.spans import Span, merge_spans
from p2pstore.objects.format.records import Note

_EPOCH_BITS = 26
_OFFSET_BITS = 23


class Numbering:
    """Gives out one start's segment numbers, in rising order, and tracks what becomes of each.

    | A number is | From | Until |
    |---|---|---|
    | Unsure | The start, if an earlier start may have used it | `confirm` |
    | Being written | `begin` | `end` |
    | Given up | A failed `end`, or `confirm` | A stored note declares it dead |

    Each start has its own range, so a number is not reused even if its segment is hidden. The range
    begins at an offset that follows from `life`, in case a copy of the home has the same epoch.
    """

    def __init__(self, epoch: int, life: int) -> None:
        self._first = self._next = epoch << _EPOCH_BITS | life % (1 << _OFFSET_BITS)
        self.unsure: list[Span] = [(0, self._first)]
        """The numbers of earlier starts that may have been left unused. Empty once known."""
        self._writing: set[int] = set()
        self._void: list[Span] = []
        self._ended = trio.Event()

    def resume(self, newest: Note, stop: int) -> None:
        """Give out no number below `stop`, and learn from the `newest` note which are unsure.

        The unsure numbers change only while this start has neither given out a number nor
        confirmed.
        """
        if self._next == self._first and self.unsure:
            self._first = max(self._first, stop)
            self.unsure = merge_spans([*newest.unsure, (newest.settled, self._first)])
        self._next = max(self._next, stop)

    def confirm(self, void: Iterable[Span]) -> None:
        """End the doubt about earlier starts: `void` is given up, and the rest are segments."""
        self._give_up(void)
        self.unsure = []

    @property
    def first(self) -> int:
        """The lowest number of this start."""
        return self._first

    def is_in_flight(self, number: int) -> bool:
        """Whether this number is being written, or was given up and is not yet declared dead."""
        return number in self._writing or any(first <= number < stop for first, stop in self._void)

    @property
    def undeclared(self) -> tuple[Span, ...]:
        """The numbers that were given up, and that no note has declared dead yet."""
        return tuple(self._void)

    @property
    def lowest_writing(self) -> int:
        """The lowest number being written, or else the next. Every write below it has ended."""
        return min(self._writing, default=self._next)

    def begin(self) -> tuple[int, Note]:
        """Return the next number and the start of its note. The caller must `end` it.

        The note declares dead every number that was given up. So a put that failed, and may yet
        turn up, dies no later than the data that it names.
        """
        number = self._next
        assert number > max(self._writing, default=0), "numbers rise, and none is 0"
        self._next += 1
        self._writing.add(number)
        return number, Note(min(self._writing), dead=tuple(self._void), unsure=tuple(self.unsure))

    def end(self, number: int, stored: Note | None) -> None:
        """Record that a write has ended, and give its number up if it failed.

        `stored` is the note that `begin` returned if the segment was stored, and None if it was
        not.
        """
        self._writing.remove(number)
        if stored is None:
            self._give_up([(number, number + 1)])
        else:
            self._void = [span for span in self._void if span not in stored.dead]
        self._ended.set()
        self._ended = trio.Event()

    async def wait_until_past(self, number: int) -> None:
        """Return once every write up to and including `number` has ended."""
        while self.lowest_writing <= number:
            await self._ended.wait()

    def _give_up(self, spans: Iterable[Span]) -> None:
        self._void = merge_spans([*self._void, *spans])


class Tenure:
    """Tells the readers of a namespace which numbers this peer is using as its keeper, if it is.

    The indexer outlasts any one `Numbering`, and must not mistake a write that is under way, or
    that has failed, for a segment or a gap.
    """

    def __init__(self) -> None:
        self.first_own: float = math.inf
        """The first number that this peer has given out as keeper. None above it is hidden."""
        self._numbering: Numbering | None = None

    def begin(self, numbering: Numbering) -> None:
        assert self._numbering is None
        self._numbering = numbering

    def end(self) -> None:
        self._numbering, self.first_own = None, math.inf

    def is_in_flight(self, number: int) -> bool:
        """Whether this peer is writing that segment, or has given its number up."""
        return self._numbering is not None and self._numbering.is_in_flight(number)
