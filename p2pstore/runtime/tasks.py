"""Small tools for structured concurrency."""

from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

import trio

T = TypeVar("T")
R = TypeVar("R")
K = TypeVar("K", bound=Hashable)


@contextmanager
def first_error() -> Iterator[None]:
    """Raise the first failure in an exception group in place of the group."""
    try:
        yield
    except BaseExceptionGroup as group:
        _, failures = group.split(trio.Cancelled)
        if failures is None:
            raise
        error: BaseException = failures
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        raise error from error.__cause__


@asynccontextmanager
async def nursery() -> AsyncIterator[trio.Nursery]:
    """A nursery whose failure is a plain exception, so that callers can catch it by type."""
    with first_error():
        async with trio.open_nursery() as opened:
            yield opened


@asynccontextmanager
async def background() -> AsyncIterator[trio.Nursery]:
    """A nursery whose tasks are cancelled when the block ends."""
    async with nursery() as opened:
        yield opened
        opened.cancel_scope.cancel()


async def gather(
    work: Callable[[T], Awaitable[R]], items: Iterable[T], limit: int = 256
) -> list[R]:
    """`work(item)` for every item, at most `limit` at once. A failure cancels the rest."""
    listed = list(items)
    if len(listed) == 1:
        return [await work(listed[0])]
    results: dict[int, R] = {}
    pending = enumerate(listed)

    async def worker() -> None:
        for index, item in pending:
            results[index] = await work(item)

    async with nursery() as opened:
        for _ in range(min(limit, len(listed))):
            opened.start_soon(worker)
    return [results[index] for index in range(len(listed))]


async def acquire(semaphore: trio.Semaphore) -> None:
    """With no checkpoint unless it has to wait, so that a burst of work stays together."""
    try:
        semaphore.acquire_nowait()
    except trio.WouldBlock:
        await semaphore.acquire()


class Locks(Generic[K]):
    """A lock for each key, kept only while some task holds it or waits for it."""

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[K, trio.Lock] = WeakValueDictionary()

    def __getitem__(self, key: K) -> trio.Lock:
        lock = self._locks.get(key)
        if lock is None:
            lock = self._locks[key] = trio.Lock()
        return lock


class Bell:
    """Wakes one background loop. A ring while the loop is busy wakes it again afterwards."""

    def __init__(self) -> None:
        self._event = trio.Event()

    def ring(self) -> None:
        self._event.set()

    async def wait(self, seconds: float) -> None:
        with trio.move_on_after(seconds):
            await self._event.wait()
        self._event = trio.Event()


class Budget:
    """Admits work until `size` bytes are in use. One job is always admitted, whatever its size."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._used = 0
        self._turn = trio.StrictFIFOLock()
        self._freed = trio.Event()

    async def take(self, size: int) -> None:
        if not size or (self._used + size <= self._size and not self._turn.locked()):
            self._used += size
            return
        async with self._turn:
            while self._used and self._used + size > self._size:
                self._freed = trio.Event()
                await self._freed.wait()
            self._used += size

    def give_back(self, size: int) -> None:
        self._used -= size
        self._freed.set()

    @asynccontextmanager
    async def hold(self, size: int) -> AsyncIterator[None]:
        await self.take(size)
        try:
            yield
        finally:
            self.give_back(size)


class Gate:
    """Lets work pass, until it is closed: new work then waits, and what is inside runs out."""

    def __init__(self) -> None:
        self._inside: dict[trio.CancelScope, None] = {}
        self._closers = 0
        self._changed = trio.Event()

    @asynccontextmanager
    async def passing(self) -> AsyncIterator[None]:
        """The block is cancelled if it outstays a closing."""
        while self._closers:
            await self._changed.wait()
        with trio.CancelScope() as scope:
            self._inside[scope] = None
            try:
                yield
            finally:
                del self._inside[scope]
                if self._closers:
                    self._notify()

    @asynccontextmanager
    async def closed(self, patience_seconds: float) -> AsyncIterator[None]:
        self._closers += 1
        try:
            for scope in self._inside:
                scope.deadline = min(scope.deadline, trio.current_time() + patience_seconds)
            while self._inside:
                await self._changed.wait()
            yield
        finally:
            self._closers -= 1
            self._notify()

    def _notify(self) -> None:
        self._changed.set()
        self._changed = trio.Event()
