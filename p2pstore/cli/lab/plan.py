"""`plan`: what a topology would cost and survive, worked out without a network."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from enum import StrEnum
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from p2pstore.cli import completers, output
from p2pstore.cli.options import Delta, Floor, Gamma, Json, K, Levels, R
from p2pstore.code.layout.cycles import DEFAULT_FLOOR
from p2pstore.errors import InvalidError

if TYPE_CHECKING:
    from p2pstore.lab.planning.pools.suggest import PoolSuggestion
    from p2pstore.lab.planning.report import Deployment
    from p2pstore.lab.planning.sites import Sites
    from p2pstore.lab.planning.suggest import Suggestion
    from p2pstore.lab.topology import Topology
    from p2pstore.wire.messages.objects import Placement

_GOAL = "any one site, and two disks anywhere"
_POOL_GOAL = "any one site"
_MAX_LINKS = 15


class Where(StrEnum):
    home = "home"
    spread = "spread"


def plan(
    topology: Annotated[
        str,
        typer.Argument(
            metavar="TOPOLOGY",
            help="A form such as complete:5, ring:8, ring:8:2, grid:4x3, random:20:4 or paper12, "
            "or a file: an edge list, GraphML, GML, node-link JSON or TOML. With --suggest, also "
            "sites and their disks: oslo=2x4TB+1TB,lyon=6TB, or counts as in oslo=12,lyon=8 or "
            "5x12, or a CSV file of them.",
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
        typer.Option(
            metavar="WORDS",
            help="What a suggestion must survive.",
            show_default=f"{_GOAL}; for pools, {_POOL_GOAL}",
        ),
    ] = None,
    disks: Annotated[
        str | None,
        typer.Option(
            metavar="DISKS",
            help="The disks for a suggestion: oslo=2x4TB,lyon=6TB, or counts, or one value "
            "for all, or a CSV file.",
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
    placement: Annotated[
        Where | None,
        typer.Option(
            help="For pools, where buckets keep their data. home keeps reads local.",
            show_default="the cheaper with --suggest, or else home",
        ),
    ] = None,
    folders: Annotated[
        str | None,
        typer.Option(
            metavar="PATTERN",
            help="For pools, each disk's folder in the commands, with {site} and the number {n}.",
            show_default="/mnt/disk{n}",
        ),
    ] = None,
    addresses: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="For pools, where sites are dialed in the commands: oslo=192.0.2.1:7400,... or "
            "{site}.example.org:7400.",
            show_default="loopback",
        ),
    ] = None,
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

    where = cast("Placement | None", placement and placement.value)
    suggestion = None
    if suggest:
        given = sites.load_sites(topology, disks)
        given = sites.with_stored(given, given.disks, stored)
        suggestion = _suggest(given, goal, min_k or 1, max_links or _MAX_LINKS, fewest_links, where)
        network, where = suggestion.topology, suggestion.placement
    elif sites.is_short_form(topology) and not Path(topology).suffix:
        raise InvalidError("that lists sites and disks, not links: add --suggest to pick links")
    else:
        network = load_topology(
            topology, k=k, r=r, delta=delta, levels=levels, floor=floor, gamma=gamma
        )
        network = sites.with_stored(network, network.cooperation.peers, stored)
    deployment = _deployment(network, where, folders, addresses)
    if save:
        comments = [f"The goal: {suggestion.promise}."] if suggestion else []
        comments += ["It is meant for spread buckets: --placement spread."] * (where == "spread")
        save.write_text(write.to_toml(network, comments), encoding="utf-8")
    if draw:
        from p2pstore.lab.planning import drawing

        drawing.draw(network.cooperation, output.printable(Path(topology).name)[:60], draw)
    if as_json:
        typer.echo(json.dumps(report.report(network, suggestion, deployment), indent=2))
    else:
        from p2pstore.cli.lab.plan_text import print_plan

        print_plan(network, suggestion, deployment, save)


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


def _suggest(
    sites: "Sites",
    goal: str | None,
    min_k: int,
    max_links: int,
    fewest_links: bool,
    placement: "Placement | None",
) -> "Suggestion | PoolSuggestion":
    """Each disk is a member, unless what is given or asked for needs pools."""
    from p2pstore.lab.planning.goals import parse_goal

    wanted = replace(parse_goal(_GOAL if goal is None else goal), min_k=min_k)
    too_few = goal is None and min(sites.disks.values()) <= wanted.d0
    if not (sites.sized or sites.pooled or placement or too_few):
        from p2pstore.lab.planning.suggest import suggest

        return suggest(sites, wanted, max_links, fewest_links=fewest_links)
    from p2pstore.lab.planning.pools.suggest import suggest_pools

    _refuse({"fewest-links": fewest_links or None}, "it is not for pools: use --max-links")
    wanted = wanted if goal else replace(parse_goal(_POOL_GOAL), min_k=min_k)
    return suggest_pools(sites, wanted, max_links, placement)


def _deployment(
    network: "Topology", placement: "Placement | None", folders: str | None, addresses: str | None
) -> "Deployment | None":
    """For a network in which every peer is a pool."""
    if len(network.pools) < len(network.cooperation.peers):
        _refuse(
            {"placement": placement, "folders": folders, "addresses": addresses},
            "it is for pools: give the disks' sizes with --suggest, or `pool = true` in a file",
        )
        return None
    from p2pstore.lab.planning.pools import commands, outlook
    from p2pstore.lab.planning.report import Deployment
    from p2pstore.lab.topology.facts import by_peer
    from p2pstore.lab.topology.values import located

    with located("--addresses"):
        dialed = {} if addresses is None else by_peer(addresses, network.pools, commands.address)
    pattern = commands.DEFAULT_FOLDER if folders is None else folders
    planned = commands.commands(network, pattern, dialed)
    return Deployment(outlook.outlook(network, placement or "home"), planned)
