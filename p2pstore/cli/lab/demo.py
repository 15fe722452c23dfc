"""`demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from p2pstore.cli import decoding, output
from p2pstore.cli.options import Json
from p2pstore.cli.running import run

if TYPE_CHECKING:
    from p2pstore.lab.demo import Event

_MAX_FILES_SHOWN = 10


def demo(
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="By default, files of the Python installation."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Store files, destroy a site, and read them back."""
    from p2pstore.lab.demo import choose_files, run_demo

    chosen = choose_files(files or [])
    if as_json:
        events: list[Event] = []
        run(lambda: run_demo(chosen, events.append))
        output.print_json(_summary(events))
        return
    run(lambda: run_demo(chosen, _show))
    output.say()
    output.say("Every file survived. The peers are stopped, and their folders removed.")


def _summary(events: "list[Event]") -> dict[str, object]:
    from p2pstore.lab.demo import Stored

    summary: dict[str, object] = {}
    reads, step = [], ""
    for event in events:
        if isinstance(event, str):
            step = event
        elif isinstance(event, Stored):
            summary = {"files": [*map(vars, event.samples)], "shard_bytes": event.shard_bytes}
        else:
            found = {name: value for name, value in vars(event).items() if name != "samples"}
            reads.append({"step": step, **found})
    return summary | {"reads": reads}


def _show(event: "Event") -> None:
    from p2pstore.lab.demo import Stored

    if isinstance(event, str):
        output.say()
        output.say(event)
        return
    files = output.counted(len(event.samples), "file")
    total = sum(sample.size for sample in event.samples)
    if isinstance(event, Stored):
        output.say(
            f"  stored {files}, {output.size(total)}, in {output.size(event.shard_bytes)} of shards"
        )
        rows = [(s.peer, output.size(s.size), s.path.name) for s in event.samples]
        if len(rows) > _MAX_FILES_SHOWN:
            rows[_MAX_FILES_SHOWN:] = [("...", "", "")]
        output.print_columns(rows, indent="    ")
        return
    methods = ", ".join(f"{count} {decoding.METHODS[m]}" for m, count in event.methods.items())
    output.say(f"  read back {files}, {output.size(total)}: every SHA-256 matches")
    output.say(f"  decoded: {methods}")
    output.say(f"  crossed between sites: {event.crossed_bytes:,} bytes, gossip included")
    for line in decoding.graph_lines(event.explanation, depth=1):
        output.say(f"    {line}")
