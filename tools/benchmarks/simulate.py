"""Runs the peers under simulated faults, and exits with 1 if any seed breaks an invariant."""

import argparse
import gc
import signal
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from p2pstore.lab.simulation.run import Outcome, simulate
from p2pstore.lab.simulation.stories.calamities import CALAMITIES

# A seed takes seconds. One that takes this much processor time is spinning.
LIMIT_SECONDS = 90


def give_up(*_):
    raise KeyboardInterrupt


def attempt(seed, **story):
    gc.collect()
    gc.set_threshold(2_000_000)  # A run makes millions of short-lived objects.
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, LIMIT_SECONDS, 1)
    try:
        return simulate(seed, **story)
    except (KeyboardInterrupt, BaseExceptionGroup):
        if signal.getitimer(signal.ITIMER_PROF)[0] > 1:
            raise
        return Outcome(seed, "it never ends", Counter(), "")
    except Exception:
        return Outcome(seed, traceback.format_exc(limit=-4), Counter(), "")
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def main():
    parser = argparse.ArgumentParser(prog="tools/simulate", description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, help="processes; by default one for each core")
    parser.add_argument("--replay", type=int, metavar="SEED", help="show one seed's whole story")
    parser.add_argument(
        "--churn", action="store_true", help="peers join, leave, split and are lost"
    )
    parser.add_argument(
        "--calamity",
        nargs="?",
        const="",
        choices=["", *CALAMITIES],
        metavar="NAME",
        help="any large fault, or this one",
    )
    parser.add_argument("--levels", action="store_true", help="on networks with higher levels")
    parser.add_argument("--lean", action="store_true", help="with peers whose delta equals r")
    parser.add_argument("--pools", action="store_true", help="with pools, whose disks come and go")
    options = parser.parse_args()
    story = {
        name: getattr(options, name) for name in ("churn", "levels", "lean", "pools", "calamity")
    }
    if options.replay is not None:
        sys.exit(simulate(options.replay, print, **story).violation or 0)

    events, failed = Counter(), 0
    with ProcessPoolExecutor(options.jobs) as pool:
        seeds = range(options.first, options.first + options.seeds)
        for done, outcome in enumerate(pool.map(partial(attempt, **story), seeds), 1):
            events += outcome.events
            if outcome.violation:
                failed += 1
                print(f"seed {outcome.seed}: {outcome.violation}", flush=True)
            if done % 100 == 0:
                print(f"{done} seeds run", file=sys.stderr, flush=True)
    print(", ".join(f"{count} {event}" for event, count in sorted(events.items())))
    print(f"{options.seeds} seeds, {failed} with a violation")
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
