"""Carries out a step of a decoding plan: asks its children, reads its shards, and multiplies."""

from collections.abc import Callable
from functools import partial

from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.shape import Shape
from p2pstore.cluster.rows.store import Rows
from p2pstore.code.decoding.steps import MAX_DEPTH, MAX_STEPS, Step
from p2pstore.errors import ChangedError, InvalidError, ProtocolError
from p2pstore.model import codec
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer, Runtime, T
from p2pstore.wire.messages.cluster import Combine
from p2pstore.wire.request import Done
from p2pstore.wire.transport.frames import MAX_PAYLOAD_BYTES
from p2pstore.wire.transport.links import Links
from p2pstore.wire.transport.server import Incoming, Loaded, Routes

MAX_STEP_BYTES = MAX_PAYLOAD_BYTES
"""The most that one step may take in, or give out."""
_READING_BYTES = 32 * 1024 * 1024


class Combiner:
    """Runs the steps of this peer's plans, and answers the `Combine` requests of other peers."""

    def __init__(
        self, runtime: Runtime, shape: Shape, rows: Rows, index: RowIndex, links: Links
    ) -> None:
        self._index = index
        self._runtime = runtime
        self._shape = shape
        self._rows = rows
        self._links = links
        self._reading = tasks.Budget(_READING_BYTES)

    def add_routes(self, routes: Routes) -> None:
        routes.add(Combine, self._on_combine)

    async def run(self, request: Combine) -> list[Buffer]:
        """Return the blocks of a step, worked out here or by the cluster that the step names.

        They are all of one length, which is less than was asked for if only padding would follow.
        Raises a ChangedError if a shard is missing, bad, or not of the version that was surveyed.
        """
        step = request.step
        if step.cluster == self._shape.id:
            return await self._combine(request, coding.multiply_apart)
        reply = await self._ask(request)
        return [*coding.cut(reply, step.width, len(reply) // step.width)]

    async def _combine(
        self, request: Combine, multiply: Callable[[bytes, int, list[Buffer]], T]
    ) -> T:
        """Work out a step of this cluster: `multiply` its shards and its children's blocks."""
        step = request.step
        assert step.cluster == self._shape.id
        replies = await tasks.gather(
            lambda child: self.run(codec.replace(request, step=child)), step.children
        )
        # Taken only now: a budget held while waiting for other peers could deadlock with theirs.
        async with self._reading.hold(len(step.shards) * request.length):
            inputs = [*await self._read(request), *(b for blocks in replies for b in blocks)]
            assert len(inputs) == step.inputs
            work = partial(multiply, step.matrix, step.width, inputs)
            return await self._runtime.compute(sum(map(len, inputs)), work)

    async def _ask(self, request: Combine) -> Buffer:
        """Have another cluster work out its step, and return the blocks end to end."""
        step = request.step
        versions = {s.cluster: request.versions[s.cluster] for s in step.walk() if s.shards}
        _, reply = await self._links.exchange(
            step.cluster, codec.replace(request, versions=versions)
        )
        if len(reply) % step.width or len(reply) > step.width * request.length:
            raise ProtocolError(f"a reply of {len(reply)} bytes does not fit its request")
        return reply

    async def _read(self, request: Combine) -> list[Buffer]:
        shards = request.step.shards
        if not shards:
            return []
        version = request.versions[self._shape.id]
        if version.piece and self._shape.is_recoded:
            shards = self._with_padding(request.row, version.piece, shards)
        found = await self._rows.read(request.row, shards, version, request.offset, request.length)
        if any(member not in found for member in shards):
            raise ChangedError(f"row {request.row} of {self._shape.name} is not as it was surveyed")
        return [found[member] for member in shards]

    def _with_padding(self, row: int, piece: bytes, shards: tuple[int, ...]) -> tuple[int, ...]:
        """Return the members that a plan means, which knows the row only as `coding.unpadded`."""
        own = next(iter(self._index.own_pieces(row, 1)), None)
        if not own or own.id != piece:
            raise ChangedError(f"row {row} of {self._shape.name} is not as it was surveyed")
        blocks = len(own.rows)
        return tuple(shard + (self._shape.k - blocks) * (shard >= blocks) for shard in shards)

    async def _on_combine(self, request: Combine, _: Incoming) -> Loaded:
        _check(request, self._shape.id)
        return Loaded(Done(), await self._combine(request, coding.multiply))


def _check(request: Combine, cluster: str) -> None:
    """Raise an InvalidError unless a peer's plan is for `cluster`, well formed, and small enough.

    A tree within these limits ends, and needs bounded memory.
    """
    level, count = [request.step], 0
    for _ in range(MAX_DEPTH):
        count += len(level)
        if not all(_is_sound(step, request) for step in level):
            raise InvalidError("a step of the plan is malformed or too large")
        level = [child for step in level for child in step.children]
    if level or count > MAX_STEPS or request.step.cluster != cluster:
        raise InvalidError("the plan is too large, or is for another peer")


def _is_sound(step: Step, request: Combine) -> bool:
    return (
        0 < step.width <= 256
        and len(step.matrix) == step.width * step.inputs
        and max(step.width, step.inputs) * request.length <= MAX_STEP_BYTES
        and (not step.shards or step.cluster in request.versions)
    )
