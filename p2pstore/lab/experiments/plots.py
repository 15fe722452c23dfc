"""The figures. This is the only module that needs matplotlib, and it needs no display."""

import math
import warnings
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from p2pstore.lab.experiments.churn.records import Trial
from p2pstore.lab.experiments.churn.schedule import KINDS
from p2pstore.lab.experiments.durability.costs import Cost
from p2pstore.lab.experiments.durability.sweep import Loss
from p2pstore.lab.experiments.latency import Point

# Okabe and Ito's colors, which color-blind readers can tell apart. Markers differ as well.
_COLORS = ("#E69F00", "#D55E00", "#0072B2", "#009E73", "#56B4E9", "#CC79A7")
_MARKERS = "sox^+D"
_MODELS = {
    "independent": "Independent members",
    "bursty": "Bursts within a site",
    "site": "Whole sites",
    "mixed": "Whole sites and single members",
}


def _style(position: int) -> tuple[str, str]:
    return _COLORS[position % len(_COLORS)], _MARKERS[position % len(_MARKERS)]


def _gaps(values: Sequence[float | None]) -> list[float]:
    return [math.nan if value is None else value for value in values]


def save(figure: Figure, title: str, path: Path) -> None:
    # The title has the user's file name, in which `$` is no formula and any script may appear.
    figure.suptitle(title, parse_math=False, usetex=False)
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=100)


def durability(losses: Sequence[Loss], costs: Sequence[Cost]) -> Figure:
    figure = Figure((12, 8), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=(3, 2))
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    models = list(dict.fromkeys(loss.model for loss in losses))
    overheads = {cost.scheme: cost.overhead for cost in costs}
    panels = above.subplots(1, len(models), sharey=True, squeeze=False)[0]
    for axes, model in zip(panels, models, strict=True):
        for position, (scheme, overhead) in enumerate(overheads.items()):
            curve = [loss for loss in losses if (loss.model, loss.scheme) == (model, scheme)]
            _draw_losses(axes, curve, position, f"{scheme}, {overhead:.2f}×")
        axes.set(title=_MODELS[model], xlabel="Chance that a member fails", xscale="log")
        rates = sorted({loss.rate for loss in losses})
        ticks = rates[:: math.ceil(len(rates) / 7)]
        axes.set_xticks(ticks, [f"{rate:g}" for rate in ticks])
        axes.set_xticks([], minor=True)
    floor = min(0.4 / losses[0].trials, 0.1)
    panels[0].set(ylabel="Chance of any loss", yscale="log", ylim=(floor, 1.5))
    above.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=len(overheads),
        frameon=False,
        title="Bars are confidence intervals. ▽ is the upper bound where nothing was lost.",
    )
    _draw_costs(below.subplots(1, 3, width_ratios=(1.2, 4, 3)), costs)
    return figure


def _draw_losses(axes: Axes, curve: Sequence[Loss], position: int, label: str) -> None:
    color, marker = _style(position)
    seen = [loss for loss in curve if loss.losses]
    axes.errorbar(
        [loss.rate for loss in seen],
        [loss.chance for loss in seen],
        [[loss.chance - loss.low for loss in seen], [loss.high - loss.chance for loss in seen]],
        color=color,
        marker=marker,
        markersize=5,
        linewidth=1.3,
        # Curves often coincide, so a later one must let the earlier show through.
        linestyle=("-", "-", "--", "--", ":", "-.")[position % 6],
        label=label,
    )
    unseen = [loss for loss in curve if not loss.losses]
    rates, bounds = [loss.rate for loss in unseen], [loss.high for loss in unseen]
    axes.plot(rates, bounds, "v", color=color, fillstyle="none", markersize=4 + 1.6 * position)


def _draw_costs(panels: Sequence[Axes], costs: Sequence[Cost]) -> None:
    schemes = [list(group) for _, group in groupby(costs, lambda cost: cost.scheme)]
    width, damages = 0.85 / len(schemes), [str(cost.damage) for cost in schemes[0]]
    for position, own in enumerate(schemes):
        color, shift = _style(position)[0], (position - (len(schemes) - 1) / 2) * width
        bars: list[list[float | None]] = [[own[0].write], [cost.read for cost in own]]
        bars.append([cost.repair for cost in own[1:]])
        for axes, values in zip(panels, bars, strict=True):
            drawn = axes.bar(
                [x + shift for x in range(len(values))],
                [v or 0 for v in values],
                width,
                color=color,
            )
            cases = own[-len(values) :] if axes is not panels[0] else own[:1]
            labels = [*map(_cost_label, values, cases)]
            axes.bar_label(drawn, labels, fontsize=8, rotation=90, padding=2)
    headroom = 1.7 if any(0 < cost.survive < 1 for cost in costs) else 1.15
    titles = "Write", "Read, by what the site has lost", "Repair, by what the site has lost"
    for axes, title, ticks in zip(panels, titles, ([""], damages, damages[1:]), strict=True):
        axes.set_title(title)
        axes.set_xticks(range(len(ticks)), ticks)
        axes.set_ylim(0, max(1, axes.get_ylim()[1]) * headroom)
    panels[0].set_ylabel("Blocks between sites, per block")


