"""How fast background work may go: after a failure, and beside clients."""

from collections.abc import Awaitable
from typing import TypeVar

import trio

T = TypeVar("T")

# Background work rests for each request that came while it ran, up to so many times its length.
_REST_SECONDS = 0.2
_REST_FACTOR = 3.0


class Backoff:
    """Delays that double from `first` up to `longest` seconds, until they are reset."""

    def __init__(self, first: float, longest: float) -> None:
        self._first = self._next = first
        self._longest = longest

    def take(self) -> float:
        """Return the delay that follows this failure."""
        delay, self._next = self._next, min(2 * self._next, self._longest)
        return delay

    def reset(self) -> None:
        self._next = self._first


class Pace:
    """Slows background work in proportion to the requests that clients make meanwhile.

    So a busy peer serves its clients first, and a trickle of requests does not hold up a repair.
    """

    def __init__(self) -> None:
        self._requests = 0

    def note_client(self) -> None:
        self._requests += 1

    async def run(self, work: Awaitable[T]) -> T:
        """Await one step of background work, and then rest."""
        started, before = trio.current_time(), self._requests
        result = await work
        longest = _REST_FACTOR * min(trio.current_time() - started, 1.0)
        await trio.sleep(min(longest, _REST_SECONDS * (self._requests - before)))
        return result
