"""`scrub`, `give-up`, `compact` and `member`."""

from pathlib import Path
from typing import Annotated

import typer

from p2pstore.cli import output
from p2pstore.cli.options import Json, home, read_token
from p2pstore.cli.output import counted, size
from p2pstore.cli.running import run_daemon, with_client
from p2pstore.client.asynchronous import AsyncClient
from p2pstore.client.losses import describe_losses
from p2pstore.errors import P2PStoreError

member = typer.Typer(help="Replace members, and run them as processes.", no_args_is_help=True)


def scrub(context: typer.Context, as_json: Json = False) -> None:
    """Check every shard now, and mend what is bad."""
    found = with_client(context, AsyncClient.scrub)
    checked = f"{counted(found.rows, 'row')} ({size(found.size)})"
    output.report(
        as_json, found, f"Checked {checked}, and mended {counted(found.mended, 'shard')}."
    )
    if found.absent:
        absent = ", ".join(map(str, found.absent))
        output.complain(
            f"members {absent} are missing: bring them back, or `member replace`", "warning"
        )
    if found.unreadable:
        raise P2PStoreError("some data cannot be decoded now: `give-up` lists it")
    if found.damaged:
        raise P2PStoreError(
            f"{counted(found.damaged, 'row')} cannot be mended now: {found.problem}"
        )


def give_up(
    context: typer.Context,
    yes: Annotated[bool, typer.Option("--yes", help="Drop it for good.")] = False,
    as_json: Json = False,
) -> None:
    """List what cannot be decoded. With --yes, drop it, so that the peer becomes whole again."""
    losses = with_client(context, lambda client: client.give_up(confirm=yes))
    lines = describe_losses(losses)
    if not lines and losses.segments and not yes:
        lines = ["Every object can be read. `give-up --yes` moves them out of damaged segments."]
    elif not lines:
        lines = ["Everything can be decoded."]
    elif yes:
        lines = ["Gave up:", *lines, "`sync` waits until the neighbors have refolded without it."]
    elif losses.doubts:
        lines = ["Cannot be decoded now:", *lines, "It may yet turn up:"]
        lines += (f"  {doubt}" for doubt in losses.doubts)
    else:
        lines = ["Cannot be decoded:", *lines, "Nothing was changed. `give-up --yes` drops it."]
    lines += (f"Pieces of {name} are lost here: run `give-up` there." for name in losses.elsewhere)
    if as_json:
        output.print_json(losses)
    else:
        for line in lines:
            output.say(line)


def compact(context: typer.Context, as_json: Json = False) -> None:
    """Reclaim deleted space now."""
    done = with_client(context, AsyncClient.compact)
    before, after = size(done.before.shard_bytes), size(done.after.shard_bytes)
    output.report(as_json, done, f"Shards here took {before}, and now {after}.")


@member.command()
def replace(
    context: typer.Context,
    index: Annotated[int | None, typer.Argument(metavar="[INDEX]", min=0, max=255)] = None,
    path: Annotated[
        str | None,
        typer.Argument(metavar="[PATH]", help="A folder or tcp://HOST:PORT, if it is a new one."),
    ] = None,
    missing: Annotated[
        bool, typer.Option("--missing", help="Every member that is missing.")
    ] = False,
    wait: Annotated[bool, typer.Option(help="Return when the rebuild is done.")] = True,
    as_json: Json = False,
) -> None:
    """Adopt empty members, and rebuild them."""
    if missing == (index is not None):
        raise typer.BadParameter("give either INDEX or --missing")
    done = with_client(context, lambda client: client.replace_member(index, path, wait=wait))
    if as_json:
        output.print_json(done)
    elif not done.members:
        output.say("No member is missing.")
    elif wait and not done.outstanding:
        output.say(f"Rebuilt {counted(len(done.members), 'member')}.")
    else:
        left = f": {'; '.join(done.outstanding)}" if done.outstanding else ""
        output.say(
            f"Adopted {counted(len(done.members), 'member')}. Work goes on in the background{left}"
        )


@member.command()
def invite(
    context: typer.Context,
    index: Annotated[int, typer.Argument(metavar="INDEX")],
    as_json: Json = False,
) -> None:
    """Print a token with which a process can be this member."""
    from p2pstore.daemon import enrol

    token = enrol.invite_member(home(context), index).token()
    output.report(as_json, {"token": token}, token)


@member.command()
def serve(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    token: Annotated[
        str | None,
        typer.Option(
            metavar="TOKEN", help="From `member invite`, or - for standard input. Needed once."
        ),
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Remembered.", show_default="127.0.0.1:0"),
    ] = None,
) -> None:
    """Serve one member's folder to its peer, until SIGTERM or Ctrl-C."""
    from p2pstore.daemon.member_process import open_member
    from p2pstore.home.invitation import Credentials

    credentials = None if token is None else Credentials.parse(read_token(token))
    run_daemon(lambda: open_member(folder.absolute(), credentials, listen))
