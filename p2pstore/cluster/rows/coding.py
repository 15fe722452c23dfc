"""The arithmetic of one row: cutting a piece into blocks, cross parities, and parity updates.

Nothing here does I/O, so callers may run it in a thread. Y(rows; columns) is the Cauchy matrix with
those indicators. A block that is short counts as padded with zeros.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import xxhash

from p2pstore.code import field, kernel
from p2pstore.code.decoding.views import ClusterView, Contribution, Unknown
from p2pstore.model import codec
from p2pstore.model.manifest import Fold, Manifest, Piece
from p2pstore.runtime.seam import Buffer


def digest(*content: Buffer) -> bytes:
    """Return the XXH3-128 of these buffers laid end to end, as a `Piece` records it."""
    hasher = xxhash.xxh3_128()
    for part in content:
        hasher.update(part)
    return hasher.digest()


def cut(data: Buffer, count: int, width: int) -> list[memoryview]:
    """Return `count` views of `data`, each of `width`. Those at the end may be short or empty."""
    view = memoryview(data)
    return [view[i * width : (i + 1) * width] for i in range(count)]


def blocks_of(piece: Piece, content: Buffer) -> list[memoryview]:
    return cut(content, len(piece.rows), piece.width)


def data_shards(piece: Piece, content: Buffer, k: int) -> dict[int, Buffer]:
    """Return the shard of each of `k` data members, of which the `padding` have empty ones."""
    assert len(piece.rows) <= k
    return dict(enumerate(cut(content, k, piece.width)))


def padding(manifest: Manifest) -> range:
    """Return the data members beyond the blocks of a piece that is from before k was raised."""
    return range(len(manifest.piece.rows), manifest.k) if manifest.piece else range(0)


def unpadded(manifest: Manifest, members: Iterable[int]) -> tuple[Manifest, dict[int, int]]:
    """Return a row as if it had no `padding`, and the number that each other member then has.

    That is how a row is shown to the decoder and to other peers, so they need not know of padding.
    """
    pad = padding(manifest)
    numbers = {m: m - len(pad) * (m >= manifest.k) for m in members if m not in pad}
    return codec.replace(manifest, k=pad.start) if pad else manifest, numbers


def multiply(matrix: bytes, count: int, inputs: Sequence[Buffer], width: int = 0) -> bytearray:
    """Return `count` linear combinations of `inputs`, laid end to end.

    `matrix` has a row of coefficients for each. Each is as long as the longest input, or as `width`
    if that is more.
    """
    width = max([width, *map(len, inputs)])
    result = bytearray(count * width)
    kernel.multiply(matrix, inputs, cut(result, count, width))
    return result


def multiply_apart(matrix: bytes, count: int, inputs: Sequence[Buffer]) -> list[Buffer]:
    """Return the combinations of `multiply` as separate blocks.

    A block that is simply one of the inputs is that same buffer, which saves a copy.
    """
    width = max(map(len, inputs), default=0)
    rows = [bytes(row) for row in cut(matrix, count, len(inputs))]
    blocks: dict[bytes, Buffer] = {
        row: inputs[row.index(1)]
        for row in rows
        if sum(row) == 1 and len(inputs[row.index(1)]) == width
    }
    if rest := [row for row in rows if row not in blocks]:
        products = cut(multiply(b"".join(rest), len(rest), inputs), len(rest), width)
        blocks.update(zip(rest, products, strict=True))
    return [blocks[row] for row in rows]


@lru_cache(maxsize=1024)
def _matrix(rows: bytes, columns: bytes, *, adding: bool = False) -> bytes:
    """Return Y(rows; columns) as the kernel takes it. If `adding`, the old sums are inputs too.

    They come before the blocks.
    """
    Y = field.cauchy(rows, columns).T
    return (np.hstack([field.identity(len(columns)), Y]) if adding else Y).tobytes()


def cross_parity(piece: Piece, content: Buffer, columns: bytes) -> bytearray:
    """Return the blocks that a piece gives to a neighbor, one for each of `columns`, end to end."""
    return multiply(
        _matrix(piece.rows, columns), len(columns), blocks_of(piece, content), piece.width
    )


def add_to_parity(
    parity: Mapping[int, Buffer], manifest: Manifest, rows: bytes, blocks: Sequence[Buffer]
) -> dict[int, Buffer] | None:
    """Return each member's parity plus blocks·Y(rows; its column), as long as `manifest` needs.

    Adding again is subtracting. Returns None if the parity gets shorter and what would be cut off
    is not zero, which shows that the blocks are not what was once added.
    """
    assert len(rows) == len(blocks)
    columns = bytes(manifest.columns[member - manifest.k] for member in parity)
    matrix = _matrix(rows, columns, adding=True)
    total = multiply(matrix, len(parity), [*parity.values(), *blocks], manifest.width)
    width = len(total) // len(parity)
    shards = cut(total, len(parity), width)
    cut_off = (np.frombuffer(shard[manifest.width :], np.uint8) for shard in shards)
    if width > manifest.width and any(rest.any() for rest in cut_off):
        return None
    return {member: shard[: manifest.width] for member, shard in zip(parity, shards, strict=True)}


def encode(
    manifest: Manifest, members: Sequence[int], content: Buffer, crosses: Mapping[Fold, Buffer]
) -> dict[int, Buffer]:
    """Return these parity members' shards, computed anew from the piece and each cross parity."""
    rows = manifest.piece.rows if manifest.piece else b""
    blocks = blocks_of(manifest.piece, content) if manifest.piece else []
    for fold, cross in crosses.items():
        rows += fold.slots
        blocks += cut(cross, len(fold.slots), fold.piece.width)
    columns = bytes(manifest.columns[member - manifest.k] for member in members)
    shards = [bytearray(manifest.width) for _ in members]
    kernel.multiply(_matrix(rows, columns), blocks, shards)
    return dict(zip(members, shards, strict=True))


