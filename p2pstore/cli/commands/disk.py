"""`disk` and `recode`."""

from collections.abc import Sequence
from typing import Annotated, TypeAlias

import typer

from p2pstore.cli import output
from p2pstore.cli.options import Json, Timeout, home
from p2pstore.cli.output import counted, size
from p2pstore.cli.running import with_client
from p2pstore.client.asynchronous import AsyncClient
from p2pstore.client.disks import location_of
from p2pstore.client.progress import STALL_SECONDS
from p2pstore.wire.messages.control import DiskStatus, Status

app = typer.Typer(help="Add, remove and list disks, while the peer serves.", no_args_is_help=True)

Place: TypeAlias = Annotated[
    str, typer.Argument(metavar="DIR", help="A folder, or tcp://HOST:PORT.")
]


def note_shared(places: Sequence[str], advice: str) -> None:
    """Say so if any two of these folders are on one file system."""
    from p2pstore.runtime.host.volumes import space

    devices = [place if place.startswith("tcp://") else space(place).device for place in places]
    if len({*devices}) < len(devices):
        output.complain(advice, "note")


def _note_shared_disks(disks: Sequence[DiskStatus]) -> None:
    note_shared(
        [disk.path for disk in disks if disk.state != "missing" and not disk.reason],
        "some of its disks are on one file system, and so will fail together",
    )


def _survives(status: Status) -> str:
    alone, disks = status.tolerance[0], sum(disk.state != "missing" for disk in status.members)
    return f"Of its {counted(disks, 'disk')}, the site now survives the loss of {alone} alone."


def _print(disks: Sequence[DiskStatus]) -> None:
    rows = [(d.path, d.state, size(d.used_bytes), size(d.free_bytes), d.reason) for d in disks]
    output.print_columns([("path", "state", "used", "free", ""), *rows])


@app.command("list")
def list_disks(context: typer.Context, as_json: Json = False) -> None:
    """Show each disk, with what the peer has there and may still put there."""
    disks = with_client(context, AsyncClient.disks)
    if as_json:
        output.print_json(disks)
    else:
        _print(disks)
        _note_shared_disks(disks)


@app.command()
def add(
    context: typer.Context,
    place: Place,
    wait: Annotated[bool, typer.Option(help="Return when the bands have moved to it.")] = False,
    timeout: Timeout = STALL_SECONDS,
    as_json: Json = False,
) -> None:
    """Add a disk. A peer with members becomes a pool first, which the first release cannot open."""

    async def work(client: AsyncClient) -> Status:
        with output.progress_bar("moving bands") as progress:
            await client.add_disk(place, wait=wait, timeout=timeout, progress=progress)
        return await client.status()

    status = with_client(context, work)
    _note_shared_disks(status.disks)
    outlook = _survives(status) if wait else "Bands move to it in the background: see `disk list`."
    output.report(as_json, status.disks, f"Added {location_of(place)}. {outlook}")


@app.command()
def remove(
    context: typer.Context,
    place: Place,
    force: Annotated[
        bool, typer.Option("--force", help="Even if the site then survives fewer disks.")
    ] = False,
    timeout: Timeout = STALL_SECONDS,
    as_json: Json = False,
) -> None:
    """Move or rebuild a disk's bands on the others, and return when it is not needed."""

    async def work(client: AsyncClient) -> tuple[bool, Status]:
        was_missing = any(disk.state == "missing" for disk in await client.disks())
        with output.progress_bar("moving bands") as progress:
            await client.remove_disk(place, force=force, timeout=timeout, progress=progress)
        return was_missing, await client.status()

    was_missing, status = with_client(context, work)
    line = f"{location_of(place)} is no longer needed. {_survives(status)}"
    if was_missing and status.problems:
        for problem in status.problems:
            output.complain(problem, "warning")
        line = (
            f"{location_of(place)} is out of the pool. Keep it until `status` has no problem: it "
            "may hold the only copy of something, which `disk add` would take back."
        )
    output.report(as_json, status.disks, line)


@app.command()
def pool(context: typer.Context, as_json: Json = False) -> None:
    """Make a pool of this peer's members, where they are. The first release cannot open it then."""

    async def work(client: AsyncClient) -> tuple[DiskStatus, ...]:
        await client.make_pool()
        return await client.disks()

    disks = with_client(context, work)
    output.report(as_json, disks, f"Its {counted(len(disks), 'disk')} are a pool.")


@app.command()
def invite(context: typer.Context, as_json: Json = False) -> None:
    """Print a token with which `member serve` can be a new disk of this pool."""
    from p2pstore.daemon import enrol

    token = enrol.invite_disk(home(context)).token()
    output.report(as_json, {"token": token}, token)


def recode(
    context: typer.Context,
    k: Annotated[int | None, typer.Option("--k", help="It cannot fall.")] = None,
    r: Annotated[int | None, typer.Option("--r")] = None,
    delta: Annotated[int | None, typer.Option("--delta", help="It cannot fall.")] = None,
    as_json: Json = False,
) -> None:
    """Change this site's code while it serves. What is not named stays as it is."""
    if (k, r, delta) == (None, None, None):
        raise typer.BadParameter("give --k, --r or --delta")

    async def work(client: AsyncClient) -> Status:
        with output.progress_bar("encoding", in_bytes=False) as progress:
            await client.recode(k=k, r=r, delta=delta, progress=progress)
        return await client.status()

    now = with_client(context, work)
    output.report(
        as_json,
        {"k": now.k, "r": now.r, "delta": now.delta, "tolerance": now.tolerance},
        f"Its code is k={now.k} r={now.r} delta={now.delta}. {_survives(now)}",
    )
