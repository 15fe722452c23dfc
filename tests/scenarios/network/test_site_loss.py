"""Daemons that are all linked, any one of which may be lost."""

import os
import random
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Event

import pytest

from p2pstore import NotFoundError, P2PStoreError, UnreachableError
from tests.support import content

BLOCK = 32 * 1024


@pytest.fixture
def five(network):
    """(k, r, delta) = (8, 4, 2)."""
    network.local("up", "--block-size", BLOCK)
    return network


@pytest.fixture
def sites(request, network, long):
    """The five, or in short three with (2, 3, 1). Either way a site mends two disks alone."""
    if long:
        return request.getfixturevalue("five")
    code = ("--k", 2, "--r", 3, "--delta", 1, "--block-size", 4 * BLOCK)
    network.local("up", "--topology", "complete:3", *code)
    return network


def fill(network, sizes):
    stored = {}
    for name in network.names:
        stored[name] = {f"size-{size}": content((name, size), size) for size in sizes}
        for key, data in stored[name].items():
            assert not network[name].put(f"bucket/{key}", data).unprotected
    return stored


def read_all(network, reader, owner):
    client = network[reader]
    return {i.key: client.get(f"{owner}:bucket/{i.key}") for i in client.objects(f"{owner}:bucket")}


def test_a_site_and_two_disks_of_every_other_can_be_lost(five, long):
    edges = (1, 7, 8 * BLOCK - 1, 1_500_000) if long else ()
    stored = fill(five, (0, 4096, 8 * BLOCK + 1, *edges))
    five.destroy("p3")
    for name, disks in {"p1": (0, 1), "p2": (10, 11), "p4": (7, 8), "p5": (3, 9)}.items():
        five.erase(name, disks)
    for reader in ("p1", "p2") if long else ("p1",):
        assert {owner: read_all(five, reader, owner) for owner in stored} == stored
    assert five.json("p4", "explain", "p3:bucket/size-4096")["method"] == "graph"


def test_two_lost_sites_give_an_error_that_names_them_and_no_file(sites, tmp_path):
    stored = fill(sites, [600_000])
    sites.destroy("p1")
    assert read_all(sites, sites.names[-2], "p1") == stored["p1"]
    sites.destroy("p2")
    out = tmp_path / "out"
    out.mkdir()
    (out / "kept").write_bytes(b"as it was")
    for reader in sites.names[2:4]:
        for dest in (out / "new", out / "kept", "-"):
            done = sites.run(reader, "get", "p1:bucket/size-600000", dest, status=1)
            assert b"p1 is unreachable; p2 is unreachable" in done.stderr
            assert done.stdout == b""
    assert b"incomplete" in sites.run("p3", "ls", "p1:bucket", status=1).stderr
    assert b"incomplete" in sites.run("p3", "get", "-r", "p2:bucket", out, status=1).stderr
    assert {path.name: path.read_bytes() for path in out.iterdir()} == {"kept": b"as it was"}
    explained = sites.json("p3", "explain", "p1:bucket/size-600000")
    assert (explained["recoverable"], explained["method"]) == (False, None)
    last = sites.names[-1]
    assert read_all(sites, "p3", last) == stored[last]


def test_reads_within_local_tolerance_move_no_data_between_peers(sites):
    stored = fill(sites, [600_000])

    def moved_by_reading():
        before = sites.received("p1")
        assert read_all(sites, "p1", "p1") == stored["p1"]
        return sites.received("p1") - before

    # Gossip never stops, but stays far below even one shard.
    assert moved_by_reading() < BLOCK / 4
    with sites.without_disks({"p1": 3}):
        assert moved_by_reading() > BLOCK
    sites.erase("p1", (0, 1))
    assert moved_by_reading() < BLOCK / 4
    for name in sites.names[1:]:
        sites.local("kill", name)
    assert read_all(sites, "p1", "p1") == stored["p1"]