def _cost_label(value: float | None, cost: Cost) -> str:
    if value is None:
        return "lost"
    return f"{value:.3g}" + (f" ({cost.survive:.0%} survive)" if cost.survive < 1 else "")


def latency(points: Sequence[Point]) -> Figure:
    figure = Figure((12, 4.2), layout="constrained")
    time, peers, share = figure.subplots(1, 3, sharex=True)
    for position, (elsewhere, group) in enumerate(groupby(points, lambda p: p.neighbor_erasures)):
        curve = list(group)
        color, marker = _style(position + 2 if position % 2 == 0 else position)
        x = [point.erasures for point in curve]
        label = f"a neighbor has lost {elsewhere}" if elsewhere else "neighbors intact"
        time.plot(x, _gaps([p.median_ms for p in curve]), color=color, marker=marker, label=label)
        low, high = _gaps([p.p10_ms for p in curve]), _gaps([p.p90_ms for p in curve])
        time.fill_between(x, low, high, color=color, alpha=0.15, linewidth=0)
        peers.plot(x, _gaps([p.contacted for p in curve]), color=color, marker=marker)
        peers.plot(x, _gaps([p.helpers for p in curve]), color=color, linestyle="--")
        share.plot(x, [100 - 100 * p.lost / p.reads for p in curve], color=color, marker=marker)
        share.plot(x, [100 * p.joint / p.reads for p in curve], color=color, linestyle="--")
    time.set(title="Recovery time: median, 10% to 90%", ylabel="Milliseconds")
    peers.set(title="Peers contacted (dashed: sent data)", ylabel="Mean number of peers")
    share.set(title="Recovered (dashed: by a joint solve)", ylabel="% of reads", ylim=(-3, 103))
    for axes in (time, peers, share):
        axes.set_xlabel("Erasures at the reading site")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def churn(trials: Sequence[Trial]) -> Figure:
    """The first trial is drawn in full, and the others faintly behind it."""
    figure = Figure((12, 7), layout="constrained")
    panels = figure.subplot_mosaic(
        [["up", "back"], ["reads", "back"], ["bytes", "back"]], width_ratios=(2, 1)
    )
    for number, trial in reversed(list(enumerate(trials))):
        x = [second.time_s for second in trial.seconds]
        for name, values in (
            ("up", [s.peers_up for s in trial.seconds]),
            ("reads", [100 * s.served / s.reads if s.reads else math.nan for s in trial.seconds]),
            ("bytes", [s.traffic_bytes / 2**20 for s in trial.seconds]),
        ):
            panels[name].plot(x, values, color="0.8" if number else "black", linewidth=1.2)
            panels[name].set_xlim(0, x[-1])
    others = "; other trials in gray" if len(trials) > 1 else ""
    panels["up"].set(title=f"Trial 0, with its events dashed{others}", ylabel="Peers up")
    panels["up"].yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panels["reads"].set(ylabel="% of reads served", ylim=(-3, 103))
    panels["bytes"].set(ylabel="MiB between peers", xlabel="Seconds")

    back, outcomes = panels["back"], [o for trial in trials for o in trial.outcomes if o.peer]
    kinds, labels = [kind for kind in KINDS if any(o.event == kind for o in outcomes)], []
    for x0, kind in enumerate(kinds):
        color, own = _style(KINDS.index(kind))[0], [o for o in outcomes if o.event == kind]
        times = [o.protected_s for o in own if o.protected_s is not None]
        spread = [x0 + 0.5 * ((i + 0.5) / len(times) - 0.5) for i in range(len(times))]
        back.plot(spread, times, "o", color=color, markersize=5, alpha=0.8, label=kind)
        labels.append(f"{kind}\n{len(times)} of {len(own)}")
        for moment in (o.time_s for o in own if o.trial == trials[0].summary.trial):
            for name in ("up", "reads", "bytes"):
                panels[name].axvline(moment, color=color, linewidth=1.2, linestyle="--")
    back.set_xticks(range(len(kinds)), labels)
    back.set(title="Back to full protection, all trials", ylabel="Seconds after the event")
    back.set(xlim=(-0.6, max(1, len(kinds)) - 0.4), ylim=(0, None))
    return figure
