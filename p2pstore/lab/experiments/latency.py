"""How long a damaged site takes to read its own data, and whom it asks, in the simulator.

A trial has one victim and its own link delays. The victim loses one member after another, data
members first, and reads a piece each time. Then it starts again, with a neighbor damaged too.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from random import Random
from statistics import fmean

import trio

from p2pstore.errors import InvalidError, P2PStoreError, UnrecoverableError
from p2pstore.lab.experiments import executors, testbed
from p2pstore.lab.experiments.statistics import percentile
from p2pstore.lab.experiments.testbed import Testbed
from p2pstore.lab.topology import Topology
from p2pstore.mesh.agreements.terms import MIN_BLOCK_BYTES
from p2pstore.mesh.gossip.protocol import ROUND_SECONDS
from p2pstore.model import codec
from p2pstore.runtime import tasks
from p2pstore.wire.messages.cluster import Combine, Survey
from p2pstore.wire.messages.objects import Node

_ADDRESS = "experiment/piece"
# A link's time is the least of its last eight samples, and gossip takes one sample a round.
_SAMPLES = 9
_REQUESTS = [codec.encode(kind.__name__) for kind in (Survey, Combine)]


@dataclass(frozen=True)
class Setup:
    topology: Topology
    neighbor_erasures: Sequence[int]
    span_ms: tuple[float, float]
    trials: int
    seed: int = 0

    def __post_init__(self) -> None:
        cooperation = self.topology.cooperation
        testbed.check_size(len(cooperation.peers))
        if max(self.neighbor_erasures) > (n := min(code.n for code in cooperation.peers.values())):
            raise InvalidError(f"the smallest peer has {n} members: lower --neighbor-erasures")


@dataclass(frozen=True)
class Reading:
    """`contacted` were asked anything, `helpers` sent data, and `blocks` crossed between sites.

    `method` is "lost" if the piece could not be decoded, and `ms` the time until that was known.
    """

    trial: int
    peer: str
    neighbor: str
    neighbor_erasures: int
    erasures: int
    method: str
    ms: float
    contacted: int
    helpers: int
    blocks: int


@dataclass(frozen=True)
class Point:
    """The four counts add up to `reads`. The figures after them are of the reads that worked."""

    neighbor_erasures: int
    erasures: int
    reads: int
    local: int
    graph: int
    joint: int
    lost: int
    median_ms: float | None
    p10_ms: float | None
    p90_ms: float | None
    contacted: float | None
    helpers: float | None
    blocks: float | None


def run(setup: Setup, pool: executors.Pool) -> list[Reading]:
    steps = len(setup.neighbor_erasures)
    trials = pool.map(partial(_trial, setup), range(setup.trials), steps)
    return [reading for readings in trials for reading in readings]


def summarize(readings: Sequence[Reading]) -> list[Point]:
    groups = defaultdict[tuple[int, int], list[Reading]](list)
    for reading in readings:
        groups[reading.neighbor_erasures, reading.erasures].append(reading)
    return [_point(*key, group) for key, group in sorted(groups.items())]


def _point(neighbor_erasures: int, erasures: int, group: Sequence[Reading]) -> Point:
    methods, read = Counter(r.method for r in group), [r for r in group if r.method != "lost"]
    times = [r.ms for r in read]
    return Point(
        neighbor_erasures,
        erasures,
        len(group),
        local=methods["local"],
        graph=methods["graph"],
        joint=methods["joint"],
        lost=methods["lost"],
        median_ms=percentile(times, 50),
        p10_ms=percentile(times, 10),
        p90_ms=percentile(times, 90),
        contacted=fmean(r.contacted for r in read) if read else None,
        helpers=fmean(r.helpers for r in read) if read else None,
        blocks=fmean(r.blocks for r in read) if read else None,
    )


def _trial(setup: Setup, trial: int) -> list[Reading]:
    story = partial(_story, setup, trial)
    return testbed.simulate(setup.topology, setup.span_ms, f"{setup.seed}/{trial}", story)


async def _story(setup: Setup, trial: int, bed: Testbed) -> list[Reading]:
    cooperation = setup.topology.cooperation
    names = Random(setup.seed).sample(list(cooperation.peers), len(cooperation.peers))
    name = names[trial % len(names)]
    neighbor = bed.rng.choice(cooperation.neighbors[name] or [""])
    # With what describes it, an object of this size makes one piece that uses every data member.
    contents = {
        peer: bed.rng.randbytes(code.k * MIN_BLOCK_BYTES - 1024)
        for peer, code in cooperation.peers.items()
    }
    await tasks.gather(lambda peer: bed.client(peer).put(_ADDRESS, contents[peer]), names)
    await bed.sync()
    bed.slow_down()
    targets = 1 + max(len(cooperation.matrix_row(peer)) for peer in names)
    await trio.sleep(_SAMPLES * targets * ROUND_SECONDS)

    victim, readings = bed.site(name), []
    for elsewhere in sorted(setup.neighbor_erasures):
        for member in range(elsewhere if neighbor else 0):
            bed.site(neighbor).unplug(member, for_good=False)
        for erasures in range(victim.parameters.n + 1):
            if erasures:
                victim.unplug(erasures - 1, for_good=False)
            measured = await _read(bed, name, contents[name])
            readings.append(Reading(trial, name, neighbor, elsewhere, erasures, *measured))
        for member in range(victim.parameters.n):
            victim.plug(member)
        await bed.client(name).sync()
        executors.tick()
    return readings


async def _read(bed: Testbed, name: str, content: bytes) -> tuple[str, float, int, int, int]:
    """The second of two reads is timed, when connections are open and the damage is noticed."""
    client, victim = bed.client(name), bed.site(name).proves
    explanation, hosts = await client.explain(_ADDRESS), set[str]()

    def tap(pair: frozenset[str], frame: bytes) -> None:
        if any(request in frame[:64] for request in _REQUESTS):
            hosts.update(pair - {victim})

    async def attempt() -> bool:
        try:
            if await client.get(_ADDRESS) != content:
                raise P2PStoreError(f"{name} read the wrong bytes. This is a bug")
        except UnrecoverableError:
            return False
        return True

    await attempt()
    bed.switch.tap, began = tap, trio.current_time()
    recovered = await attempt()
    ms = round((trio.current_time() - began) * 1000, 3)
    bed.switch.tap = lambda *_: None
    replies = list(_replies(explanation.graph, name)) if explanation.graph and recovered else []
    method = (explanation.method or "local") if recovered else "lost"
    helpers = {node.peer for node in replies} - {name}
    return method, ms, len(hosts), len(helpers), sum(node.blocks for node in replies)


def _replies(node: Node, asker: str) -> Iterator[Node]:
    """The steps whose result goes to another site."""
    if node.peer != asker:
        yield node
    for child in node.children:
        yield from _replies(child, node.peer)
