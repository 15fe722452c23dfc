"""Runs blocking disk I/O on threads, with deadlines, so that a hung disk holds up nothing else.

Each disk has a `JobQueue`, which bounds the threads that it can tie up. A thread cannot be
interrupted, so a job that passes its deadline is abandoned: its caller gets MemberError, and the
job keeps its place in the queue until it ends.
"""

import errno
from collections import defaultdict
from collections.abc import Awaitable, Callable, Generator, Mapping, Sequence
from functools import partial
from typing import Any, Generic, TypeAlias

import trio

from p2pstore.disks.interface import FullError, MemberError
from p2pstore.errors import ExhaustedError, P2PStoreError
from p2pstore.runtime import shortage, tasks
from p2pstore.runtime.seam import Habit, Pool, T

READ_SECONDS = 20.0
WRITE_SECONDS = 60.0
_JOBS_AT_ONCE = 8
_POLL_SECONDS = 0.01

OnError: TypeAlias = Callable[[OSError], None]


class Job(Generic[T]):
    """Blocking work on one disk, which runs once: await it, or give it to `attempt_all`.

    Its time limit of `seconds` starts when the queue admits it.
    """

    _result: T

    def __init__(
        self, queue: "JobQueue", work: Callable[[], T], seconds: float, on_error: OnError | None
    ) -> None:
        self.queue = queue
        self.seconds = seconds
        self.deadline = 0.0
        self.started = self.finished = self.abandoned = False
        self._on_error = on_error
        self._work: Callable[[], T] | None = work
        self._error: BaseException | None = None

    def __await__(self) -> Generator[Any, None, T]:
        return self._alone().__await__()

    def __call__(self) -> None:
        """Do the work on a pool's thread, unless the job was abandoned. It never raises."""
        self.started = True
        work, self._work = self._work, None
        try:
            if self.abandoned or not work:
                raise MemberError("hung")
            self._result = work()
        except BaseException as error:
            self._error = error
        self.finished = True

    def result(self) -> T:
        """Return what the work returned, or raise its failure. The job must have been dismissed.

        | The job                                      | Raises              |
        |----------------------------------------------|---------------------|
        | Was abandoned while it waited for a thread   | ExhaustedError      |
        | that the system would not give               |                     |
        | Was abandoned otherwise                      | MemberError("hung") |
        | Failed for a shortage in this process        | ExhaustedError      |
        | Failed with ENOSPC or EDQUOT                 | FullError           |
        | Failed with another OSError or P2PStoreError | MemberError         |
        | Failed in any other way, which is a bug      | That exception      |
        """
        if self.abandoned:
            if not self.started and self.queue.habits[self.seconds].starved:
                raise self._interrupted(shortage.no_threads())
            raise MemberError("hung")
        assert self.finished
        error, self._error = self._error, None
        if error and shortage.is_shortage(error):
            raise self._interrupted(shortage.exhausted(error)) from error
        if isinstance(error, OSError):
            self.queue.on_error(error)
            if self._on_error:
                self._on_error(error)
            kind = FullError if error.errno in (errno.ENOSPC, errno.EDQUOT) else MemberError
            raise kind(error.strerror or str(error)) from error
        if isinstance(error, P2PStoreError):
            raise MemberError(str(error)) from error
        if error:
            raise error
        return self._result

    def _interrupted(self, error: ExhaustedError) -> ExhaustedError:
        """Return `error`, and unless this job only reads, count it among the `interruptions`."""
        self.queue.interruptions += self.seconds != READ_SECONDS
        return error

    async def _alone(self) -> T:
        await self.queue.enter(self)
        await _run([self])
        return self.result()


