"""`bucket`."""

from enum import StrEnum
from typing import Annotated, cast

import typer

from p2pstore.cli.running import with_client
from p2pstore.wire.messages import objects

app = typer.Typer(help="Make buckets, and choose where their data goes.", no_args_is_help=True)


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
