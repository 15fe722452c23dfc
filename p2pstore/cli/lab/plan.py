"""`plan`: what a topology would cost and survive, worked out without a network."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from p2pstore.cli import completers, output
from p2pstore.cli.options import Delta, Floor, Gamma, Json, K, Levels, R
from p2pstore.code.layout.cycles import DEFAULT_FLOOR
from p2pstore.errors import InvalidError

if TYPE_CHECKING:
    from p2pstore.lab.topology import Topology

_GOAL = "any one site, and two disks anywhere"
_MAX_LINKS = 15


def plan(
    topology: Annotated[
        str,
        typer.Argument(
            metavar="TOPOLOGY",
            help="A form such as complete:5, ring:8, ring:8:2, grid:4x3, random:20:4 or paper12, "
            "or a file: an edge list, GraphML, GML, node-link JSON or TOML. With --suggest, also "
            "sites and their disks: oslo=12,lyon=8,rome=12, or 5x12, or a CSV file of them.",
            autocompletion=completers.topologies,
        ),
    ],
    k: K = None,
    r: R = None,
    delta: Delta = None,
    levels: Levels = None,
    floor: Floor = DEFAULT_FLOOR,
    gamma: Gamma = 1,
    stored: Annotated[
        str | None,
        typer.Option(
            metavar="AMOUNTS",
            help="What each site stores: oslo=4TB,lyon=500GB, or 2TB for all, or a CSV file.",
        ),
    ] = None,
    draw: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the network, as .svg or .png.")
    ] = None,
    suggest: Annotated[
        bool, typer.Option("--suggest", help="Pick k, r, delta and links that meet --goal.")
    ] = False,
    goal: Annotated[
        str | None,
        typer.Option(metavar="WORDS", help="What a suggestion must survive.", show_default=_GOAL),
    ] = None,
    disks: Annotated[
        str | None,
        typer.Option(
            metavar="COUNTS",
            help="The disks for a suggestion: oslo=12,lyon=8, or 12 for all, or a CSV file.",
            show_default="a file's disks, or k + r",
        ),
    ] = None,
    max_links: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="The most links that a suggestion gives one site.",
            show_default=str(_MAX_LINKS),
        ),
    ] = None,
    min_k: Annotated[
        int | None,
        typer.Option(
            metavar="K",
            min=1,
            help="The fewest data members that a suggestion leaves a site.",
            show_default="1",
        ),
    ] = None,
    fewest_links: Annotated[
        bool,
        typer.Option(
            "--fewest-links", help="Let a few sites do all the lending, and hold less data."
        ),
    ] = False,
    save: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write the network as TOML."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Show what a topology would cost and survive, or suggest one. No network is started."""
    if suggest:
        code = {"k": k, "r": r, "delta": delta, "levels": None if levels == 1 else levels}
        code |= {"floor": None if floor == DEFAULT_FLOOR else floor}
        code |= {"gamma": None if gamma == 1 else gamma}
        _refuse(code, "--suggest picks the code, with one level: leave this out")
    else:
        wishes = {"goal": goal, "disks": disks, "max-links": max_links, "min-k": min_k}
        _refuse(wishes | {"fewest-links": fewest_links or None}, "it needs --suggest")
    _check_target("--draw", draw, (".svg", ".png"), topology)
    _check_target("--output", save, (".toml",), topology)
    if draw and not find_spec("matplotlib"):
        raise InvalidError(
            'drawing needs matplotlib: run `pip install ".[plot]"` in a clone of p2pstore'
        )
    from p2pstore.lab.planning import report, sites
    from p2pstore.lab.topology import load_topology, write

    suggestion = None
    if suggest:
        from p2pstore.lab.planning import goals
        from p2pstore.lab.planning import suggest as search

        wanted = replace(goals.parse_goal(_GOAL if goal is None else goal), min_k=min_k or 1)
        suggestion = search.suggest(
            sites.load_sites(topology, disks),
            wanted,
            max_links or _MAX_LINKS,
            fewest_links=fewest_links,
        )
        network = suggestion.topology
    elif sites.is_short_form(topology) and not Path(topology).suffix:
        raise InvalidError("that lists sites and disks, not links: add --suggest to pick links")
    else:
        network = load_topology(
            topology, k=k, r=r, delta=delta, levels=levels, floor=floor, gamma=gamma
        )
    network = _with_stored(network, stored)
    if save:
        comments = [f"The goal: {suggestion.goal}."] if suggestion else []
        save.write_text(write.to_toml(network, comments), encoding="utf-8")
    if draw:
        from p2pstore.lab.planning import drawing

        drawing.draw(network.cooperation, output.printable(Path(topology).name)[:60], draw)
    if as_json:
        typer.echo(json.dumps(report.report(network, suggestion), indent=2))
    else:
        from p2pstore.cli.lab.plan_text import print_plan

        print_plan(network, suggestion, save)


def _refuse(options: Mapping[str, object], reason: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise typer.BadParameter(reason, param_hint=f"--{name}")


def _check_target(option: str, path: Path | None, suffixes: tuple[str, ...], source: str) -> None:
    """Before any work is done."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise typer.BadParameter(f"end the name with {' or '.join(suffixes)}", param_hint=option)
    if not path.parent.is_dir():
        raise InvalidError(f"{option}: there is no folder {path.parent}: create it first")
    if path.exists() and os.path.exists(source) and path.samefile(source):
        raise InvalidError(f"{option} would overwrite the topology {source}: pick another name")


def _with_stored(network: "Topology", stored: str | None) -> "Topology":
    from p2pstore.lab.planning.sites import stored_in

    if stored is None:
        return network
    amounts, notes = stored_in(stored, network.cooperation.peers)
    return replace(
        network, stored_bytes={**network.stored_bytes, **amounts}, notes=(*network.notes, *notes)
    )
