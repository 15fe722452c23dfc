"""The tables that the experiments print."""

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING

from p2pstore.cli import output

if TYPE_CHECKING:
    from p2pstore.lab.experiments.churn.records import Trial
    from p2pstore.lab.experiments.durability.costs import Cost
    from p2pstore.lab.experiments.durability.sweep import Loss
    from p2pstore.lab.experiments.latency import Point

_MAX_PROBLEMS = 5


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def durability(losses: Sequence["Loss"], costs: Sequence["Cost"], confidence: float) -> None:
    rows = [["Model", "Rate", "Scheme", "Losses", "Chance", f"{confidence * 100:g}% interval"]]
    for (model, rate), group in groupby(losses, lambda loss: (loss.model, loss.rate)):
        for position, loss in enumerate(group):
            point = ("", "") if position else (model, f"{rate:g}")
            interval = f"{loss.low:.3g} to {loss.high:.3g}"
            rows.append([*point, loss.scheme, f"{loss.losses:,}", f"{loss.chance:.3g}", interval])
    output.say(f"Trials in which any data was lost, of {losses[0].trials:,}:")
    output.print_columns(rows)

    def traffic(cost: "Cost") -> str:
        share = f" ({cost.survive:.0%} survive)" if cost.survive < 1 else ""
        return f"{cost.read:.2f} / {_shown(cost.repair, '.2f')}{share}" if cost.survive else "lost"

    schemes = [list(group) for _, group in groupby(costs, lambda cost: cost.scheme)]
    table = [["Scheme", "Overhead", "Write", *(f"Lost: {cost.damage}" for cost in schemes[0])]]
    table += (
        [own[0].scheme, f"{own[0].overhead:.2f}", f"{own[0].write:.2f}", *map(traffic, own)]
        for own in schemes
    )
    output.say()
    output.say("Blocks between sites for each block written, and for each one read / rebuilt:")
    output.print_columns(table)


def churn(trials: Sequence["Trial"]) -> None:
    from p2pstore.lab.experiments.churn.schedule import KINDS
    from p2pstore.lab.experiments.statistics import percentile

    rows = [["Trial", "Events", "Failed", "Availability", "Objects lost", "Stored", "Moved"]]
    for s in (trial.summary for trial in trials):
        served = f"{s.availability:.2%} of {s.reads:,} reads" if s.reads else "-"
        sizes = map(output.size, (s.stored_bytes, s.moved_bytes))
        lost = f"{s.objects_lost} of {s.objects}"
        rows.append([*map(str, (s.trial, s.events, s.failed)), served, lost, *sizes])
    output.print_columns(rows)

    outcomes = [outcome for trial in trials for outcome in trial.outcomes]
    rows = [["Event", "Count", "Median", "Longest", "Never"]]
    for kind in KINDS:
        if own := [o.protected_s for o in outcomes if o.event == kind and o.peer]:
            times = [seconds for seconds in own if seconds is not None]
            middle, longest = (_shown(percentile(times, p), ".1f") for p in (50, 100))
            rows.append([kind, str(len(own)), middle, longest, str(len(own) - len(times))])
    output.say()
    output.say("Seconds from an event back to full protection, downtime included:")
    output.print_columns(rows)
    troubled = [outcome for outcome in outcomes if outcome.problem]
    for o in troubled[:_MAX_PROBLEMS]:
        output.say(
            f"Trial {o.trial}, {o.time_s:g} s, {o.event} {o.peer}".rstrip() + f": {o.problem}"
        )
    if len(troubled) > _MAX_PROBLEMS:
        output.say(f"The events' file has {len(troubled) - _MAX_PROBLEMS} more like these.")


def latency(points: Sequence["Point"]) -> None:
    counts = "Neighbor", "Erasures", "Local", "Graph", "Joint", "Lost"
    rows = [[*counts, "Median ms", "90% ms", "Contacted", "Helpers", "Blocks"]]
    for p in points:
        whole = p.neighbor_erasures, p.erasures, p.local, p.graph, p.joint, p.lost
        means = p.median_ms, p.p90_ms, p.contacted, p.helpers, p.blocks
        rows.append([*map(str, whole), *(_shown(mean, ".1f") for mean in means)])
    output.print_columns(rows)
