"""Two daemons of one peer: the second is refused or the first is fenced, and no write vanishes."""

import shutil
import signal
from contextlib import suppress

import psutil
import pytest

from p2pstore.lab.local import LocalNetwork
from tests.scenarios.losses.support import NEW, OLD, SAFE, SMALL, copy_home
from tests.support.daemons import daemon, wait_until


@pytest.fixture
def copied(network):
    """The name of a copy of p1's home, which was made before p1's last write."""
    network.local("up", *SMALL)
    network["p1"].put("bucket/old", OLD)
    network["p1"].sync(60)
    network.local("kill", "p1")
    copy_home(network.home("p1"), network.home("copy"))
    network.local("start", "p1")
    network["p1"].put("bucket/new", NEW)
    return "copy"


def check_whole(network, stored):
    """p1 has these keys and no others, all is well, and its neighbors could do without it."""
    for name in network.names:
        network[name].sync(60)
    wait_until(lambda: not any(network[name].status().problems for name in network.names))
    assert [info.key for info in network["p1"].objects("bucket")] == sorted(stored)
    assert {key: network["p1"].get(f"bucket/{key}") for key in stored} == stored
    network.destroy("p1")
    assert {key: network["p2"].get(f"p1:bucket/{key}") for key in stored} == stored


def test_a_copy_is_refused_while_the_original_answers(network, copied):
    assert b"p1 is already running" in network.run(copied, "serve", status=1).stderr
    assert network["p1"].put("bucket/after", SAFE).unprotected == ()
    network.local("kill", "p1")
    network.local("start", "p1")
    check_whole(network, {"old": OLD, "new": NEW, "after": SAFE})


def test_an_original_that_could_not_be_seen_is_fenced_and_then_catches_up(
    network, copied, tmp_path
):
    original = psutil.Process(network.pid("p1"))
    original.send_signal(signal.SIGSTOP)
    try:
        with daemon(tmp_path / "copy.log", "--home", network.home(copied), "serve"):
            assert network[copied].get("bucket/new") == NEW
            assert network[copied].put("bucket/drill", SAFE).unprotected == ()
            original.send_signal(signal.SIGCONT)
            wait_until(lambda: "p1" not in LocalNetwork(network.folder).running())
    finally:
        with suppress(psutil.NoSuchProcess):
            original.send_signal(signal.SIGCONT)
    assert "start this one again" in (network.home("p1") / "peer.log").read_text()
    network.local("start", "p1")
    assert network["p1"].put("bucket/after", SAFE).unprotected == ()
    check_whole(network, {"old": OLD, "new": NEW, "drill": SAFE, "after": SAFE})


@pytest.mark.long
def test_a_copy_that_shares_the_member_folders_is_refused_even_if_nobody_answers(network, copied):
    disks = network.home(copied) / "disks"
    shutil.rmtree(disks)
    disks.symlink_to(network.home("p1") / "disks")
    frozen = [psutil.Process(network.pid(name)) for name in network.names]
    for process in frozen:
        process.send_signal(signal.SIGSTOP)
    try:
        assert b"one writer" in network.run(copied, "serve", status=1).stderr
    finally:
        for process in frozen:
            process.send_signal(signal.SIGCONT)
    network["p1"].put("bucket/after", SAFE)
    check_whole(network, {"old": OLD, "new": NEW, "after": SAFE})
