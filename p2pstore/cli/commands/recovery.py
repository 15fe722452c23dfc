"""`recovery-kit`, `restore` and `meet`. They import the daemon only when they run."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from p2pstore.cli import output
from p2pstore.cli.commands.peer import Disks, Members
from p2pstore.cli.options import Json, home, read_token
from p2pstore.cli.running import run
from p2pstore.client.asynchronous import open_session
from p2pstore.wire.messages.control import Meet

_AS_BEFORE = "with --kit, as it was"


def recovery_kit(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Or - for standard output.")],
    as_json: Json = False,
) -> None:
    """Write what, with the disks, brings this site back. It is small enough to print."""
    from p2pstore.daemon import recovery

    if as_json and str(file) == "-":
        raise typer.BadParameter("--json needs a FILE")
    kit = recovery.make_kit(home(context))
    if str(file) == "-":
        print(kit.text(), end="")
        return
    recovery.save_kit(kit, file)
    if file.resolve().is_relative_to(home(context).resolve()):
        output.complain("the kit is inside the home, and would be lost with it", "warning")
    output.report(
        as_json,
        {"name": kit.name, "file": file.absolute()},
        f"Wrote the recovery kit of {kit.name} to {file}. It holds the network's secret: print it "
        "or copy it to a safe place, away from this site.",
    )


def restore(
    context: typer.Context,
    arguments: Annotated[
        list[str],
        typer.Argument(
            metavar="[TOKEN] PEER",
            help="What `invite` printed, or - for standard input; and the peer that was lost.",
        ),
    ],
    kit: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A recovery kit, or -, in place of TOKEN."),
    ] = None,
    members: Members = None,
    disks: Disks = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", show_default=f"127.0.0.1:0; {_AS_BEFORE}")
    ] = None,
    advertise: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Where other peers dial, if not at --listen.",
            show_default=_AS_BEFORE,
        ),
    ] = None,
    meet: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST:PORT", help="With --kit: a peer that serves at a new address."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Bring back a peer that lost its home: from its kit and disks, or from any other peer."""
    from p2pstore.client.forecast import Outlook, forecast
    from p2pstore.daemon import enrol, recovery
    from p2pstore.home.invitation import Invitation
    from p2pstore.home.kit import MAX_FILE_BYTES, Kit
    from p2pstore.home.listening import DEFAULT_LISTEN
    from p2pstore.home.settings import Settings
    from p2pstore.membership.restore.from_kit import RestoreOptions

    if members and disks:
        raise typer.BadParameter("give either --member or --disk")
    if kit:
        name, *more = arguments  # As from `--member /mnt/*`.
        if more and not (members or disks):
            raise typer.BadParameter("--kit takes PEER alone, without TOKEN")
        piped = str(kit) == "-"
        loaded = (
            Kit.parse(sys.stdin.buffer.read(MAX_FILE_BYTES + 1))
            if piped
            else recovery.load_kit(kit)
        )
        places = *(members or disks or ()), *more
        wishes = RestoreOptions(places, listen, advertise, meet or (), bool(disks))
        rebuilt = run(lambda: recovery.restore(home(context), loaded, name, wishes))
        outlook = Outlook(None, tuple(rebuilt.warnings))
    elif len(arguments) != 2 or meet:
        raise typer.BadParameter("give either TOKEN PEER, or --kit FILE PEER with any --meet")
    else:
        token, name = arguments
        invitation = Invitation.parse(read_token(token))
        address = DEFAULT_LISTEN if listen is None else listen
        settings = Settings(
            tuple(members or ()), address, advertise or "", disks=tuple(disks or ())
        )
        made = run(lambda: enrol.restore(home(context), invitation, name, settings))
        outlook = run(lambda: forecast(made, invitation.address))
    for warning in outlook.warnings:
        output.complain(warning, "warning")
    output.report(
        as_json,
        {"name": name, "home": home(context), **outlook._asdict()},
        f"Restored the home of {name}. Next: `serve`, which rebuilds it, and `sync`.",
    )


def meet(
    context: typer.Context,
    address: Annotated[str, typer.Argument(metavar="HOST:PORT")],
    as_json: Json = False,
) -> None:
    """Tell this peer where another serves, if both have moved since they last spoke."""

    async def work() -> None:
        async with open_session(home(context)) as session:
            await session.call(Meet(address))

    run(work)
    output.report(as_json, {"address": address}, f"Met the peer at {address}.")
