"""Decides when the dead piece of an evicted cluster may be refolded away.

Nobody can unfold it, so it stays decodable only while nearly all its neighbors still hold it. A
neighbor whose parity also holds a piece of another lost site needs it, to decode that one.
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
    """Raise unless each live piece that shares any parity with this one decodes by itself."""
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