def rebuild(
    manifest: Manifest, shards: Mapping[int, Buffer], wanted: Sequence[int]
) -> dict[int, Buffer]:
    """Return the shards of all the `wanted` members, or none if `shards` do not determine them.

    Data shards come back without their padding, as they are stored.
    """
    if pad := padding(manifest):
        plain, numbers = unpadded(manifest, [*shards, *wanted])
        real = [member for member in wanted if member not in pad]
        given = {numbers[member]: shard for member, shard in shards.items() if member not in pad}
        found = rebuild(plain, given, [numbers[member] for member in real]) if real else {}
        return {m: b"" if m in pad else found[numbers[m]] for m in wanted if found or not real}
    view = Unknowns().view("", manifest, tuple(shards))
    weights = field.express(view.equations(tuple(wanted)), view.equations(view.shards))
    if weights is None:
        return {}
    result = [memoryview(bytearray(manifest.width)) for _ in wanted]
    kernel.multiply(weights.tobytes(), [shards[member] for member in view.shards], result)
    rebuilt: dict[int, Buffer] = {}
    for member, shard in zip(wanted, result, strict=True):
        if (piece := manifest.piece) and member < manifest.k:
            shard = shard[: max(0, min(piece.width, piece.size - member * piece.width))]
        rebuilt[member] = shard
    return rebuilt


class Unknowns:
    """Translates the pieces and manifests of one row into the decoding planner's terms.

    One piece gets the same `Unknown` in every cluster's view. `offset` is where in the blocks the
    decoding starts. A piece that is no wider than that is all padding there, and so is left out.
    """

    def __init__(self, offset: int = 0) -> None:
        self._offset = offset
        self._named: dict[bytes, Unknown] = {}

    def of(self, piece: Piece) -> Unknown:
        if piece.id not in self._named:
            ordinal = sum(other.cluster == piece.cluster for other in self._named.values())
            self._named[piece.id] = Unknown(piece.cluster, ordinal, piece.rows)
        return self._named[piece.id]

    def view(self, cluster: str, manifest: Manifest, shards: tuple[int, ...]) -> ClusterView:
        """Return the planner's view of a cluster that has this manifest and these good `shards`."""
        piece = manifest.piece if manifest.piece and manifest.piece.width > self._offset else None
        folds = [
            Contribution(self.of(fold.piece), fold.columns, fold.slots)
            for fold in sorted(manifest.folds, key=lambda fold: fold.piece.cluster)
            if fold.piece.width > self._offset
        ]
        if not piece:
            shards = tuple(member for member in shards if member >= manifest.k)
        own = self.of(piece) if piece else None
        return ClusterView(cluster, manifest.k, manifest.columns, own, tuple(folds), shards)