class JobQueue:
    """Admits one disk's jobs, a few at a time, and refuses them all while any is overdue.

    A hung operation may still complete. Refusing others until then keeps it from acting on files
    that were written after it was given up. `on_error` is told of each OSError that is the disk's.
    """

    def __init__(self, pool: Pool, on_error: OnError = lambda _: None) -> None:
        self.pool = pool
        self.on_error = on_error
        self.interruptions = 0
        """How many changes a shortage has cut off, and so perhaps left half made."""
        self._jobs: list[Job[Any]] = []
        """The admitted jobs. Abandoned ones that have started still hold threads, so they count."""
        self._in_turn: Job[Any] | None = None
        self._turn = trio.StrictFIFOLock()
        self._freed = tasks.Bell()
        self.habits: defaultdict[float, Habit] = defaultdict(Habit)
        """What the pool has learnt of this disk, by time limit, which tells reads from writes."""

    def job(self, work: Callable[[], T], seconds: float, on_error: OnError | None = None) -> Job[T]:
        """Return a job for `work`. Nothing runs until it is awaited or given to `attempt_all`."""
        return Job(self, work, seconds, on_error)

    def take_turn(self, job: Job[Any]) -> bool:
        """Return whether `job` may run: not while the last one that took a turn may still act."""
        if self._in_turn in self._jobs and not self._in_turn.finished:
            return False
        self._in_turn = job
        return True

    def admit(self, job: Job[Any], now: float) -> bool:
        """Admit the job if it need not wait, and return whether it was. If so, it must be run."""
        return not self._turn.locked() and self._admit(job, now)

    async def enter(self, job: Job[Any]) -> None:
        """Wait until the job is admitted. Raises MemberError if a running job is overdue."""
        if not self.admit(job, trio.current_time()):
            async with self._turn:
                while not self._admit(job, now := trio.current_time()):
                    if any(other.started and other.deadline <= now for other in self._jobs):
                        raise MemberError("hung")
                    await self._freed.wait(_POLL_SECONDS)

    def dismiss(self, job: Job[Any]) -> None:
        """Note that the job's caller waits no longer. If it has not finished, it is abandoned."""
        job.abandoned = not job.finished
        if job in self._jobs and (job.finished or not job.started):
            self._jobs.remove(job)
        self._freed.ring()

    def _admit(self, job: Job[Any], now: float) -> bool:
        assert not job.started, "a job runs once"
        if self._jobs:
            self._jobs = [other for other in self._jobs if not other.finished]
            if len(self._jobs) >= _JOBS_AT_ONCE or any(j.deadline <= now for j in self._jobs):
                return False
        job.deadline = now + job.seconds
        self._jobs.append(job)
        return True


async def _run(jobs: Sequence[Job[Any]]) -> None:
    """Run admitted jobs until all finish or their common deadline passes, and dismiss them."""
    assert all(job.deadline == jobs[0].deadline for job in jobs)
    try:
        with trio.move_on_at(jobs[0].deadline):
            await jobs[0].queue.pool(jobs, [job.queue.habits[job.seconds] for job in jobs])
    finally:
        for job in jobs:
            job.queue.dismiss(job)


async def attempt_all(
    operations: Mapping[int, Awaitable[T]],
) -> tuple[dict[int, T], dict[int, MemberError]]:
    """Carry out one operation on several members at once, and return the results and the failures.

    All three mappings are by member. Local jobs go to the threads together, since a task for each
    would cost more than the job, so they must all have the same time limit. A shortage is no
    member's failure: its ExhaustedError is raised once every operation has ended.
    """
    results: dict[int, T] = {}
    errors: dict[int, MemberError] = {}
    shortages: list[ExhaustedError] = []
    now = trio.current_time()
    together: dict[int, Job[T]] = {
        index: job
        for index, job in operations.items()
        if isinstance(job, Job) and job.queue.admit(job, now)
    }

    async def run_together() -> None:
        await _run(list(together.values()))
        for index, job in together.items():
            try:
                results[index] = job.result()
            except MemberError as error:
                errors[index] = error
            except ExhaustedError as error:
                shortages.append(error)

    async def run_alone(index: int) -> None:
        try:
            results[index] = await operations[index]
        except MemberError as error:
            errors[index] = error
        except ExhaustedError as error:
            shortages.append(error)

    parts: list[Callable[[], Awaitable[None]]] = [run_together] if together else []
    parts += [partial(run_alone, index) for index in operations if index not in together]
    await tasks.gather(lambda part: part(), parts, len(parts))
    if shortages:
        raise shortages[0]
    return dict(sorted(results.items())), errors
