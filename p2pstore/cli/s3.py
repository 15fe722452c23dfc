"""`s3`: the endpoint's address and its access keys."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Annotated, TypeAlias, TypeVar

import typer

from p2pstore.cli import output
from p2pstore.cli.options import Json, home
from p2pstore.cli.running import run
from p2pstore.wire.messages.objects import Grant

if TYPE_CHECKING:
    from p2pstore.s3.admin import Admin

T = TypeVar("T")

app = typer.Typer(help="Show the S3 endpoint, and manage its access keys.", no_args_is_help=True)
key = typer.Typer(help="Create, list and revoke access keys.", no_args_is_help=True)
app.add_typer(key, name="key")

Peer: TypeAlias = Annotated[
    str,
    typer.Option(metavar="NAME", help="Read this peer's namespace instead, even if it is dead."),
]


def _with_admin(context: typer.Context, work: Callable[["Admin"], Awaitable[T]]) -> T:
    from p2pstore.s3.admin import open_admin

    async def opened() -> T:
        async with open_admin(home(context), output.warner()) as admin:
            return await work(admin)

    return run(opened)


def _show(credentials: dict[str, str], as_json: bool) -> None:
    if as_json:
        output.print_json(credentials)
    else:
        output.print_columns(list(credentials.items()))


@app.command()
def credentials(context: typer.Context, peer: Peer = "", as_json: Json = False) -> None:
    """Print the endpoint and the default access key."""
    _show(_with_admin(context, lambda admin: admin.credentials(peer)), as_json)


@key.command()
def create(
    context: typer.Context,
    name: Annotated[str, typer.Argument(metavar="[NAME]", help="What it is for.")] = "",
    read_only: Annotated[bool, typer.Option("--read-only", help="It cannot write.")] = False,
    buckets: Annotated[
        list[str] | None,
        typer.Option("--bucket", metavar="BUCKET", help="Limit it to these.", show_default="all"),
    ] = None,
    peer: Peer = "",
    as_json: Json = False,
) -> None:
    """Make an access key, and print it."""
    grant = Grant(name, read_only, tuple(buckets or ()), peer)
    _show(_with_admin(context, lambda admin: admin.create(grant)), as_json)


@key.command("list")
def list_keys(context: typer.Context, as_json: Json = False) -> None:
    """List the access keys in force, without their secrets."""
    found = _with_admin(context, lambda admin: admin.listed())
    if as_json:
        output.print_json(found)
        return
    output.print_columns(
        [
            (
                entry.access_key,
                "read-only" if entry.read_only else "read-write",
                f"{entry.peer}:{','.join(entry.buckets) or '*'}",
                entry.name,
            )
            for entry in found
        ]
    )


@key.command()
def revoke(
    context: typer.Context, access_key: Annotated[str, typer.Argument(metavar="ACCESS_KEY")]
) -> None:
    """End an access key for good, with every URL that was presigned by it."""
    _with_admin(context, lambda admin: admin.revoke(access_key))
