"""Runs a command's work so that a signal still lets it clean up."""

import logging
import signal
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from typing import NoReturn, TypeVar

import trio
import typer

from p2pstore.cli import output
from p2pstore.cli.options import home
from p2pstore.client.asynchronous import AsyncClient, connect
from p2pstore.errors import RetiredError
from p2pstore.runtime import tasks

log = logging.getLogger(__name__)

T = TypeVar("T")


def run(work: Callable[[], Awaitable[T]]) -> T:
    """Ctrl-C, SIGTERM and SIGHUP cancel the work. Further signals wait for it to clean up."""

    async def main() -> T:
        caught = 0
        with trio.open_signal_receiver(*_stop_signals()) as signals:

            async def watch(scope: trio.CancelScope) -> None:
                nonlocal caught
                async for caught in signals:  # noqa: B007
                    scope.cancel()

            async with tasks.background() as nursery:
                with trio.CancelScope() as scope:
                    nursery.start_soon(watch, scope)
                    return await work()
        _exit_interrupted(caught)

    return trio.run(main)


@contextmanager
def interruptible() -> Iterator[None]:
    """As `run`, for work that blocks: the first signal unwinds it with KeyboardInterrupt."""
    caught: list[int] = []

    def interrupt(number: int, _: object) -> None:
        caught.append(number)
        if len(caught) == 1:
            raise KeyboardInterrupt

    heard = [number for number in _stop_signals() if signal.getsignal(number) is not signal.SIG_IGN]
    before = {number: signal.signal(number, interrupt) for number in heard}
    try:
        yield
    except KeyboardInterrupt:
        _exit_interrupted(caught[0] if caught else signal.SIGINT)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _stop_signals() -> list[signal.Signals]:
    under_nohup = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([] if under_nohup else [signal.SIGHUP])]


def _exit_interrupted(number: int) -> NoReturn:
    output.complain("interrupted")
    raise typer.Exit(128 + number) from None


def with_client(
    context: typer.Context,
    work: Callable[[AsyncClient], Awaitable[T]],
    warnings: list[str] | None = None,
) -> T:
    async def connected() -> T:
        async with connect(home(context), on_warning=output.warner(warnings)) as client:
            return await work(client)

    return run(connected)


def run_daemon(
    start: Callable[[], AbstractAsyncContextManager[T]],
    until: Callable[[T], Awaitable[None]] = lambda _: trio.sleep_forever(),
) -> None:
    """Keep a daemon running, with its log on standard error, until it ends, SIGTERM or Ctrl-C.

    SIGHUP is ignored, but by the parts that have something to reload. A peer that has retired
    is no failure: a supervisor would start it again for ever.
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from p2pstore.runtime.host import system

    async def keep(scope: trio.CancelScope) -> None:
        async with start() as daemon:
            await until(daemon)
        scope.cancel()

    async def main() -> None:
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
            async with tasks.background() as nursery:
                nursery.start_soon(keep, nursery.cancel_scope)
                await anext(signals)
                log.info("stopping")
        log.info("stopped")

    system.share_one_heap()
    system.allow_many_files()
    logging.basicConfig(
        level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s", force=True
    )
    try:
        trio.run(main)
    except RetiredError as error:
        output.complain(str(error), "note")
