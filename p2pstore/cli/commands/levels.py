"""`levels`."""

from typing import Annotated

import typer

from p2pstore.cli import output
from p2pstore.cli.options import Floor, Gamma, Json, Timeout, home
from p2pstore.cli.running import run
from p2pstore.client.asynchronous import open_session
from p2pstore.client.levels import Leveller, Levels
from p2pstore.client.progress import STALL_SECONDS
from p2pstore.code.layout.cycles import DEFAULT_FLOOR

_MAX_NAMES = 20


def levels(
    context: typer.Context,
    count: Annotated[
        int | None,
        typer.Argument(metavar="[N]", help="The most for any peer. 1 removes all cycles."),
    ] = None,
    topology: Annotated[
        str,
        typer.Option(metavar="FILE", help="Instead of N: a TOML topology, whose cycles to use."),
    ] = "",
    floor: Floor = DEFAULT_FLOOR,
    gamma: Gamma = 1,
    timeout: Timeout = STALL_SECONDS,
    as_json: Json = False,
) -> None:
    """Add or remove levels of cooperation, on the whole network."""
    if (count is None) != bool(topology):
        raise typer.BadParameter("give either N or --topology")

    async def work() -> Levels:
        async with open_session(home(context)) as session:
            with output.progress_bar("folding", in_bytes=False) as progress:
                leveller = Leveller(session, progress, timeout)
                if count is not None:
                    return await leveller.reach(count, floor, gamma)
                from p2pstore.lab.topology import load_cycles

                return await leveller.arrange(load_cycles(topology))

    done = run(work)
    if as_json:
        output.print_json(done)
        return
    output.print_columns([(name, str(hierarchy)) for name, hierarchy in done.hierarchies.items()])
    output.say(f"Added {output.counted(done.added, 'cycle')}, and withdrew {done.withdrawn}.")
    for note in done.notes:
        output.complain(note, "note")
    if done.exposed:
        names = ", ".join(done.exposed[:_MAX_NAMES])
        if len(done.exposed) > _MAX_NAMES:
            names += " and more"
        output.complain(f"these would not survive the loss of their whole site: {names}", "warning")
