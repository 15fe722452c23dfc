"""`init`, `invite`, `join` and `serve`. They import the daemon only when they run."""

import gc
import os
import re
import socket
import sys
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeAlias

import typer
from msgspec.structs import asdict

from p2pstore.cli import output
from p2pstore.cli.commands.disk import note_shared
from p2pstore.cli.options import BlockSize, Delta, Json, K, Neighbors, R, home, listed, read_token
from p2pstore.cli.running import run, run_daemon
from p2pstore.code.parameters import Parameters

if TYPE_CHECKING:
    from p2pstore.daemon.enrol import PeerSpec


Name: TypeAlias = Annotated[
    str | None,
    typer.Option(
        help="The peer's name in addresses.", show_default="the host's or the home's name"
    ),
]
Members: TypeAlias = Annotated[
    list[str] | None,
    typer.Option(
        "--member",
        metavar="PLACE",
        help="A folder, best on a disk of its own, or tcp://HOST:PORT. Give it k + r times.",
        show_default="folders inside the home",
    ),
]
Disks: TypeAlias = Annotated[
    list[str] | None,
    typer.Option(
        "--disk",
        metavar="PLACE",
        help="A folder on a disk of any size, or tcp://HOST:PORT. Give any number, for a pool. "
        "Without --k, --r and --delta, a code is chosen to suit.",
    ),
]
Listen: TypeAlias = Annotated[
    str, typer.Option(metavar="HOST:PORT", help="Port 0 picks a free one.")
]
Advertise: TypeAlias = Annotated[
    str, typer.Option(metavar="HOST:PORT", help="Where other peers dial, if not at --listen.")
]
Token: TypeAlias = Annotated[
    str, typer.Argument(metavar="TOKEN", help="What `invite` printed, or - for standard input.")
]
MaxNeighbors: TypeAlias = Annotated[int, typer.Option(min=0, max=255, help="Refuse any more.")]

_SAVE_A_KIT = (
    "Save a recovery kit now, away from this machine: `recovery-kit FILE`. Without the secret in "
    "it, the disks cannot be read."
)


def _spec(context: typer.Context) -> "PeerSpec":
    """The options that `init` and `join` share."""
    from p2pstore.daemon.enrol import PeerSpec

    given = context.params
    code = {x: given[x] for x in ("k", "r", "delta") if given[x] is not None}
    return PeerSpec(
        name=_default_name(home(context)) if given["name"] is None else given["name"],
        parameters=Parameters(**code),
        block_bytes=given["block_size"],
        max_neighbors=given["max_neighbors"],
        members=given["members"] or (),
        listen=given["listen"],
        advertise=given["advertise"],
        disks=given["disks"] or (),
        chooses_code=bool(given["disks"]) and not code,
    )


def _default_name(path: Path) -> str:
    """The home's name, or the host's if the home has the usual one."""
    name = path.resolve().name
    if name.lstrip(".") == "p2pstore":
        name = socket.gethostname().partition(".")[0]
    return re.sub(r"[^\w-]+", "-", name)[:16].strip("-")


def _note_shared_disks(spec: "PeerSpec") -> None:
    advice = "some members share a disk, and so will fail together: --disk or --member places them"
    if spec.disks:
        note_shared(spec.disks, "some disks are on one file system, and so will fail together")
    elif spec.members:
        note_shared(spec.members, advice)
    else:
        output.complain(advice, "note")


def _survival(path: Path, spec: "PeerSpec") -> tuple[dict[str, object], list[str]]:
    """What a new pool survives, as JSON values and as sentences. Nothing for members."""
    from p2pstore.daemon import enrol

    if not spec.disks:
        return {}, []
    code, alone, short = enrol.survival(path)
    values = {"k": code.k, "r": code.r, "delta": code.delta, "survives_disks_alone": alone}
    chosen = "Chose" if spec.chooses_code else "Its code is"
    lines = [
        f"{chosen} k={code.k} r={code.r} delta={code.delta}. Alone, it survives "
        f"{output.counted(alone, 'lost disk') if alone else 'no lost disk'}."
    ]
    if not short:
        lines.append("With its neighbors' help, it survives the loss of the whole site.")
    else:
        lines.append(
            "It does not yet survive the loss of its site: that takes more neighbors, whose deltas "
            f"add up to {short}."
        )
        if spec.chooses_code:
            lines.append(
                "The code is meant for three or more sites that store alike. For two, or for "
                "unequal amounts, start from `plan --suggest`."
            )
    return {**values, "survives_site_loss": not short}, lines


