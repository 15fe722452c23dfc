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
    """Each start has its own range, so a number is not reused even if its segment is hidden.

    It begins at an offset that follows from `life`, in case a copy of the home has the same epoch.
    """

    def __init__(self, epoch: int, life: int) -> None:
        self._first = self._next = epoch << _EPOCH_BITS | life % (1 << _OFFSET_BITS)
        self.unsure: list[Span] = [(0, self._first)]
        """The numbers of earlier starts that may have been left unused. Empty once known."""
        self._writing: set[int] = set()
        self._void: list[Span] = []
        self._ended = trio.Event()

    def resume(self, newest: Note, stop: int) -> None:
        """Go on from the newest note that can be found, with no number below `stop`."""
        if self._next == self._first and self.unsure:
            self._first = max(self._first, stop)
            self.unsure = merge_spans([*newest.unsure, (newest.settled, self._first)])
        self._next = max(self._next, stop)

    def confirm(self, void: Iterable[Span]) -> None:
        """Of the unsure numbers, these are to be declared dead, and the rest are segments."""
        self._give_up(void)
        self.unsure = []

    @property
    def first(self) -> int:
        """The lowest number of this start."""
        return self._first

    def is_unsettled(self, number: int) -> bool:
        return number in self._writing or any(first <= number < stop for first, stop in self._void)

    @property
    def undeclared(self) -> tuple[Span, ...]:
        """The numbers that were given up, and that no note has declared dead yet."""
        return tuple(self._void)

    @property
    def lowest_writing(self) -> int:
        return min(self._writing, default=self._next)

    def begin(self) -> tuple[int, Note]:
        """A number, and the start of its note.

        The note declares dead every number that was given up. So a put that failed, and may yet
        turn up, dies no later than the data that it names.
        """
        number = self._next
        assert number > max(self._writing, default=0), "numbers rise, and none is 0"
        self._next += 1
        self._writing.add(number)
        return number, Note(min(self._writing), dead=tuple(self._void), unsure=tuple(self.unsure))

    def end(self, number: int, stored: Note | None) -> None:
        """`stored` is what `begin` gave for a segment that was stored, and None if it failed."""
        self._writing.remove(number)
        if stored is None:
            self._give_up([(number, number + 1)])
        else:
            self._void = [span for span in self._void if span not in stored.dead]
        self._ended.set()
        self._ended = trio.Event()

    async def wait_until_past(self, number: int) -> None:
        while self.lowest_writing <= number:
            await self._ended.wait()

    def _give_up(self, spans: Iterable[Span]) -> None:
        self._void = merge_spans([*self._void, *spans])


class Tenure:
    """This peer's time as keeper of one namespace, as those who index its segments need to know."""

    def __init__(self) -> None:
        self.first_own: float = math.inf
        """The first number that this peer has given out as keeper. None above it is hidden."""
        self._numbering: Numbering | None = None

    def begin(self, numbering: Numbering) -> None:
        assert self._numbering is None
        self._numbering = numbering

    def end(self) -> None:
        self._numbering, self.first_own = None, math.inf

    def is_unsettled(self, number: int) -> bool:
        """Whether this peer is writing that segment, or has given its number up."""
        return self._numbering is not None and self._numbering.is_unsettled(number)