def test_after_all_peers_write_and_delete_at_once_any_one_site_can_be_lost(sites, long):
    clients = {name: sites[name] for name in sites.names}
    expected = {name: {} for name in clients}

    def work(job):
        name, worker = job
        rng = random.Random(f"{name} {worker}")
        for step in range(12 if long else 6):
            key, via = f"{worker}-{rng.randrange(4)}", clients[rng.choice([name, name, "p1"])]
            if key in expected[name] and rng.random() < 0.4:
                via.delete(f"{name}:bucket/{key}")
                del expected[name][key]
            else:
                expected[name][key] = content((job, step), rng.choice([10, 5_000, 400_000]))
                via.put(f"{name}:bucket/{key}", expected[name][key])

    with ThreadPoolExecutor(15) as pool:
        list(pool.map(work, [(name, worker) for name in clients for worker in range(3)]))
    assert sites.warnings == []

    # The first loss comes while deleted data is still being unfolded.
    for lost, reader in zip(sites.names, [*sites.names[1:], "p1"], strict=True):
        sites.local("kill", lost)
        assert read_all(sites, reader, lost) == expected[lost]
        if not long:
            break
        sites.local("start", lost)
        for client in clients.values():
            client.sync(120)


def test_a_site_destroyed_in_the_middle_of_writes_keeps_all_that_it_acknowledged(sites):
    fill(sites, [300_000])
    client, acknowledged, busy = sites["p1"], {}, Event()

    def overwrite(key):
        with suppress(P2PStoreError):
            for version in range(500):
                client.put(f"bucket/{key}", content((key, version), 100_000))
                acknowledged[key] = version
                if len(acknowledged) == 4 and version >= 5:
                    busy.set()

    with ThreadPoolExecutor(4) as pool:
        writers = pool.map(overwrite, "abcd")
        assert busy.wait(120)
        sites.destroy("p1")
        list(writers)
    found = read_all(sites, "p2", "p1")
    for key, version in acknowledged.items():
        assert found[key] in [content((key, v), 100_000) for v in (version, version + 1)]


def test_everything_is_there_after_a_restart_and_after_the_index_is_lost(sites, long):
    stored = fill(sites, [0, 5_000, 600_000])
    for name in sites.names:
        sites[name].put("bucket/size-5000", b"replaced")
        stored[name]["size-5000"] = b"replaced"
        sites[name].delete("bucket/size-600000")
        del stored[name]["size-600000"]

    def corrupt(index):
        for database in index.iterdir():
            database.write_bytes(content(database.name, 20_000))

    fates = (lambda _: None, shutil.rmtree, corrupt)
    # In short, one restart in which each peer's index has another fate.
    for losses in [[fate] * len(stored) for fate in fates] if long else [fates]:
        sites.local("down")
        for name, lose_index in zip(sites.names, losses, strict=True):
            lose_index(sites.home(name) / "index")
        sites.local("up")
        assert {name: read_all(sites, name, name) for name in stored} == stored
        with pytest.raises(NotFoundError):
            sites["p2"].get("bucket/size-600000")

    sites.local("kill", "p1")
    for disk in (sites.home("p1") / "disks").iterdir():
        shutil.rmtree(disk)
    shutil.rmtree(sites.home("p1") / "index")
    sites.local("start", "p1")
    assert read_all(sites, "p1", "p1") == stored["p1"]


def test_a_frozen_peer_times_out_and_is_read_around(sites):
    stored = fill(sites, [300_000])
    pid = sites.pid("p1")
    os.kill(pid, signal.SIGSTOP)
    try:
        assert read_all(sites, "p2", "p1") == stored["p1"]
        with pytest.raises(UnreachableError, match="p1 is unreachable"):
            sites["p2"].put("p1:bucket/new", b"x")
        assert [item.neighbor for item in sites["p2"].put("bucket/new", b"x").unprotected] == ["p1"]
    finally:
        os.kill(pid, signal.SIGCONT)
    sites["p2"].sync(120)
    sites.destroy("p2")
    assert sites["p3"].get("p2:bucket/new") == b"x"
