"""Runs one seed, the same way every time."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from random import Random
from typing import Any

import trio
import trio.testing
import xxhash

from p2pstore.errors import P2PStoreError
from p2pstore.lab.simulation.checks.model import ViolationError
from p2pstore.lab.simulation.stories.churn import Churn
from p2pstore.lab.simulation.stories.ordeal import ordeal
from p2pstore.lab.simulation.stories.storm import storm
from p2pstore.lab.simulation.world import World
from p2pstore.runtime import tasks

_MAX_SECONDS = 3000.0


@dataclass(frozen=True)
class Outcome:
    """`violation` is empty if all was well. Two runs of one seed have the same `digest`."""

    seed: int
    violation: str
    events: Counter[str]
    digest: str


class _Recorder(logging.Handler):
    """The peers' log is part of the trace. An exception in it is a bug, and so a violation."""

    def __init__(self, trace: Callable[[str], None]) -> None:
        super().__init__()
        self.bug = ""
        self._trace = trace

    def emit(self, record: logging.LogRecord) -> None:
        self._trace(f"    {record.getMessage()}")
        if record.exc_info:
            self.bug = self.bug or self.format(record)


@contextmanager
def repeatable(seed: int, recorder: logging.Handler) -> Iterator[None]:
    # trio has no public way to fix the order in which it runs tasks.
    scheduler: Any = import_module("trio._core._run")
    logger = logging.getLogger("p2pstore")
    before = scheduler._ALLOW_DETERMINISTIC_SCHEDULING, logger.level, logger.propagate
    scheduler._ALLOW_DETERMINISTIC_SCHEDULING, logger.propagate = True, False
    scheduler._r.seed(seed)
    logger.setLevel(logging.INFO)
    logger.addHandler(recorder)
    try:
        yield
    finally:
        scheduler._ALLOW_DETERMINISTIC_SCHEDULING, level, logger.propagate = before
        logger.setLevel(level)
        logger.removeHandler(recorder)


def simulate(
    seed: int,
    show: Callable[[str], None] = lambda _: None,
    *,
    churn: bool = False,
    levels: bool = False,
    lean: bool = False,
    pools: bool = False,
    calamity: str | None = None,
) -> Outcome:
    """`show` is given a line for each thing that happens.

    The story is a storm, or `churn`, or the ordeal of a `calamity`, of which "" stands for any.
    With `lean`, some of its peers have r = δ. With `pools`, most have a pool of disks.
    """
    digest, clock = xxhash.xxh3_64(), trio.testing.MockClock(autojump_threshold=0)
    events: Counter[str] = Counter()

    def trace(text: str) -> None:
        line = f"{clock.current_time():9.4f} {text}"
        digest.update(line.encode())
        show(line)

    async def main() -> str:
        try:
            with trio.fail_after(_MAX_SECONDS):
                async with tasks.background() as nursery:
                    world = World(Random(seed), nursery, trace, pools)
                    try:
                        if calamity is not None:
                            await ordeal(world, levels, calamity, lean=lean)
                        elif churn:
                            await Churn(world, levels, lean=lean).run()
                        else:
                            await storm(world, levels, lean=lean)
                    finally:
                        events.update(world.tally())
        except ViolationError as violation:
            return str(violation)
        except P2PStoreError as error:
            return f"with no fault left, a request failed: {error}"
        except trio.TooSlowError:
            return "the peers never settled"
        return ""

    with repeatable(seed, recorder := _Recorder(trace)):
        violation = trio.run(main, clock=clock)
    return Outcome(seed, violation or recorder.bug, events, digest.hexdigest())
