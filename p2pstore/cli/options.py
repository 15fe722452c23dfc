"""The options that several commands take, and how their values are read."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

from p2pstore.cli import output

if TYPE_CHECKING:
    from p2pstore.lab.topology import Topology

_MAX_TOKEN_CHARACTERS = 64 * 1024


def neighbors_option(completer: Callable[..., list[str]] | None = None) -> Any:
    return typer.Option(
        metavar="A,B",
        help="The peers to link to.",
        show_default="enough to survive site loss",
        autocompletion=completer,
    )


Json: TypeAlias = Annotated[bool, typer.Option("--json", help="Print JSON.")]
K: TypeAlias = Annotated[
    int | None, typer.Option("--k", help="Data slots in a row.", show_default="8")
]
R: TypeAlias = Annotated[
    int | None, typer.Option("--r", help="Parity slots in a row.", show_default="4")
]
Delta: TypeAlias = Annotated[
    int | None,
    typer.Option("--delta", help="Parities that a peer lends to neighbors.", show_default="2"),
]
Levels: TypeAlias = Annotated[
    int | None,
    typer.Option(
        "--levels", help="The most levels for any peer.", show_default="1, or a file's cycles"
    ),
]
Floor: TypeAlias = Annotated[
    int, typer.Option("--floor", help="The lost members that every peer must still mend alone.")
]
Gamma: TypeAlias = Annotated[
    int, typer.Option("--gamma", help="Parities that a peer lends to each higher level.")
]
Timeout: TypeAlias = Annotated[
    float, typer.Option(metavar="SECONDS", min=0, help="How long to wait without any headway.")
]
BlockSize: TypeAlias = Annotated[
    int | None,
    typer.Option(
        "--block-size",
        metavar="BYTES",
        help="The most that one shard holds.",
        show_default="1052672",
    ),
]
Neighbors: TypeAlias = Annotated[str | None, neighbors_option()]
_SHARE = "The new peer's share of {}."
ShareK: TypeAlias = Annotated[
    int | None, typer.Option("--k", help=_SHARE.format("k"), show_default="half")
]
ShareR: TypeAlias = Annotated[
    int | None, typer.Option("--r", help=_SHARE.format("r"), show_default="half")
]
ShareDelta: TypeAlias = Annotated[
    int | None, typer.Option("--delta", help=_SHARE.format("delta"), show_default="half")
]


def listed(names: str | None) -> list[str] | None:
    return None if names is None else [name.strip() for name in names.split(",") if name.strip()]


def home(context: typer.Context) -> Path:
    chosen: Path = context.obj
    return chosen


def read_token(given: str) -> str:
    return sys.stdin.read(_MAX_TOKEN_CHARACTERS) if given == "-" else given


def read_topology(
    spec: str,
    k: int | None,
    r: int | None,
    delta: int | None,
    levels: int | None,
    floor: int,
    gamma: int,
) -> "Topology":
    """Prints the notes on what was left out."""
    from p2pstore.lab.topology import load_topology

    loaded = load_topology(spec, k=k, r=r, delta=delta, levels=levels, floor=floor, gamma=gamma)
    for note in loaded.notes:
        output.complain(note, "note")
    return loaded
