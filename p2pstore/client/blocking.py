"""The client for ordinary programs: the async client, run on a thread of its own."""

import functools
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import trio

from p2pstore.client.asynchronous import AsyncClient, PathLike, connect
from p2pstore.errors import InvalidError, P2PStoreError
from p2pstore.runtime import tasks
from p2pstore.wire.messages.objects import PAGE_KEYS, BucketInfo, ObjectInfo

P = ParamSpec("P")
T = TypeVar("T")

_CLOSED = "the client is closed"


def _blocking(
    method: Callable[Concatenate[AsyncClient, P], Awaitable[T]],
) -> Callable[Concatenate["Client", P], T]:
    @functools.wraps(method, assigned=("__name__", "__doc__"))
    def call(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._run(lambda: method(self._client, *args, **kwargs))

    return call


class Client:
    """Has AsyncClient's methods, blocking. Many threads may share one.

    Use it in a `with` block, or call `close`. Callbacks run on the client's own thread.
    """

    def __init__(
        self, home: PathLike | None = None, *, on_warning: Callable[[str], None] | None = None
    ) -> None:
        ready: Future[None] = Future()

        async def main() -> None:
            try:
                async with (
                    connect(home, on_warning=on_warning) as client,
                    tasks.nursery() as nursery,
                ):
                    self._client, self._nursery = client, nursery
                    self._token = trio.lowlevel.current_trio_token()
                    ready.set_result(None)
                    await trio.sleep_forever()
            except Exception as error:
                if ready.done():
                    raise
                ready.set_exception(error)

        self._thread = threading.Thread(target=trio.run, args=(main,), name="p2pstore", daemon=True)
        self._thread.start()
        ready.result()

    put = _blocking(AsyncClient.put)
    put_file = _blocking(AsyncClient.put_file)
    put_tree = _blocking(AsyncClient.put_tree)
    get = _blocking(AsyncClient.get)
    get_file = _blocking(AsyncClient.get_file)
    get_tree = _blocking(AsyncClient.get_tree)
    stat = _blocking(AsyncClient.stat)
    delete = _blocking(AsyncClient.delete)
    delete_prefix = _blocking(AsyncClient.delete_prefix)
    explain = _blocking(AsyncClient.explain)
    status = _blocking(AsyncClient.status)
    set_lending = _blocking(AsyncClient.set_lending)
    sync = _blocking(AsyncClient.sync)
    scrub = _blocking(AsyncClient.scrub)
    give_up = _blocking(AsyncClient.give_up)
    compact = _blocking(AsyncClient.compact)
    replace_member = _blocking(AsyncClient.replace_member)
    disks = _blocking(AsyncClient.disks)
    recode = _blocking(AsyncClient.recode)
    make_pool = _blocking(AsyncClient.make_pool)
    add_disk = _blocking(AsyncClient.add_disk)
    remove_disk = _blocking(AsyncClient.remove_disk)
    create_bucket = _blocking(AsyncClient.create_bucket)
    set_bucket = _blocking(AsyncClient.set_bucket)
    delete_bucket = _blocking(AsyncClient.delete_bucket)
    link = _blocking(AsyncClient.link)
    unlink = _blocking(AsyncClient.unlink)
    leave = _blocking(AsyncClient.leave)
    evict = _blocking(AsyncClient.evict)
    split = _blocking(AsyncClient.split)
    set_levels = _blocking(AsyncClient.set_levels)

    def objects(self, prefix: str) -> Iterator[ObjectInfo]:
        return self._iterate(self._client.objects(prefix))

    def buckets(self, peer: str = "") -> Iterator[BucketInfo]:
        return self._iterate(self._client.buckets(peer))

    def close(self) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self._nursery.cancel_scope.cancel)
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _iterate(self, items: AsyncGenerator[T, None]) -> Iterator[T]:
        async def fill(page: list[T]) -> P2PStoreError | None:
            try:
                async for item in items:
                    page.append(item)
                    if len(page) == PAGE_KEYS:
                        break
            except P2PStoreError as error:
                return error
            return None

        while True:
            page: list[T] = []
            failure = self._run(functools.partial(fill, page))
            yield from page
            if failure:
                raise failure
            if len(page) < PAGE_KEYS:
                return

    def _run(self, work: Callable[[], Awaitable[T]]) -> T:
        if threading.current_thread() is self._thread:
            raise InvalidError("a callback cannot use the client that called it")
        result: Future[Any] = Future()
        scope = trio.CancelScope()

        async def run() -> None:
            try:
                with scope:
                    result.set_result(await work())
            except Exception as error:
                result.set_exception(error)
            finally:
                if not result.done():
                    result.set_exception(InvalidError(_CLOSED))

        def start() -> None:
            if self._nursery.cancel_scope.cancel_called:
                result.set_exception(InvalidError(_CLOSED))
            else:
                self._nursery.start_soon(run)

        try:
            self._token.run_sync_soon(start)
        except trio.RunFinishedError:
            raise InvalidError(_CLOSED) from None
        try:
            wait([result])
        except BaseException:  # Ctrl-C: let the work clean up after itself first.
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(scope.cancel)
            wait([result])
            raise
        value: T = result.result()
        return value
