"""Joins, restores, splits and departures of real daemons, through the command line."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import content

BLOCK = 32 * 1024
SOAK = Path(__file__).parents[3] / "tools" / "benchmarks" / "churn.py"


def up(network, topology, k, r, delta, *options):
    network.local("up", "--topology", topology, "--k", k, "--r", r, "--delta", delta, *options)


def in_full(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def fill(network, sizes):
    stored = {f"{n}:bucket/{s}": content((n, s), s) for n in network.names for s in sizes}
    for address, data in stored.items():
        network[address.partition(":")[0]].put(address, data)
    return stored


def read(network, reader, addresses):
    return {address: network[reader].get(address) for address in addresses}


def shards(network, peers, members="*"):
    files = network.folder.glob(f"{peers}/disks/{members}/rows/*/*")
    return {path.stat().st_ino: path.read_bytes() for path in files}


def each_lost(network, names):
    """Gives each name while that site's daemon is dead and its home is away. The last stays so."""
    for lost in names:
        network.local("kill", lost)
        away = network.home(lost).rename(network.folder / "away")
        yield lost
        if lost != names[-1]:
            away.rename(network.home(lost))
            network.local("start", lost)


@pytest.mark.parametrize(
    ("topology", "k", "r", "delta", "degree"),
    [("complete:3", 2, 2, 1, 2), in_full("ring:8:2", 8, 4, 2, 4)],
)
def test_a_join_touches_only_the_parity_of_the_newcomers_neighbors(
    network, long, topology, k, r, delta, degree
):
    up(network, topology, k, r, delta, "--block-size", BLOCK)
    size, neighbors, other = (k + 1) * BLOCK, network.names[:degree], network.names[-1]
    stored = fill(network, [size])

    def all_but_their_parity():
        data = shards(network, f"p[1-{degree}]", f"[0-{k - 1}]")
        return data | shards(network, f"p[{degree + 1}-8]")

    untouched = all_but_their_parity()
    network.local("add", "p9", "--neighbors", ",".join(neighbors))
    stored["p9:bucket/key"] = content(9, size)
    network["p9"].put("bucket/key", stored["p9:bucket/key"])
    assert all_but_their_parity() == untouched
    assert network["p1"].status().hierarchy == (r - delta, k + r + delta)
    assert network[other].status().hierarchy == (r - delta, k + r)
    for lost in each_lost(network, ["p9", *neighbors] if long else ["p9"]):
        theirs = {address: data for address, data in stored.items() if address.startswith(lost)}
        assert read(network, other, theirs) == theirs


@pytest.mark.parametrize(
    ("topology", "k", "r", "delta"), [("complete:2", 2, 4, 2), in_full("complete:5", 8, 4, 2)]
)
def test_each_site_in_turn_is_deleted_and_restored(network, topology, k, r, delta):
    up(network, topology, k, r, delta, "--block-size", BLOCK)
    stored = fill(network, [1, (k + 1) * BLOCK])
    for name in network.names:
        network.destroy(name)
        network.local("restore", name)
    assert read(network, "p1", stored) == stored
    network.run(network.names[-1], "status", "--check")


@pytest.mark.parametrize(
    ("topology", "k", "size"), [("complete:3", 4, 400_000), in_full("complete:5", 8, 1_500_000)]
)
def test_a_split_sends_metadata_only_and_a_half_or_a_neighbor_can_then_be_lost(
    network, long, topology, k, size
):
    up(network, topology, k, 4, 2, "--block-size", BLOCK)
    stored, others = fill(network, [1, size]), network.names[1:]
    untouched = shards(network, "p[2-5]") | shards(network, "p1", f"[0-{k - 1}]")
    received = [network.received(name) for name in others]
    network.local("split", "p1", "half")
    assert all(network.received(n) - r < 100_000 for n, r in zip(others, received, strict=True))
    assert shards(network, "p[2-5]") | shards(network, "*", f"[0-{k // 2 - 1}]") == untouched
    for name in ("p1", "half"):
        stored[f"{name}:bucket/new"] = content(name, size // 5)
        assert not network[name].put("bucket/new", content(name, size // 5)).unprotected
    for _ in each_lost(network, ["p1", "half", "p2"] if long else ["half"]):
        assert read(network, "p3", stored) == stored


@pytest.mark.parametrize(
    ("topology", "k", "megabytes"), [("complete:3", 4, [3]), in_full("complete:5", 8, [3, 9, 14])]
)
def test_one_writer_spreads_its_data_and_then_leaves(network, topology, k, megabytes):
    up(network, topology, k, 4, 2)
    network.run("p1", "bucket", "create", "wide", "--placement", "spread")
    stored = {f"p1:wide/{mb}": content(mb, mb * 1_000_000) for mb in megabytes}
    for address, data in stored.items():
        network["p1"].put(address, data)
    used = sum(map(len, shards(network, "*").values()))
    assert used <= 1.1 * (k + 4) / k * sum(map(len, stored.values()))

    assert b"p2 has its objects" in network.run("p1", "leave", "--heir", "p2").stdout
    network.local("down")
    assert b"p1" not in network.local("up").stderr
    assert b"no longer in the network" in network.local("start", "p1", status=1).stderr
    assert read(network, "p3", stored) == stored
    assert b"short" in network.run("p3", "status", "--check", status=1).stderr


def test_member_processes_follow_a_split_and_a_site_that_cannot_be_decoded_is_not_evicted(network):
    up(network, "complete:1", 2, 2, 0, "--block-size", BLOCK, "--member-processes")
    stored = fill(network, [1, 3 * BLOCK])
    network.local("split", "p1", "half")
    network.local("kill", "half", "--member", 0)
    assert read(network, "half", stored) == stored
    assert b"still answers" in network.run("half", "evict", "p1", status=1).stderr
    network.local("kill", "p1")
    shutil.rmtree(network.home("p1"))
    network.local("start", "half", "--member", 0)
    assert b"--give-up" in network.run("half", "evict", "p1", status=1).stderr


@pytest.mark.long
def test_random_changes_under_load_lose_nothing_that_was_acknowledged(tmp_path):
    command = [sys.executable, SOAK, "--changes", "3", "--dir", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "3 changes" in done.stdout
