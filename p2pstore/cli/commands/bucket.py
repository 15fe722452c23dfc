"""`bucket`."""

from enum import StrEnum
from typing import Annotated, TypeAlias, cast

import typer

from p2pstore.cli import completers, output
from p2pstore.cli.options import Json
from p2pstore.cli.running import with_client
from p2pstore.client.asynchronous import AsyncClient
from p2pstore.client.transfers.buckets import bucket_address, quota_bytes
from p2pstore.errors import IncompleteError, InvalidError
from p2pstore.model.sizes import exact_size
from p2pstore.wire.messages import objects
from p2pstore.wire.messages.objects import BucketInfo

app = typer.Typer(help="Make, list, limit and delete buckets.", no_args_is_help=True)

Name: TypeAlias = Annotated[
    str, typer.Argument(metavar="[PEER:]NAME", autocompletion=completers.addresses)
]


class Placement(StrEnum):
    home = "home"
    spread = "spread"


@app.command()
def create(
    context: typer.Context,
    name: Annotated[str, typer.Argument(metavar="[PEER:]NAME")],
    placement: Annotated[
        Placement | None,
        typer.Option(
            help="home keeps reads local. spread shares the data out among the neighbors.",
            show_default="home",
        ),
    ] = None,
) -> None:
    """Make a bucket. For one that exists, change the placement of what is written next."""
    chosen = cast(objects.Placement | None, placement and placement.value)
    with_client(context, lambda client: client.create_bucket(name, placement=chosen))


@app.command("set")
def set_(
    context: typer.Context,
    name: Name,
    quota: Annotated[
        str,
        typer.Option(metavar="SIZE", help="The most that it may hold: 500GB, 2TiB, or none."),
    ],
    as_json: Json = False,
) -> None:
    """Set a bucket's quota. It holds at once, and deletes nothing."""
    place = bucket_address(name)
    try:
        limit = quota_bytes(quota)
    except InvalidError as error:
        raise typer.BadParameter(str(error), param_hint="--quota") from error

    async def work(client: AsyncClient) -> BucketInfo | None:
        await client.set_bucket(name, quota=limit)
        found, _ = await _listed(client, place.peer)
        return next((bucket for bucket in found if bucket.name == place.bucket), None)

    bucket = with_client(context, work) or BucketInfo(place.bucket, 0, 0, quota=limit)
    allowed = "no quota" if limit is None else f"a quota of {exact_size(limit)}"
    output.report(as_json, bucket, f"{bucket.name} has {allowed}, and holds {_held(bucket)}.")
    if limit is not None and bucket.size > limit:
        output.complain(
            f"{bucket.name} is over its quota, so it takes only deletes, and overwrites that are "
            "no larger",
            "warning",
        )


@app.command("list")
def list_(
    context: typer.Context,
    peer: Annotated[
        str,
        typer.Argument(
            metavar="[PEER]",
            help="Another peer, to list its buckets.",
            autocompletion=completers.peers,
        ),
    ] = "",
    as_json: Json = False,
) -> None:
    """List the buckets, with what each holds and may hold."""
    found, doubt = with_client(context, lambda client: _listed(client, peer.removesuffix(":")))
    if as_json:
        output.print_json(found)
    elif found:
        heading = "NAME", "OBJECTS", "SIZE", "QUOTA", "PLACEMENT"
        rows = [(b.name, str(b.objects), _held(b), _quota(b), b.placement) for b in found]
        output.print_columns([heading, *rows])
    elif not doubt:
        output.say("There are no buckets: `bucket create` or `put` makes one.")
    if doubt:
        raise doubt


@app.command()
def delete(context: typer.Context, name: Name, as_json: Json = False) -> None:
    """Delete a bucket that has no objects, with its quota and its unfinished uploads."""
    warnings: list[str] = []
    with_client(context, lambda client: client.delete_bucket(name), warnings)
    output.report(as_json, {"name": bucket_address(name).bucket, "warnings": warnings})


async def _listed(
    client: AsyncClient, peer: str
) -> tuple[list[BucketInfo], IncompleteError | None]:
    """The buckets that are known, and why there may be more."""
    found = []
    try:
        async for bucket in client.buckets(peer):
            found.append(bucket)
    except IncompleteError as error:
        return found, error
    return found, None


def _held(bucket: BucketInfo) -> str:
    uploading = f" + {output.size(bucket.uploading)} uploading" if bucket.uploading else ""
    return output.size(bucket.size) + uploading


def _quota(bucket: BucketInfo) -> str:
    if bucket.quota is None:
        return "none"
    used = bucket.size + bucket.uploading
    share = f" ({100 * used // bucket.quota}% used)" if bucket.quota else ""
    return exact_size(bucket.quota) + share
