"""The `p2pstore` command."""

import atexit
import gc
import logging
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from p2pstore.cli import completion, output, standard_streams
from p2pstore.cli.commands import (
    bucket,
    capacity,
    disk,
    levels,
    membership,
    objects,
    peer,
    recovery,
    s3,
    status,
    upkeep,
)
from p2pstore.cli.lab import demo, experiment, local, plan
from p2pstore.errors import P2PStoreError
from p2pstore.wire.transport.control import default_home

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        output.say(f"p2pstore {version('p2pstore')}")
        raise typer.Exit


@app.callback()
def options(
    context: typer.Context,
    home: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The peer's home.", show_default="$P2PSTORE_HOME, or ~/.p2pstore"
        ),
    ] = None,
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Peer-to-peer object storage that survives the loss of a whole site."""
    context.obj = (home or default_home()).absolute()


for _command in (
    demo.demo,
    peer.init,
    peer.invite,
    peer.join,
    recovery.recovery_kit,
    recovery.restore,
    recovery.meet,
    peer.serve,
    objects.put,
    objects.get,
    objects.ls,
    objects.stat,
    objects.rm,
    objects.explain,
    status.status,
    status.sync,
    capacity.capacity,
    upkeep.scrub,
    upkeep.give_up,
    upkeep.compact,
    membership.link,
    membership.unlink,
    membership.leave,
    membership.evict,
    membership.split,
    disk.recode,
    levels.levels,
    plan.plan,
):
    app.command()(_command)
app.add_typer(bucket.app, name="bucket")
app.add_typer(disk.app, name="disk")
app.add_typer(experiment.app, name="experiment")
app.add_typer(local.app, name="local")
app.add_typer(upkeep.member, name="member")
app.add_typer(s3.app, name="s3")


def main() -> None:
    # Searching modules for garbage, as they load and at the exit, slows a short command down.
    gc.freeze()
    atexit.register(gc.freeze)
    standard_streams.prepare()
    logging.getLogger().addHandler(logging.NullHandler())
    try:
        completion.prepare(app)
        app(prog_name="p2pstore")
    except P2PStoreError as error:
        _fail(str(error))
    except OSError as error:
        _fail(
            f"{error.filename}: {error.strerror}"
            if error.filename
            else error.strerror or str(error)
        )
    except Exception as error:
        if os.environ.get("P2PSTORE_DEBUG"):
            raise
        _fail(f"unexpected {error!r}. This is a bug: P2PSTORE_DEBUG=1 shows where")


def _fail(message: str) -> None:
    output.complain(message)
    sys.exit(1)
