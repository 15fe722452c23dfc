"""Decides when a dead piece that cannot be subtracted may be refolded away.

That is the piece of an evicted cluster, an orphan, or an own piece whose shards are hidden. It
stays decodable only while nearly all its cluster's neighbors still hold it. A neighbor whose parity
also holds a piece of another lost site needs it, to decode that one.
"""

from collections.abc import Awaitable, Callable

from p2pstore.cluster.rows.coding import Unknowns
from p2pstore.errors import RefusedError
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model.manifest import Piece
from p2pstore.runtime import tasks
from p2pstore.wire.messages.cluster import RowReport


async def check_unneeded(
    piece: Piece, directory: Directory, survey: Callable[[str, int], Awaitable[RowReport]]
) -> None:
    """Raise unless each live piece that shares any parity with this one decodes by itself.

    It surveys the row here, at every peer that is linked to the piece's cluster, and at the cluster
    of each such live piece.

    | Finding | Result |
    |---|---|
    | A survey fails | Its error |
    | A possible holder's report is not sound, and may have left out members | RefusedError |
    | A live piece's cluster is gone, or needs help to decode it | RefusedError |
    | Each other piece is retiring, or its cluster decodes it alone | It returns |
    """
    reports: dict[str, RowReport] = {}

    async def ask(clusters: set[str]) -> None:
        new = sorted(clusters - reports.keys())
        reports.update(
            zip(new, await tasks.gather(lambda c: survey(c, piece.row), new), strict=True)
        )

    await ask({directory.me, *directory.linked(piece.cluster)})
    if unsound := [c for c, report in reports.items() if not (report.sound or report.absent == 0)]:
        raise RefusedError(f"{directory.name(unsound[0])} cannot tell what its parity holds")
    dead = {piece.id}.union(*(report.retiring for report in reports.values()))
    sharing = {
        other: None
        for report in reports.values()
        if report.manifest.names(piece)
        for other in report.manifest.pieces
        if other.id not in dead
    }
    await ask(
        {other.cluster for other in sharing if not directory.departures.is_final(other.cluster)}
    )
    for other in sharing:
        home, unknowns = reports.get(other.cluster), Unknowns()
        if not home or not (
            other.id in home.retiring
            or unknowns.view("", home.manifest, home.shards).decodes_alone(unknowns.of(other))
        ):
            raise RefusedError(
                f"row {piece.row} of {directory.name(other.cluster)} may need what is left of "
                f"{directory.name(piece.cluster)} in order to be decoded"
            )
