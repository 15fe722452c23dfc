"""The simulator finds nothing wrong with the peers, and does find it once they are broken."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from p2pstore.lab.simulation.checks.excuses import Excuse
from p2pstore.lab.simulation.run import simulate
from p2pstore.lab.simulation.stories.calamities import CALAMITIES

FAULTS = {"crash", "power cut", "rot", "full", "lost disk", "partition", "rebuilt site"}
FAULTS |= {"I/O errors", "failing flushes", "hung disk", "spread bucket", "promise checked"}
REQUESTS = {"put", "put in parts", "put if", "delete", "get", "range", "ls", "sync", "compact"}
CHANGES = {"join", "leave", "split", "restore", "evict"}


def in_full(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def check(seeds, wanted=frozenset(), **story):
    """Any change to the peers changes a seed's story, so more seeds make up for missing events."""
    seen = set()
    for count, seed in enumerate((*seeds, *range(200, 220)), 1):
        outcome = simulate(seed, **story)
        assert not outcome.violation, f"seed {seed}: {outcome.violation}"
        seen |= outcome.events.keys()
        if count >= len(seeds) and seen >= wanted:
            return
    pytest.fail(f"no seed had these events: {wanted - seen}")


# The seeds that always run were chosen because they are cheap.
@pytest.mark.parametrize(
    "seeds",
    [
        (1, 2, 4, 13, 14, 23),
        (8, 12, 15, 16, 20, 94),
        (9, 18, 19, 21, 132),
        in_full((0, 3, 5, 6, 7, 10, 11, 17)),
    ],
    ids=str,
)
def test_no_seed_breaks_an_invariant(seeds):
    check(seeds, FAULTS | REQUESTS)


@pytest.mark.parametrize("seeds", [(0, 1, 4, 5, 54), in_full((2, 3, 6, 7, 3047))], ids=str)
def test_no_seed_of_churn_breaks_an_invariant(seeds):
    check(seeds, CHANGES, churn=True)


@pytest.mark.parametrize(
    ("story", "wanted"),
    [
        ({}, {"rot"}),
        ({"churn": True}, set()),
        ({"calamity": "heavy damage"}, {"lost members"}),
        in_full({"levels": True}, set()),
    ],
    ids=str,
)
def test_no_seed_with_lean_codes_breaks_an_invariant(story, wanted):
    check((1,), wanted, lean=True, **story)


@pytest.mark.parametrize(
    ("story", "wanted"),
    [
        ({}, {"add disk begun", "remove disk begun", "lost disk"}),
        ({"churn": True}, {"code changed"}),
        ({"calamity": "homes lost"}, set()),
        in_full({"calamity": "heavy damage", "lean": True}, {"code changed"}),
    ],
    ids=["storm", "churn", "homes lost", "heavy damage"],
)
def test_no_seed_with_pools_breaks_an_invariant(story, wanted):
    check((1,), wanted, pools=True, **story)


@pytest.mark.parametrize(
    ("churn", "seed"),
    [
        (False, 0),
        (True, 1),
        in_full(False, 1),
        in_full(False, 2),
        in_full(True, 0),
        in_full(True, 2),
    ],
)
def test_no_seed_with_levels_breaks_an_invariant(churn, seed):
    check([seed], churn=churn, levels=True)


@pytest.mark.parametrize("calamity", CALAMITIES)
@pytest.mark.parametrize("seed", [0, in_full(1), in_full(2)])
def test_no_calamity_breaks_an_invariant(calamity, seed):
    outcome = simulate(seed, calamity=calamity)
    assert not outcome.violation
    assert outcome.events["promise checked"]


def test_the_calamities_reach_joint_solves_and_losses():
    check([3, 4], {"joint solve", "given up"}, calamity="two sites lost")


def test_each_excuse_quotes_the_limits():
    limits = " ".join((Path(__file__).parents[3] / "docs/limits.md").read_text("utf-8").split())
    assert [excuse for excuse in Excuse if excuse.value not in limits] == []


def test_a_seed_replays_exactly_in_another_process():
    code = "from p2pstore.lab.simulation.run import simulate; print(simulate(14).digest)"
    environment = {**os.environ, "PYTHONHASHSEED": "12345"}
    elsewhere = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert elsewhere.strip() == simulate(14).digest != simulate(13).digest