def init(
    context: typer.Context,
    name: Name = None,
    members: Members = None,
    disks: Disks = None,
    k: K = None,
    r: R = None,
    delta: Delta = None,
    block_size: BlockSize = None,
    max_neighbors: MaxNeighbors = 255,
    listen: Listen = "127.0.0.1:0",
    advertise: Advertise = "",
    as_json: Json = False,
) -> None:
    """Found a new network, with this peer as its first."""
    from p2pstore.daemon import enrol

    spec = _spec(context)
    enrol.create(home(context), spec)
    _note_shared_disks(spec)
    values, lines = _survival(home(context), spec)
    output.report(
        as_json,
        {"name": spec.name, "home": home(context)} | values,
        f"Created {spec.name} in {home(context)}. Next: `serve`, and `invite` other peers.",
        *lines,
        _SAVE_A_KIT,
    )


def invite(context: typer.Context, as_json: Json = False) -> None:
    """Print a token with which another peer can join."""
    from p2pstore.daemon import enrol

    token = enrol.invite(home(context)).token()
    output.report(as_json, {"token": token}, token)
    if sys.stdout.isatty():
        output.complain("this token holds the network's secret: pass it on privately", "note")


def join(
    context: typer.Context,
    token: Token,
    neighbors: Neighbors = None,
    name: Name = None,
    members: Members = None,
    disks: Disks = None,
    k: K = None,
    r: R = None,
    delta: Delta = None,
    block_size: BlockSize = None,
    max_neighbors: MaxNeighbors = 255,
    listen: Listen = "127.0.0.1:0",
    advertise: Advertise = "",
    as_json: Json = False,
) -> None:
    """Join a network, and negotiate with neighbors."""
    from p2pstore.daemon import enrol
    from p2pstore.home.invitation import Invitation

    invitation = Invitation.parse(read_token(token))
    spec = _spec(context)
    joined = run(lambda: enrol.join(home(context), spec, invitation, listed(neighbors)))
    _note_shared_disks(spec)
    for problem in joined.problems:
        output.complain(problem, "warning")
    linked = ", ".join(joined.neighbors) or "none yet"
    values, lines = _survival(home(context), spec)
    output.report(
        as_json,
        {"name": spec.name, "home": home(context)} | asdict(joined) | values,
        f"{spec.name} has joined. Its neighbors: {linked}. Next: `serve`.",
        *lines,
        _SAVE_A_KIT,
    )


def serve(
    context: typer.Context,
    s3: Annotated[bool, typer.Option("--s3", help="Serve S3, by default on loopback.")] = False,
    s3_listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve S3 at this address.")
    ] = None,
    web_listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="For the status page and metrics. '' is nowhere."),
    ] = None,
    tls_certificate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Serve both over HTTPS.")
    ] = None,
    tls_key: Annotated[
        Path | None, typer.Option(metavar="FILE", show_default="in the certificate's file")
    ] = None,
) -> None:
    """Run the peer in the foreground, until SIGTERM or Ctrl-C. Options override config.toml."""
    # Plans use numpy for tiny integer matrices only, so its pool of threads would just idle.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()  # Modules are not garbage.
    from p2pstore.daemon.peer import Peer
    from p2pstore.daemon.process import open_daemon
    from p2pstore.home.home import Home
    from p2pstore.home.listening import DEFAULT_LISTEN
    from p2pstore.services import open_services

    gc.freeze()
    gc.enable()

    def services(peer: Peer, served: Home) -> AbstractAsyncContextManager[None]:
        given = {
            "s3": (served.settings.s3 or DEFAULT_LISTEN) if s3 and not s3_listen else s3_listen,
            "web": web_listen,
            "tls_certificate": tls_certificate and tls_certificate.absolute(),
            "tls_key": (key := tls_key or tls_certificate) and key.absolute(),
        }
        return open_services(peer, served, {k: str(v) for k, v in given.items() if v is not None})

    run_daemon(lambda: open_daemon(home(context), services=services), Peer.retirement)
