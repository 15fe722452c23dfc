"""Plays a schedule on a backend, as an operator would, and measures what clients see.

Events overlap freely, but those of one peer take turns. A change that is refused is asked for again
until the trial ends. Protection is full when no peer within two links has a problem in `status`.
"""

import math
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from random import Random

import trio

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.errors import P2PStoreError, UnreachableError
from p2pstore.lab.experiments import executors
from p2pstore.lab.experiments.churn.backend import Backend
from p2pstore.lab.experiments.churn.readers import Readers
from p2pstore.lab.experiments.churn.records import Load, Outcome, Second, Summary, Trial
from p2pstore.lab.experiments.churn.schedule import Event, newcomer_code
from p2pstore.lab.experiments.statistics import percentile
from p2pstore.runtime import tasks

_WARM_UP_SECONDS = 3
_QUIET_SECONDS = 5
LEAD_SECONDS = _WARM_UP_SECONDS + _QUIET_SECONDS
_RETRY_SECONDS = 1.0
_POLL_SECONDS = 0.1
_MAX_POLL_SECONDS = 1.0


@dataclass
class _Course:
    """How far an event has come."""

    event: Event
    done: float | None = None
    protected: float | None = None
    problem: str = ""


class Driver:
    def __init__(self, backend: Backend, cooperation: Cooperation, load: Load, rng: Random) -> None:
        self._backend = backend
        self._load = load
        self._rng = rng
        self._code = newcomer_code(cooperation.peers)
        self._serving = list(cooperation.peers)
        # Each peer of the network, up or down, with its neighbors and partners as last seen.
        self._helpers = {name: tuple(cooperation.matrix_row(name)) for name in cooperation.peers}
        self._readers = Readers(backend, load, self._serving, Random(rng.random()))
        self._last_change: dict[str, trio.Event] = {}
        self._began = 0.0

    async def play(self, trial: int, events: Sequence[Event]) -> Trial:
        load, backend = self._load, self._backend
        await self._readers.store()
        lead = await self._watch(trial, LEAD_SECONDS)
        quiet = (lead[-1].traffic_bytes - lead[_WARM_UP_SECONDS - 1].traffic_bytes) / _QUIET_SECONDS

        courses = [_Course(event) for event in events if event.peer]
        last = max((event.seconds + event.downtime for event in events), default=0)
        before, self._began = await backend.traffic(), trio.current_time()
        async with tasks.nursery() as nursery:
            nursery.start_soon(self._direct, courses, max(load.duration, last) + load.patience)
            seconds = await self._watch(trial, math.ceil(load.duration))
            # Reads go on, uncounted, so that the quiet rate holds to the end.
            while nursery.child_tasks:
                await self._watch(trial, 1, counted=False)
        traffic = await backend.traffic() - before
        moved = max(0, round(traffic - quiet * (trio.current_time() - self._began)))

        times = [course.protected for course in courses if course.protected is not None]
        reads, served = sum(s.reads for s in seconds), sum(s.served for s in seconds)
        objects = len(self._readers.addresses)
        summary = Summary(
            trial,
            events=len(courses),
            failed=sum(course.done is None for course in courses),
            reads=reads,
            served=served,
            availability=served / reads if reads else None,
            objects=objects,
            objects_lost=await self._readers.count_lost(),
            stored_bytes=objects * load.object_bytes,
            traffic_bytes=traffic,
            moved_bytes=moved,
            protected_median_s=percentile(times, 50),
            protected_max_s=percentile(times, 100),
            unprotected=len(courses) - len(times),
        )
        skipped = (_Course(e, problem="skipped: no peer could") for e in events if not e.peer)
        ordered = sorted((*courses, *skipped), key=lambda course: course.event.seconds)
        return Trial(summary, [_outcome(trial, course) for course in ordered], seconds)

    async def _watch(self, trial: int, count: int, *, counted: bool = True) -> list[Second]:
        began, before, seconds = trio.current_time(), await self._backend.traffic(), []

        async def watch(second: int) -> None:
            async with tasks.nursery() as nursery:
                served, end = list[int](), began + second + 1

                async def read() -> None:
                    served.append(await self._readers.one_second())

                nursery.start_soon(read)
                await trio.sleep_until(end)
                up, traffic = len(self._serving), await self._backend.traffic() - before
            reads = self._load.reads_per_second
            seconds.append(Second(trial, second + 1, up, reads, sum(served), traffic))
            if counted:
                executors.tick()

        async with tasks.nursery() as nursery:
            for second in range(count):
                await trio.sleep_until(began + second)
                nursery.start_soon(watch, second)
        return sorted(seconds, key=lambda second: second.time_s)

    async def _direct(self, courses: Iterable[_Course], deadline: float) -> None:
        with trio.move_on_at(self._began + deadline):
            async with tasks.nursery() as nursery:
                for course in courses:
                    await trio.sleep_until(self._began + course.event.seconds)
                    earlier, over = self._last_change.get(course.event.peer), trio.Event()
                    self._last_change |= dict.fromkeys((course.event.peer, course.event.new), over)
                    nursery.start_soon(self._follow, course, earlier, over)

    async def _follow(self, course: _Course, earlier: trio.Event | None, over: trio.Event) -> None:
        def elapsed() -> float:
            return round(trio.current_time() - self._began - course.event.seconds, 3)

        course.problem = "an earlier event of this peer was not over"
        if earlier is not None:
            await earlier.wait()
        course.problem = "it was still under way"
        near = dict.fromkeys((course.event.peer, *self._helpers.get(course.event.peer, ())))
        near |= dict.fromkeys(await self._change(course))
        course.done = elapsed()
        over.set()
        course.problem = "its peers did not answer"
        while problem := await self._problem_near(near):
            course.problem = problem
            await trio.sleep(min(_POLL_SECONDS + (elapsed() - course.done) / 20, _MAX_POLL_SECONDS))
        course.protected, course.problem = elapsed(), ""

    async def _change(self, course: _Course) -> list[str]:
        """Returns the peers that it has drawn in."""
        backend, event, name = self._backend, course.event, course.event.peer
        insist, drawn_in = partial(self._insist, course), list[str]()

        async def leave() -> None:
            if not backend.has_left(name):
                async with backend.client(name) as client:
                    drawn_in.append((await client.leave()).heir)

        async def evict() -> None:
            async with backend.client(self._any(self._helpers[name])) as client:
                drawn_in.append((await client.evict(name)).heir)

        if event.kind == "join":
            await insist(lambda: backend.join(name, self._code, self._any()))
            self._welcome(name)
            return []
        if event.kind == "split":
            await insist(lambda: backend.split(name, event.new))
            self._welcome(event.new)
            return [event.new]
        self._serving.remove(name)
        if event.kind == "leave":
            await insist(leave)
            await backend.kill(name)
        else:
            await (backend.kill if event.kind == "crash" else backend.destroy)(name)
            await trio.sleep(event.downtime)
        if event.kind == "crash":
            await insist(lambda: backend.start(name))
        elif event.kind == "restore":
            await insist(lambda: backend.restore(name, self._any(self._helpers[name])))
        elif event.kind == "evict":
            await insist(evict)
        if event.kind in ("leave", "evict"):
            del self._helpers[name]
        else:
            self._welcome(name)
        return drawn_in

    async def _insist(self, course: _Course, attempt: Callable[[], Awaitable[None]]) -> None:
        while True:
            try:
                return await attempt()
            except P2PStoreError as error:
                course.problem = str(error)
            await trio.sleep(_RETRY_SECONDS * self._rng.uniform(0.5, 1.5))

    def _welcome(self, name: str) -> None:
        self._serving.append(name)
        self._helpers.setdefault(name, ())

    def _any(self, preferred: Iterable[str] = ()) -> str:
        if not self._serving:
            raise UnreachableError("no peer is up")
        return self._rng.choice([p for p in preferred if p in self._serving] or self._serving)

    async def _problem_near(self, near: Iterable[str]) -> str:
        """The first thing wrong at these peers or their helpers. Empty if there is nothing."""
        asked = list(near)
        inner = len(asked)
        for position, name in enumerate(asked):
            if name not in self._helpers:
                continue
            try:
                async with self._backend.client(name) as client:
                    status = await client.status()
            except P2PStoreError:
                return f"{name} is down"
            if status.problems:
                return f"{name}: {status.problems[0]}"
            helpers = (*status.neighbors, *(partner.name for partner in status.partners))
            if name in self._helpers:
                self._helpers[name] = helpers
            if position < inner:
                asked += (other for other in helpers if other not in asked)
        return ""


def _outcome(trial: int, course: _Course) -> Outcome:
    e = course.event
    return Outcome(
        trial,
        e.seconds,
        e.kind,
        e.peer,
        e.new,
        e.downtime,
        course.done,
        course.protected,
        course.problem,
    )
