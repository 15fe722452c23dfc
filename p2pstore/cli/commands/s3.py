"""`s3`: the endpoint's address, its access keys and its host names."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Annotated, TypeAlias, TypeVar

import typer

from p2pstore.cli import output
from p2pstore.cli.options import Json, home
from p2pstore.cli.running import run
from p2pstore.errors import NotFoundError
from p2pstore.wire.messages.objects import Grant

if TYPE_CHECKING:
    from p2pstore.s3.admin import Admin

T = TypeVar("T")

app = typer.Typer(
    help="Show the S3 endpoint, and manage its keys and host names.", no_args_is_help=True
)
key = typer.Typer(help="Create, list and revoke access keys.", no_args_is_help=True)
app.add_typer(key, name="key")
domain = typer.Typer(help="Declare the host names that clients use.", no_args_is_help=True)
app.add_typer(domain, name="domain")

Peer: TypeAlias = Annotated[
    str,
    typer.Option(metavar="NAME", help="Read this peer's namespace instead, even if it is dead."),
]
Domain: TypeAlias = Annotated[str, typer.Argument(metavar="NAME", help="As in s3.example.org.")]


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


def _declared(context: typer.Context) -> list[str]:
    from p2pstore.home.home import Home
    from p2pstore.runtime.host.system import SystemDisk
    from p2pstore.s3 import domains

    return domains.load(Home.load(SystemDisk(), home(context)).path)


@domain.command("add")
def add_domain(context: typer.Context, name: Domain, as_json: Json = False) -> None:
    """Serve NAME/BUCKET/KEY and BUCKET.NAME/KEY, from now on."""
    from p2pstore.s3 import domains

    domains.store(home(context), [*_declared(context), domains.checked(name)])
    list_domains(context, as_json)


@domain.command("remove")
def remove_domain(context: typer.Context, name: Domain, as_json: Json = False) -> None:
    """Withdraw a name."""
    from p2pstore.s3 import domains

    declared, name = _declared(context), domains.checked(name)
    if name not in declared:
        raise NotFoundError(f"{name} is not declared: `s3 domain list` shows those that are")
    domains.store(home(context), {*declared} - {name})
    list_domains(context, as_json)


@domain.command("list")
def list_domains(context: typer.Context, as_json: Json = False) -> None:
    """List the names that are declared."""
    declared = _declared(context)
    output.report(as_json, declared, *declared)
