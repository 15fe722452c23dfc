"""Runs the trials of every model and rate. All schemes are judged on the same failures."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.errors import InvalidError
from p2pstore.lab.experiments.durability import failures
from p2pstore.lab.experiments.durability.failures import Members, Model
from p2pstore.lab.experiments.durability.rank import CompleteDecoder
from p2pstore.lab.experiments.durability.rule import Rule
from p2pstore.lab.experiments.durability.schemes import COMPLETE, RULE, rivals
from p2pstore.lab.experiments.executors import Pool
from p2pstore.lab.experiments.statistics import wilson

MAX_MEMBERS = 6000
MAX_JOBS = 100_000
# Jobs are cut by the network's size alone, so that results do not depend on the workers.
_DRAWS_PER_JOB = 2_000_000


@dataclass(frozen=True)
class Sweep:
    cooperation: Cooperation
    models: Sequence[Model]
    rates: Sequence[float]
    trials: int
    seed: int = 0
    burst: int = 4
    copies: int = 3
    confidence: float = 0.95

    def __post_init__(self) -> None:
        if (count := len(Members(self.cooperation))) > MAX_MEMBERS:
            raise InvalidError(
                f"the network has {count:,} members, above the limit of {MAX_MEMBERS:,}: "
                "use fewer peers"
            )
        if self.copies > len(self.cooperation.peers):
            raise InvalidError(f"{self.copies} copies need as many sites: lower --copies")
        if len(self.models) * len(self.rates) * self.trials > MAX_JOBS * self.trials_per_job:
            raise InvalidError(
                f"that is above the limit of {MAX_JOBS * self.trials_per_job:,} trials in all "
                "for this network: lower --trials, or give fewer rates"
            )

    @property
    def trials_per_job(self) -> int:
        return _DRAWS_PER_JOB // sum(code.n for code in self.cooperation.peers.values())


@dataclass(frozen=True)
class Loss:
    """`losses` are the trials in which any data was lost. `low` and `high` bound `chance`."""

    model: Model
    rate: float
    scheme: str
    trials: int
    losses: int
    chance: float
    low: float
    high: float


@dataclass(frozen=True)
class _Job:
    sweep: Sweep
    model: Model
    rate: float
    first_trial: int


def run(sweep: Sweep, pool: Pool) -> list[Loss]:
    jobs = [
        _Job(sweep, model, rate, first)
        for model in sweep.models
        for rate in sweep.rates
        for first in range(0, sweep.trials, sweep.trials_per_job)
    ]
    totals = defaultdict[tuple[Model, float], Counter[str]](Counter)
    for job, counts in zip(jobs, pool.map(_count_losses, jobs), strict=True):
        totals[job.model, job.rate].update(counts)
    trials = sweep.trials
    return [
        Loss(*point, scheme, trials, lost, lost / trials, *wilson(lost, trials, sweep.confidence))
        for point, counted in totals.items()
        for scheme, lost in counted.items()
    ]


def _count_losses(job: _Job) -> dict[str, int]:
    sweep, members = job.sweep, Members(job.sweep.cooperation)
    # A point's failures do not depend on which other points are asked for.
    point = get_args(Model).index(job.model), *job.rate.as_integer_ratio()
    rng = np.random.default_rng([sweep.seed, job.first_trial, *point])
    trials = min(sweep.trials_per_job, sweep.trials - job.first_trial)
    erased = failures.draw(members, job.model, job.rate, sweep.burst, trials, rng)
    known = Rule(sweep.cooperation).known(members.per_site(erased))
    stalled = ~known.all(axis=1)
    lost = {
        RULE: stalled,
        COMPLETE: CompleteDecoder(sweep.cooperation).loses(erased[stalled], known[stalled]),
        **{name: rival.loses(erased) for name, rival in rivals(members, sweep.copies).items()},
    }
    return {scheme: int(flags.sum()) for scheme, flags in lost.items()}
