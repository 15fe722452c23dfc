"""Healing, compaction and member processes, through the command line."""

import runpy
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import pytest
import trio

from p2pstore.lab.local import LocalNetwork
from tests.support import content
from tests.support.pieces import flip

SOAK = Path(__file__).parents[3] / "tools" / "benchmarks" / "soak.py"


def test_one_disk_is_rebuilt_on_site_and_after_all_twelve_another_site_can_be_lost(network):
    network.local("up", "--block-size", 65536)
    stored = {name: content(name, 600_000) for name in network.names}
    for name, data in stored.items():
        network[name].put("bucket/key", data)
    network.run("p1", "status", "--check")

    network.erase("p1", [3])
    assert b"member 3" in network.run("p1", "status", "--check", status=1).stderr
    before = network.received("p1")
    assert network.run("p1", "member", "replace", 3).stdout == b"Rebuilt 1 member.\n"
    assert network.received("p1") - before < 16384

    flip(-1)(network.home("p1") / "disks/9/rows/0/1")
    assert b"mended 1 shard." in network.run("p1", "scrub").stdout
    network.erase("p1", range(12))
    network.run("p1", "member", "replace", "--missing")
    for name in network.names:
        network[name].sync(120)
    network.run("p1", "compact")
    network.run("p1", "status", "--check")
    network.destroy("p4")
    assert {name: network["p1"].get(f"{name}:bucket/key") for name in stored} == stored
    network.local("down")
    assert (network.home("p1") / "peer.log").read_text().endswith(" INFO stopped\n")


def test_a_killed_member_process_is_an_erasure_and_catches_up(network):
    code = ("--k", 1, "--r", 2, "--delta", 1)
    network.local("up", "--topology", "complete:1", *code, "--member-processes")
    client = network["p1"]
    assert all(member.path.startswith("tcp://") for member in client.status().members)
    client.put("bucket/before", content(1, 300_000))
    network.local("kill", "p1", "--member", 0)
    assert client.get("bucket/before") == content(1, 300_000)
    client.put("bucket/meanwhile", content(2, 300_000))
    assert "unreachable" in client.status().members[0].state

    network.local("start", "p1", "--member", 0)
    client.sync(120)
    assert client.status().problems == ()
    network.local("down")
    network.local("up")
    for member in (1, 2):
        network.local("kill", "p1", "--member", member)
    assert client.get("bucket/meanwhile") == content(2, 300_000)


def test_peers_killed_at_random_under_load_lose_nothing_that_they_acknowledged(network):
    network.local("up", "--topology", "complete:3", "--k", 2, "--r", 2, "--delta", 1)
    soak = runpy.run_path(SOAK)["soak"]
    failed = trio.run(soak, LocalNetwork(network.folder), Namespace(kills=3, seed=0))
    assert not failed


@pytest.mark.long
def test_the_soak_passes_on_five_peers(tmp_path):
    command = [sys.executable, SOAK, "--kills", "4", "--dir", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "4 kills" in done.stdout
