"""`experiment`: seeded studies of durability, churn and latency, as tables, CSV and plots."""

import math
from collections.abc import Callable
from dataclasses import asdict
from enum import StrEnum, auto
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, get_args

import typer

from p2pstore.cli import completers, output
from p2pstore.cli.lab import experiment_tables as tables
from p2pstore.cli.lab.experiment_run import Run
from p2pstore.cli.options import Delta, Floor, Gamma, Json, K, Levels, R, listed, read_topology
from p2pstore.code.layout.cycles import DEFAULT_FLOOR

if TYPE_CHECKING:
    from p2pstore.lab.experiments.churn.schedule import Kind

app = typer.Typer(no_args_is_help=True, help="Run seeded experiments: tables, CSV and plots.")

_DAY_SECONDS = 86_400
_MAX_SIMULATIONS = 1000
_USUAL_RATES: "dict[Kind, float]" = {"join": 2, "leave": 2, "crash": 4, "split": 1}


class Format(StrEnum):
    PNG = auto()
    PDF = auto()
    SVG = auto()
    NONE = auto()


class Backend(StrEnum):
    SIMULATOR = auto()
    PROCESSES = auto()


def _a_number(value: float | None) -> float | None:
    """NaN passes any minimum and maximum."""
    if value is not None and math.isnan(value):
        raise typer.BadParameter("that is not a number")
    return value


def _number(help: str, low: float, high: float, shown: str | bool = True) -> Any:
    return typer.Option(help=help, min=low, max=high, show_default=shown, callback=_a_number)


def _rate(what: str, kind: "Kind") -> Any:
    usual = f"{_USUAL_RATES[kind]} if no rate is given" if kind in _USUAL_RATES else "0"
    return _number(f"{what} a minute.", 0, 60_000, usual)


Spec: TypeAlias = Annotated[
    str,
    typer.Argument(
        metavar="[TOPOLOGY]",
        help="A form or a file, as for `plan`.",
        autocompletion=completers.topologies,
    ),
]
Seed: TypeAlias = Annotated[int, typer.Option(min=0, help="The same seed gives the same results.")]
Out: TypeAlias = Annotated[
    Path, typer.Option(metavar="DIR", help="Where the CSV files and the plot go.")
]
Plot: TypeAlias = Annotated[Format, typer.Option(help="The plot's format.")]
Workers: TypeAlias = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Local processes.", show_default="one a core")
]
Scheduler: TypeAlias = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the trials on this Dask cluster.")
]
Delay: TypeAlias = Annotated[
    str,
    typer.Option(
        metavar="MS[-MS]", help="The round trip of simulated links that state none, or its range."
    ),
]


@app.command()
def durability(
    topology: Spec = "complete:5",
    rates: Annotated[
        str, typer.Option(metavar="P,P", help="The chances that a member fails.")
    ] = "0.01,0.02,0.05,0.1,0.2,0.3",
    models: Annotated[
        str, typer.Option(metavar="A,B", help="Some of independent, bursty, site and mixed.")
    ] = "independent,bursty,site",
    trials: Annotated[int, typer.Option(min=1, help="For each model and rate.")] = 20_000,
    burst: Annotated[int, _number("Adjacent members that a burst takes.", 1, 256)] = 4,
    copies: Annotated[
        int | None, typer.Option(min=1, help="Of replication.", show_default="3, or one a site")
    ] = None,
    confidence: Annotated[float, _number("Of the intervals.", 0.5, 0.999999)] = 0.95,
    k: K = None,
    r: R = None,
    delta: Delta = None,
    levels: Levels = None,
    floor: Floor = DEFAULT_FLOOR,
    gamma: Gamma = 1,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = Path("results"),
    plot: Plot = Format.PNG,
    as_json: Json = False,
) -> None:
    """The chance of loss against the failure rate, for this code and its rivals."""
    from p2pstore.lab.experiments.durability import costs, failures, sweep

    chances = _numbers("--rates", rates, float, lambda p: 0 < p <= 1, "above 0 and up to 1")
    known = get_args(failures.Model)
    chosen: list[Any] = list(dict.fromkeys(listed(models) or ()))
    if not chosen or not {*chosen} <= {*known}:
        raise typer.BadParameter(f"give some of {', '.join(known)}", param_hint="--models")
    loaded = read_topology(topology, k, r, delta, levels, floor, gamma)
    copies = copies or min(3, len(loaded.cooperation.peers))
    wanted = sweep.Sweep(
        loaded.cooperation, chosen, chances, trials, seed, burst, copies, confidence
    )
    run = Run("durability", topology, loaded, seed, out, plot, as_json)
    with run.pool(workers, scheduler) as pool:
        losses = sweep.run(wanted, pool)
        traffic = costs.costs(loaded.cooperation, copies)
    run.finish(
        {"losses": (sweep.Loss, losses), "costs": (costs.Cost, traffic)},
        {"trials": trials, "burst": burst, "copies": copies, "confidence": confidence},
        lambda plots: plots.durability(losses, traffic),
        lambda: tables.durability(losses, traffic, confidence),
    )


