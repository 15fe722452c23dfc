"""`capacity`."""

from typing import Annotated

import typer

from p2pstore.cli import output, space
from p2pstore.cli.options import Json
from p2pstore.cli.running import with_client
from p2pstore.client.asynchronous import AsyncClient
from p2pstore.errors import InvalidError, UnsupportedError
from p2pstore.model.sizes import Allowance
from p2pstore.wire.messages.control import Capacity


def capacity(
    context: typer.Context,
    lend: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE", help="The most disk space to lend to neighbors: 500GB, 40%, or none."
        ),
    ] = None,
    keep: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE", help="How much of its own data to keep room for: 2TB, 20%, or none."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Show how much more fits at each site. The options hold at once, and last."""
    for option, text in (("--lend", lend), ("--keep", keep)):
        try:
            Allowance.parse("none" if text is None else text)
        except InvalidError as error:
            raise typer.BadParameter(str(error), param_hint=option) from error

    async def work(client: AsyncClient) -> Capacity | None:
        if lend is not None or keep is not None:
            await client.set_lending(lend=lend, keep=keep)
        return (await client.status()).capacity

    if (found := with_client(context, work)) is None:
        raise UnsupportedError("this peer is of a release that does not tell its room: upgrade it")
    if as_json:
        output.print_json(found)
        return
    output.print_columns(space.summary(found))
    output.say()
    output.print_columns(space.sites(found))
    for warning in found.warnings:
        output.say(f"warning: {warning}")
