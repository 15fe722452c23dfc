"""Writes every row anew in another code, beside the cluster's own shards, while that goes on.

No piece or fold changes, so no other peer is asked. A piece keeps the blocks that it has, and any
further data slots of its row are empty. Parity columns are kept, added or left off at the end.
"""

from collections.abc import Mapping
from functools import partial

from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.editor import version_of
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.store import Rows
from p2pstore.cluster.splitting.progress import Prepared
from p2pstore.code.parameters import Parameters
from p2pstore.disks import row_state
from p2pstore.disks.pool.draft import Draft
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.disks.shard import ShardHeader
from p2pstore.errors import RefusedError, UnwritableError
from p2pstore.model import codec
from p2pstore.model.manifest import Manifest
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer, Runtime


def recode(
    old: Manifest, shards: Mapping[int, Buffer], code: Parameters
) -> tuple[Manifest, dict[int, Buffer]]:
    """Return a row's manifest and shards in `code`, given all of its present shards."""
    new, r = codec.replace(old, k=code.k, columns=code.parity_columns), len(old.columns)
    assert code.k >= old.k
    assert new.columns[:r] == old.columns[: code.r]
    result = {slot: shards[slot] if slot < old.k else b"" for slot in range(code.k) if old.piece}
    result |= {code.k + column: shards[old.k + column] for column in range(min(r, code.r))}
    if added := range(code.k + r, code.n):
        result |= coding.rebuild(new, result, added)
    assert code.n - 1 in result, "a whole row determines any further parity"
    return new, result


class Recoder:
    """Implements `api.Recoder`, for one attempt at one change of code."""

    def __init__(
        self, runtime: Runtime, pool: DiskPool, rows: Rows, index: RowIndex, code: Parameters
    ) -> None:
        self._runtime = runtime
        self._pool = pool
        self._rows = rows
        self._index = index
        self._code = code
        self._draft = Draft(pool, code)
        self._prepared = Prepared(pool, index)

    def check_room(self) -> None:
        usage = self._index.usage()
        parity = max(0, usage.shard_bytes - usage.piece_bytes) / self._pool.terms.code.r
        if (needed := int(usage.piece_bytes + parity * self._code.r)) > self._draft.room:
            raise RefusedError(
                f"its rows take {needed} bytes in the new code, and the disks have room for "
                f"{self._draft.room} beside the old ones: `disk add` another first"
            )

    async def clear(self) -> None:
        await self._draft.clear()

    async def outdated(self) -> list[int]:
        return await self._prepared.outdated()

    async def seal(self) -> None:
        await self._draft.seal()

    async def prepare(self, row: int) -> None:
        async with self._rows.open(row) as state:
            old, shards = state.manifest, dict[int, Buffer]()
            if len(state.holdings) < self._pool.terms.code.n or self._index.missing(state):
                raise UnwritableError(f"row {row} is waiting for repair")
            if old.pieces:
                version = version_of(state.generation, old)
                found = await self._rows.read(row, state.shards, version, 0, old.width)
                if len(found) < len(state.shards):
                    await self._rows.reload(state)
                    raise UnwritableError(f"row {row} has a bad shard")
                work = partial(recode, old, found, self._code)
                new, shards = await self._runtime.compute(old.width * old.k, work)

            async def write(slot: int) -> None:
                member, reserve = self._draft.member(slot, row)
                if slot in shards:
                    # A new generation, so that no plan made for the old code mistakes its parity.
                    manifest, body = row_state.header_manifest(new, slot), shards[slot]
                    place = self._pool.terms.own.cluster, slot, row, state.generation + 1
                    await member.mend(ShardHeader(*place, len(body), manifest), body, reserve)
                elif row in self._prepared:
                    await member.remove(row, current=True)

            await tasks.gather(write, range(self._code.n))
            if generation := self._index.generation(row):
                self._prepared[row] = generation
            else:
                self._prepared.pop(row, None)