@app.command()
def churn(
    topology: Spec = "ring:8:2",
    joins: Annotated[float | None, _rate("Joins", "join")] = None,
    leaves: Annotated[float | None, _rate("Leaves", "leave")] = None,
    crashes: Annotated[float | None, _rate("Crashes", "crash")] = None,
    splits: Annotated[float | None, _rate("Splits", "split")] = None,
    restores: Annotated[float | None, _rate("Sites destroyed and restored,", "restore")] = None,
    evictions: Annotated[float | None, _rate("Sites destroyed and evicted,", "evict")] = None,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take the events from this CSV file.")
    ] = None,
    speedup: Annotated[float, _number("Divides the times of a trace.", 1e-3, 1e9)] = 1,
    duration: Annotated[
        float | None, _number("Seconds of churn.", 1, _DAY_SECONDS, "60, or a trace's")
    ] = None,
    downtime: Annotated[float, _number("Seconds that a peer stays down.", 0, _DAY_SECONDS)] = 5,
    patience: Annotated[
        float, _number("Seconds to wait for full protection at the end.", 1, _DAY_SECONDS)
    ] = 60,
    backend: Annotated[Backend, typer.Option(help="What the peers run on.")] = Backend.SIMULATOR,
    objects: Annotated[int, _number("Stored at each peer.", 1, 1000)] = 2,
    object_size: Annotated[int, typer.Option(metavar="BYTES", min=1, help="Of each.")] = 24_576,
    reads: Annotated[int, _number("A second, in the whole network.", 0, 1000)] = 5,
    delay: Delay = "10-50",
    trials: Annotated[int, _number("Each on a new network.", 1, _MAX_SIMULATIONS)] = 1,
    k: K = None,
    r: R = None,
    delta: Delta = None,
    levels: Levels = None,
    floor: Floor = DEFAULT_FLOOR,
    gamma: Gamma = 1,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = Path("results"),
    plot: Plot = Format.PNG,
    as_json: Json = False,
) -> None:
    """Availability, loss, traffic and time to full protection while peers come and go."""
    from p2pstore.lab.experiments.churn import records, schedule
    from p2pstore.lab.experiments.churn import trials as churning
    from p2pstore.lab.experiments.churn.trace import read_trace
    from p2pstore.lab.topology.values import located

    given = zip(schedule.KINDS, (joins, leaves, crashes, splits, restores, evictions), strict=True)
    rates = {kind: rate for kind, rate in given if rate is not None}
    real, span = backend is Backend.PROCESSES, _span(delay)
    if trace and rates:
        raise typer.BadParameter("give either a trace or rates", param_hint="--trace")
    if speedup != 1 and not trace:
        raise typer.BadParameter("it is only for a trace", param_hint="--speedup")
    if real and scheduler is not None:
        raise typer.BadParameter(
            "real processes run only here, where they can be stopped: use the simulator",
            param_hint="--scheduler",
        )
    loaded = read_topology(topology, k, r, delta, levels, floor, gamma)

    def setup(seconds: float) -> churning.Setup:
        load = records.Load(seconds, objects, object_size, reads, patience)
        return churning.Setup(loaded, load, real, span, seed)

    if trace:
        with located(str(trace)):
            events, notes = read_trace(trace, downtime, speedup)
            duration = duration or max(event.seconds + event.downtime for event in events) + 5
            if len(within := [e for e in events if e.seconds < duration]) < len(events):
                notes.append(f"events after --duration were left out: {len(events) - len(within)}")
            jobs = [churning.of_events(setup(duration), n, within) for n in range(trials)]
        for note in notes:
            output.complain(f"{trace}: {note}", "note")
    else:
        duration, rates = duration or 60, rates or _USUAL_RATES
        jobs = [churning.at_rates(setup(duration), n, rates, downtime) for n in range(trials)]
    run = Run("churn", topology, loaded, seed, out, plot, as_json)
    # Real networks side by side would slow each other down.
    with run.pool(workers or (1 if real else None), scheduler) as pool:
        done = churning.run(jobs, pool)
    run.finish(
        {
            "trials": (records.Summary, [trial.summary for trial in done]),
            "events": (records.Outcome, [o for trial in done for o in trial.outcomes]),
            "timeline": (records.Second, [s for trial in done for s in trial.seconds]),
        },
        {"backend": backend, "per_minute": rates, "delay_ms": None if real else span}
        | asdict(jobs[0].setup.load),
        lambda plots: plots.churn(done),
        lambda: tables.churn(done),
    )


