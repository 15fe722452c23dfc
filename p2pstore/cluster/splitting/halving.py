"""Works out the parity of both halves of a split, as in the paper's Algorithm 3.

It needs only the cluster's own shards. They determine the piece m and the sum s of the neighbors'
cross parities, and each half keeps its own blocks of both. Each half also folds the other's piece,
so the two become neighbors.
"""

from collections.abc import Mapping

from p2pstore.cluster.rows import coding
from p2pstore.code import field, kernel
from p2pstore.model.lineage import Division
from p2pstore.model.manifest import Fold, Manifest
from p2pstore.runtime.seam import Buffer


def halve(
    division: Division, manifest: Manifest, shards: Mapping[int, Buffer]
) -> dict[str, tuple[Manifest, list[bytearray]]] | None:
    """Return each half's manifest and parity shards for one row, by the half's id.

    Returns None if `shards` do not determine them, or if the row has a fold of a higher level,
    since only the first can be halved.
    """
    solved = _solve(manifest, shards)
    if solved is None or any(f.slots != division.before.fold_rows for f in manifest.folds):
        return None
    parts = {
        side: division.part(manifest.piece, side) if manifest.piece else None
        for side in division.sides
    }
    halves = {}
    for side in division.sides:
        half, own, other = division.half(side), parts[side], parts[division.other(side)]
        slots = half.fold_rows
        folds = [Fold(f.piece, division.share(f.columns, side), slots) for f in manifest.folds]
        rows = (own.rows if own else b"") + (slots if folds else b"")
        blocks = [solved[row] for row in rows]
        if other and slots:
            folds.append(mutual := Fold(other, division.columns_for(side), slots))
            B = field.cauchy(other.rows, mutual.columns)
            cross = coding.multiply(B.T.tobytes(), len(slots), [solved[r] for r in other.rows])
            rows, blocks = rows + slots, blocks + coding.cut(cross, len(slots), manifest.width)
        new = Manifest(half.k, half.parity_columns, own, tuple(folds) if slots else ())
        parity = [bytearray(new.width) for _ in half.parity_columns]
        if new.pieces:
            matrix = field.cauchy(rows, half.parity_columns).T.tobytes()
            kernel.multiply(matrix, [block[: new.width] for block in blocks], parity)
        halves[side] = new, parity
    return halves


def _solve(manifest: Manifest, shards: Mapping[int, Buffer]) -> dict[int, memoryview] | None:
    """Return the blocks of m and s by row indicator, or None if `shards` do not determine them."""
    view = coding.Unknowns().view("", manifest, tuple(shards))
    rows = (manifest.piece.rows if manifest.piece else b"") + view.slots
    wanted = field.identity(view.k + len(view.slots))[0 if manifest.piece else view.k :]
    weights = field.express(wanted, view.equations(view.shards))
    if weights is None:
        return None
    blocks = coding.cut(bytearray(len(rows) * manifest.width), len(rows), manifest.width)
    kernel.multiply(weights.tobytes(), [shards[member] for member in view.shards], blocks)
    return dict(zip(rows, blocks, strict=True))
