"""Workers, sweeps and signals, on a mock clock."""

from itertools import pairwise

import pytest
import trio

from p2pstore import P2PStoreError, UnreachableError
from p2pstore.runtime.signals import Signal
from p2pstore.runtime.sweep import Sweep
from p2pstore.runtime.workers import Duty, Worker, Workers


async def test_a_failing_worker_backs_off_says_why_and_recovers(autojump_clock, nursery):
    passes = []

    async def job():
        passes.append(trio.current_time())
        if len(passes) < 10:
            raise UnreachableError("p2 is unreachable")

    nursery.start_soon((worker := Worker("folding", Duty.PROTECT, job)).run)
    await trio.sleep(10)
    assert (worker.state, worker.problem, worker.unreachable) == (
        "waiting",
        "p2 is unreachable",
        True,
    )
    await trio.sleep(1000)
    gaps = [later - earlier for earlier, later in pairwise(passes)]
    assert gaps == [0.5, 0.75, 1.25, 2.25, 4.25, 8.25, 16.25, 30.25, 30.25]
    assert (worker.state, worker.problem) == ("idle", "")


async def test_a_pass_that_began_before_a_request_does_not_answer_it(autojump_clock, nursery):
    began = []

    async def job():
        began.append(trio.current_time())
        await trio.sleep(5)

    nursery.start_soon((worker := Worker("slow", Duty.WATCH, job, rest=100)).run)
    await trio.sleep(1)
    assert worker.state == "working"
    await worker.complete_pass()
    assert (began, trio.current_time()) == ([0, 5], 10)


async def test_the_registry_starts_late_workers_and_forgets_stopped_ones(autojump_clock, nursery):
    workers, ran = Workers(), []

    def add(name):
        async def job():
            ran.append(name)
            await trio.sleep_forever()

        return workers.add(Worker(name, Duty.PROTECT, job))

    early, never = add("early"), add("never")
    never.stop()
    await trio.sleep(1)
    assert ran == []
    nursery.start_soon(workers.run)
    await trio.sleep(1)
    late = add("late")
    await trio.sleep(1)
    assert (ran, [*workers]) == (["early", "late"], [early, late])

    async with trio.open_nursery() as waiting:
        waiting.start_soon(early.complete_pass)
        await trio.sleep(1)
        early.stop()
    assert [*workers] == [late]


def sweep_over(items, work, **options):
    return Sweep(
        lambda first: [i for i in items if i >= first][:2], int, work, at_once=1, **options
    )


async def test_items_that_keep_failing_do_not_starve_those_behind_them():
    items = list(range(20))

    async def work(item):
        if item < 10:
            raise P2PStoreError(f"{item} is stuck")
        items.remove(item)

    sweep = sweep_over(items, work, patience=4)
    for stuck in (3, 7, 3):
        with pytest.raises(P2PStoreError, match=f"^{stuck} is stuck"):
            await sweep.run()
    assert items == list(range(10))


@pytest.mark.parametrize(("halt_on", "expected"), [((UnreachableError,), 2), ((), 5)])
async def test_a_silent_peer_halts_a_sweep_unless_it_is_told_to_go_on(halt_on, expected):
    tried = []

    async def work(item):
        tried.append(item)
        if item == 1:
            raise UnreachableError("p2 is unreachable")

    with pytest.raises(UnreachableError):
        await sweep_over(range(5), work, halt_on=halt_on).run()
    assert tried == list(range(expected))


@pytest.mark.parametrize("stuck", [0, 1])
@pytest.mark.parametrize("error", [UnreachableError, P2PStoreError])
async def test_a_slow_item_is_finished_though_the_one_beside_it_halts_the_pass(
    autojump_clock, stuck, error
):
    done = []

    async def work(item):
        await trio.sleep(1 if item == stuck else 10)
        if item == stuck:
            raise error("it is stuck")
        done.append(item)

    with pytest.raises(error):
        await Sweep(lambda first: range(first, 9), int, work, at_once=2, patience=1).run()
    assert done == [1 - stuck]


def test_a_signal_calls_its_listeners_in_order_until_they_are_disconnected():
    signal, heard = Signal(), []
    signal.connect(heard.append, lambda peer: heard.append(peer.upper()))
    signal.emit("a")
    signal.disconnect(heard.append)
    signal.emit("b")
    assert heard == ["a", "A", "B"]