@app.command()
def latency(
    topology: Spec = "paper12",
    neighbor_erasures: Annotated[
        str | None,
        typer.Option(
            metavar="N,N", help="What one neighbor has lost, a curve each.", show_default="0 and r"
        ),
    ] = None,
    delay: Delay = "10-50",
    trials: Annotated[
        int, _number("Each with another victim and other delays.", 1, _MAX_SIMULATIONS)
    ] = 12,
    k: K = None,
    r: R = None,
    delta: Delta = None,
    levels: Levels = None,
    floor: Floor = DEFAULT_FLOOR,
    gamma: Gamma = 1,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = Path("results"),
    plot: Plot = Format.PNG,
    as_json: Json = False,
) -> None:
    """Recovery time and peers contacted against the number of erasures."""
    from p2pstore.lab.experiments import latency as timing

    span = _span(delay)
    loaded = read_topology(topology, k, r, delta, levels, floor, gamma)
    if neighbor_erasures is None:
        neighbor_erasures = f"0,{min(code.r for code in loaded.cooperation.peers.values())}"
    elsewhere = _numbers("--neighbor-erasures", neighbor_erasures, int, lambda n: n >= 0, "from 0")
    setup = timing.Setup(loaded, elsewhere, span, trials, seed)
    run = Run("latency", topology, loaded, seed, out, plot, as_json)
    with run.pool(workers, scheduler) as pool:
        readings = timing.run(setup, pool)
    points = timing.summarize(readings)
    run.finish(
        {"points": (timing.Point, points), "reads": (timing.Reading, readings)},
        {"trials": trials, "delay_ms": span},
        lambda plots: plots.latency(points),
        lambda: tables.latency(points),
    )


def _numbers(
    option: str, text: str, kind: type, fits: Callable[[float], bool], bounds: str
) -> list[Any]:
    try:
        numbers = sorted({kind(part) for part in listed(text) or ()})
    except ValueError:
        numbers = []
    if not numbers or not all(map(fits, numbers)):
        noun = "whole numbers" if kind is int else "numbers"
        raise typer.BadParameter(f"give {noun} {bounds}, with commas between", param_hint=option)
    return numbers


def _span(text: str) -> tuple[float, float]:
    low, dash, high = text.partition("-")
    try:
        span = float(low), float(high if dash else low)
    except ValueError:
        span = math.nan, math.nan
    if not 0 <= span[0] <= span[1] <= 2000:
        raise typer.BadParameter(
            "give milliseconds from 0 to 2000, such as 20 or 10-50", param_hint="--delay"
        )
    return span
