from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from random import Random

import pytest

from p2pstore.lab.experiments import latency
from p2pstore.lab.experiments.churn import trials
from p2pstore.lab.experiments.churn.records import Load
from p2pstore.lab.experiments.churn.schedule import Event
from p2pstore.lab.experiments.distances import Distances
from p2pstore.lab.experiments.executors import Pool
from p2pstore.lab.topology import load_topology


@pytest.fixture
def pool():
    with ThreadPoolExecutor(1) as executor:
        yield Pool(executor)


def play(pool, spec, events, duration, size=3000, **code):
    load = Load(duration, objects=1, object_bytes=size, reads_per_second=2, patience=4)
    setup = trials.Setup(load_topology(spec, **code), load)
    return trials.run([trials.of_events(setup, 0, events)], pool)[0]


def test_every_kind_of_event_ends_in_full_protection(pool):
    events = [Event(0, "join"), Event(1, "crash", "p1", 1), Event(3, "leave", "p2")]
    events += [Event(6, "restore", "p3", 1), Event(9, "evict", "p1", 1), Event(12, "split", "p3")]
    trial = play(pool, "complete:3", events, 14, k=2, r=4, delta=2)
    assert [outcome.problem for outcome in trial.outcomes] == [""] * 6
    assert all(o.protected_s >= o.done_s > o.downtime_s for o in trial.outcomes)
    assert (trial.summary.objects_lost, trial.seconds[-1].peers_up) == (0, 3)
    assert trial.summary.moved_bytes > trial.summary.stored_bytes


def test_a_site_that_its_neighbors_cannot_cover_is_reported_lost(pool):
    trial = play(pool, "complete:3", [Event(0, "evict", "p1")], 6, k=3, r=2, delta=1)
    summary, (outcome,) = trial.summary, trial.outcomes
    assert (summary.objects_lost, summary.failed, summary.unprotected) == (1, 1, 1)
    assert 0 < summary.availability < 1
    assert "decode" in outcome.problem


def test_a_quiet_network_serves_every_read_and_moves_next_to_nothing(pool):
    summary = play(pool, "complete:3", [], 10, k=2, r=2, delta=1).summary
    assert (summary.availability, summary.reads) == (1, 20)
    assert summary.moved_bytes < summary.traffic_bytes / 4


def test_recovery_takes_whole_round_trips_once_it_needs_neighbors(pool):
    topology = load_topology("complete:3", k=3, r=2, delta=1)
    readings = latency.run(latency.Setup(topology, [0, 2], (40, 40), trials=1), pool)
    intact = [(r.method, r.ms, r.contacted) for r in readings if not r.neighbor_erasures]
    # A survey and a request; then also the request that a neighbor passes on.
    assert intact[:5] == [("local", 0, 0)] * 2 + [("graph", 80, 2)] + [("graph", 120, 2)] * 2
    assert intact[5][0] == "lost"
    points = {(p.neighbor_erasures, p.erasures): p for p in latency.summarize(readings)}
    assert (points[2, 1].local, points[2, 2].joint, points[0, 5].median_ms) == (1, 1, None)


def test_peers_with_no_link_are_as_far_as_the_shortest_path():
    stated = {frozenset(("p1", "p2")): 100.0}
    distances = Distances(replace(load_topology("ring:4"), latency_ms=stated), (7, 7), Random(0))
    distances.attach("new", "p3")
    assert [distances.between("p1", b) for b in ("p2", "p3", "p4", "new")] == [100, 14, 7, 21]
