"""`link`, `unlink`, `leave`, `evict` and `split`."""

from pathlib import Path
from typing import Annotated, TypeAlias

import typer

from p2pstore.cli import completers, output
from p2pstore.cli.options import Json, ShareDelta, ShareK, ShareR, Timeout, home
from p2pstore.cli.running import with_client
from p2pstore.client.asynchronous import AsyncClient
from p2pstore.client.progress import STALL_SECONDS
from p2pstore.wire.messages.control import Status

Peer: TypeAlias = Annotated[str, typer.Argument(metavar="PEER", autocompletion=completers.peers)]


def _report_neighbors(status: Status, as_json: bool) -> None:
    survives = status.hierarchy[-1] >= len(status.members)
    output.report(
        as_json,
        {
            "name": status.name,
            "neighbors": status.neighbors,
            "hierarchy": status.hierarchy,
            "survives_site_loss": survives,
        },
        f"The neighbors of {status.name}: {', '.join(status.neighbors) or 'none'}.",
    )
    if not survives:
        output.complain(f"{status.name} would not survive the loss of its whole site", "warning")


def link(
    context: typer.Context, peer: Peer, timeout: Timeout = STALL_SECONDS, as_json: Json = False
) -> None:
    """Make a peer a neighbor, and fold what is already stored."""

    async def work(client: AsyncClient) -> Status:
        with output.progress_bar("folding", in_bytes=False) as progress:
            await client.link(peer, timeout=timeout, progress=progress)
        return await client.status()

    _report_neighbors(with_client(context, work), as_json)


def unlink(
    context: typer.Context, peer: Peer, timeout: Timeout = STALL_SECONDS, as_json: Json = False
) -> None:
    """Unfold everything between this peer and a neighbor. For a partner, withdraw the cycle."""

    async def work(client: AsyncClient) -> Status:
        with output.progress_bar("unfolding", in_bytes=False) as progress:
            await client.unlink(peer, timeout=timeout, progress=progress)
        return await client.status()

    _report_neighbors(with_client(context, work), as_json)


def leave(
    context: typer.Context,
    heir: Annotated[
        str,
        typer.Option(
            metavar="PEER",
            help="Who inherits.",
            show_default="the neighbor with most room",
            autocompletion=completers.peers,
        ),
    ] = "",
    timeout: Timeout = STALL_SECONDS,
    as_json: Json = False,
) -> None:
    """Hand this peer's objects to an heir, and leave the network."""
    with output.progress_bar("leaving", in_bytes=False) as progress:
        done = with_client(context, lambda c: c.leave(heir, timeout=timeout, progress=progress))
    output.report(
        as_json,
        {"heir": done.heir},
        f"This peer has left. Its addresses go on working, and {done.heir} has its objects.",
    )


def evict(
    context: typer.Context,
    peers: Annotated[
        list[str],
        typer.Argument(
            metavar="PEER...",
            help="Name together those lost together.",
            autocompletion=completers.peers,
        ),
    ],
    give_up: Annotated[
        bool, typer.Option("--give-up", help="Delete whatever cannot be decoded.")
    ] = False,
    timeout: Timeout = STALL_SECONDS,
    as_json: Json = False,
) -> None:
    """Inherit the objects of a peer that is gone for good, and drop it from the network."""
    with output.progress_bar("evicting", in_bytes=False) as progress:
        done = with_client(
            context, lambda c: c.evict(*peers, give_up=give_up, timeout=timeout, progress=progress)
        )
    outcome = f"is evicted. Its addresses go on working, and {done.heir} has its objects."
    output.report(as_json, done, *(f"{peer} {outcome}" for peer in peers))


def split(
    context: typer.Context,
    name: Annotated[str, typer.Argument(metavar="NEW", help="The new peer's name.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Its home, on this machine.")],
    k: ShareK = None,
    r: ShareR = None,
    delta: ShareDelta = None,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", show_default="this peer's host, and a free port")
    ] = "",
    advertise: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where others dial it, if not at --listen.")
    ] = "",
    disks: Annotated[
        list[str] | None,
        typer.Option("--disk", metavar="DIR", help="One of a pool's disks that it is to have."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Give part of this peer's members to a new peer. Only in a pool does data move."""
    from p2pstore.home.home import Home
    from p2pstore.runtime.host.system import SystemDisk

    with output.progress_bar("splitting", in_bytes=False) as progress:
        with_client(
            context,
            lambda c: c.split(
                name,
                folder,
                k=k,
                r=r,
                delta=delta,
                listen=listen,
                advertise=advertise,
                disks=disks or (),
                progress=progress,
            ),
        )
    old, new = home(context), Home.load(SystemDisk(), folder.absolute())
    if inside := [
        str(root)
        for root in new.folders.values()
        if root.is_relative_to(old) and not root.is_relative_to(new.path)
    ]:
        output.complain(
            f"members of {name} could not be moved out of {old}, so never delete it: "
            + ", ".join(inside),
            "warning",
        )
    output.report(
        as_json,
        {"name": name, "home": new.path, "members_in_old_home": inside},
        f"{name} has split off. Next, and soon: `--home {folder} serve`.",
    )
