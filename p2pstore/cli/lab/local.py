"""`local`: networks on one machine."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeAlias

import typer
from msgspec.structs import asdict, replace

from p2pstore.cli import completers, output
from p2pstore.cli.options import (
    BlockSize,
    Delta,
    Floor,
    Gamma,
    Json,
    K,
    Levels,
    R,
    ShareDelta,
    ShareK,
    ShareR,
    listed,
    neighbors_option,
    read_topology,
)
from p2pstore.cli.running import run
from p2pstore.code.layout.cycles import DEFAULT_FLOOR
from p2pstore.code.parameters import Parameters
from p2pstore.errors import InvalidError

if TYPE_CHECKING:
    from p2pstore.lab.local import LocalNetwork

app = typer.Typer(help="Run a network of peer processes on this machine.", no_args_is_help=True)

_DEFAULT_TOPOLOGY = "complete:5"

Folder: TypeAlias = Annotated[Path, typer.Argument(metavar="DIR", help="The network's folder.")]
Peer: TypeAlias = Annotated[
    str, typer.Argument(metavar="PEER", autocompletion=completers.local_peers)
]
Member: TypeAlias = Annotated[
    int | None, typer.Option(metavar="INDEX", help="One of its member processes instead.")
]


def _network(folder: Path) -> "LocalNetwork":
    from p2pstore.lab.local import LocalNetwork

    return LocalNetwork(folder)


@app.command()
def up(
    folder: Folder,
    topology: Annotated[
        str | None,
        typer.Option(
            metavar="TOPOLOGY",
            help="A form or a file, as for plan.",
            show_default=_DEFAULT_TOPOLOGY,
            autocompletion=completers.topologies,
        ),
    ] = None,
    k: K = None,
    r: R = None,
    delta: Delta = None,
    levels: Levels = None,
    floor: Floor = DEFAULT_FLOOR,
    gamma: Gamma = 1,
    block_size: BlockSize = None,
    member_processes: Annotated[
        bool, typer.Option("--member-processes", help="Run each member as a process too.")
    ] = False,
    disks: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=255, help="Give each peer a pool of N disks."),
    ] = None,
    s3: Annotated[bool, typer.Option("--s3", help="Give each peer an S3 endpoint.")] = False,
    as_json: Json = False,
) -> None:
    """Start one process for each peer. On an existing DIR, restart that network."""
    from p2pstore.lab.blueprint import Blueprint

    network = _network(folder)
    wanted = None
    if topology is not None or not network.exists:
        spec = _DEFAULT_TOPOLOGY if topology is None else topology
        loaded = read_topology(spec, k, r, delta, levels, floor, gamma)
        wanted = Blueprint.of(loaded.cooperation, block_size, member_processes, levels)
        pools = dict.fromkeys(wanted.peers if disks else (), disks or 0) | dict(loaded.pools)
        wanted = replace(wanted, pools=pools, disks=disks or 0)
        wanted.__post_init__()
    if wanted and not network.exists:
        network.create(wanted)
    elif disks not in (None, network.blueprint.disks):
        raise InvalidError(
            f"{folder} holds a network that was made with other disks: leave --disks out to "
            "restart it, and then use `disk add` and `disk remove`"
        )
    elif not network.blueprint.agrees_with(
        wanted, block_size, member_processes, k=k, r=r, delta=delta
    ):
        raise InvalidError(
            f"{folder} holds a network with another topology or code: leave those options out to "
            "restart it, or pick another folder"
        )
    elif levels not in (None, network.blueprint.levels):
        raise InvalidError(
            f"{folder} holds a network that was made with other levels: leave --levels out to "
            "restart it, and then run `levels` on any peer"
        )
    if s3:
        network.turn_on_s3()
    peers = run(network.up)
    departed = {gone.name for peer in peers for gone in peer.departed}
    lost = sorted(network.blueprint.codes.keys() - departed - {peer.name for peer in peers})
    if as_json:
        started = [
            {
                "name": p.name,
                "address": p.address,
                "home": network.home(p.name),
                **asdict(p.endpoints),
            }
            for p in peers
        ]
        output.print_json({"peers": started, "not_started": lost})
    else:
        output.print_columns(
            [(p.name, p.address, str(network.home(p.name)), p.endpoints.s3) for p in peers]
        )
    for name in lost:
        output.complain(f"{name} was not started, because its home is gone", "warning")


@app.command()
def down(folder: Folder) -> None:
    """Stop every peer."""
    run(_network(folder).down)


@app.command()
def kill(folder: Folder, peer: Peer, member: Member = None) -> None:
    """End one peer with SIGKILL."""
    run(lambda: _network(folder).kill(peer, member))


@app.command()
def start(folder: Folder, peer: Peer, member: Member = None) -> None:
    """Start one peer again."""
    run(lambda: _network(folder).start(peer, member))


@app.command()
def add(
    folder: Folder,
    peer: Annotated[str, typer.Argument(metavar="PEER")],
    neighbors: Annotated[str | None, neighbors_option(completers.local_neighbors)] = None,
    k: K = None,
    r: R = None,
    delta: Delta = None,
    as_json: Json = False,
) -> None:
    """Start a new peer, which joins. Its code is the first peer's, unless one is given."""
    from p2pstore.lab import changes

    network = _network(folder)
    first = next(iter(network.blueprint.peers.values()))
    code = Parameters(
        first.k if k is None else k,
        first.r if r is None else r,
        first.delta if delta is None else delta,
    )
    with output.progress_bar("folding", in_bytes=False) as progress:
        joined = run(lambda: changes.add(network, peer, code, listed(neighbors), progress))
    for problem in joined.problems:
        output.complain(problem, "warning")
    output.report(
        as_json,
        {"name": peer, "home": network.home(peer)} | asdict(joined),
        f"{peer} has joined. Its neighbors: {', '.join(joined.neighbors) or 'none'}.",
    )


@app.command()
def restore(
    folder: Folder,
    peer: Peer,
    wait: Annotated[bool, typer.Option(help="Return when the rebuild is done.")] = True,
    as_json: Json = False,
) -> None:
    """Rebuild a peer whose home was deleted, and say what cannot be decoded."""
    from p2pstore.lab import changes

    network = _network(folder)
    with output.progress_bar("rebuilding", in_bytes=False) as progress:
        outlook = run(lambda: changes.restore(network, peer, wait=wait, progress=progress))
    for warning in outlook.warnings:
        output.complain(warning, "warning")
    document = {"name": peer, "home": network.home(peer), **outlook._asdict()}
    output.report(as_json, document, f"{peer} is back.")


@app.command()
def split(
    folder: Folder,
    peer: Peer,
    new: Annotated[str, typer.Argument(metavar="NEW")],
    k: ShareK = None,
    r: ShareR = None,
    delta: ShareDelta = None,
    as_json: Json = False,
) -> None:
    """Split a peer in two, and start the new half."""
    from p2pstore.lab import changes

    network = _network(folder)
    with output.progress_bar("splitting", in_bytes=False) as progress:
        run(lambda: changes.split(network, peer, new, k=k, r=r, delta=delta, progress=progress))
    output.report(
        as_json, {"name": new, "home": network.home(new)}, f"{new} has split off from {peer}."
    )
