import os
import signal
import socket
import subprocess

import psutil
import pytest

from tests.support import content
from tests.support.processes import COMMAND, cli, processes_under

SMALL = ("--k", 2, "--r", 2, "--delta", 1)


def test_a_spreadsheets_topology_forms_the_same_network_as_a_clean_one(network, tmp_path):
    saved = tmp_path / "sites.csv"
    rows = "Our sites;;\r\n\r\nfrom;to;latency\r\nZürich;Köln;1,5\r\n;;\r\nKöln;New York;80,25\r\n"
    saved.write_bytes(rows.encode("utf-16"))
    clean = tmp_path / "clean.csv"
    clean.write_text("Zürich,Köln,1.5\nKöln,New York,80.25\n")
    network.local("up", "--topology", saved, *SMALL)
    network.local("up", "--topology", clean, *SMALL)
    assert network.json("Köln", "status")["neighbors"] == ["New York", "Zürich"]
    network["Zürich"].put("Köln:bucket/key", b"data")
    network.destroy("Köln")
    assert network["New York"].get("Köln:bucket/key") == b"data"
    assert b"home of K" in network.local("start", "Köln", status=1).stderr
    assert b"was not started" in network.local("up").stderr
    assert b"another topology" in network.local("up", "--k", 3, status=1).stderr
    assert b"no peer Bonn" in network.local("kill", "Bonn", status=1).stderr
    network.local("down")
    assert processes_under(network.folder) == []


def test_peers_find_each_other_when_every_port_has_changed(network):
    network.local("up", "--topology", "complete:2", *SMALL)
    old = {name: network[name].status().address for name in network.names}
    network.local("down")
    squatters = [socket.create_server(("127.0.0.1", int(a.split(":")[1]))) for a in old.values()]
    try:
        network.local("up")
    finally:
        for squatter in squatters:
            squatter.close()
    assert all(network[name].status().address != old[name] for name in old)
    assert not network["p2"].put("p1:bucket/key", b"data").unprotected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--k", 0], "at least 1 data member"),
        (["--delta", 5], "delta must be from 0 to r,"),
        (["--k", 245], "field exhausted"),
        (["--block-size", 100], "block size is 100"),
        (["--levels", 0], "the number of levels is 0"),
        (["--topology", "ring:1000"], "at most 256"),
        (["--topology", "no-such-file.csv"], "no-such-file.csv"),
        (["--topology", __file__], "line"),
    ],
)
def test_an_impossible_network_is_refused_before_anything_is_made(network, arguments, message):
    assert message in network.local("up", *arguments, status=1).stderr.decode()
    assert not network.folder.exists()


def test_the_demo_stores_the_users_files_and_leaves_nothing_behind(tmp_path):
    (tmp_path / "[red]big").write_bytes(content(1, 3_000_000))
    (tmp_path / "empty").touch()
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    environment = {**os.environ, "TMPDIR": str(scratch)}
    shown = cli("demo", "[red]big", "empty", cwd=tmp_path, env=environment).stdout.decode()
    assert "[red]big" in shown
    assert shown.count("read back 5 files, 8.6 MiB: every SHA-256 matches") == 3
    assert shown.count("1 along the decoding graph") == 2
    assert list(scratch.iterdir()) == processes_under(scratch) == []
    assert b"not a file" in cli("demo", tmp_path / "absent", status=1).stderr


@pytest.mark.parametrize(
    ("stop", "when"),
    [
        (signal.SIGINT, b"Starting"),
        (signal.SIGTERM, b"Deleting 2"),
        pytest.param(signal.SIGTERM, b"Starting", marks=pytest.mark.long),
        pytest.param(signal.SIGINT, b"Deleting 2", marks=pytest.mark.long),
    ],
)
def test_an_interrupted_demo_stops_every_process(tmp_path, stop, when):
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([*COMMAND, "demo"], env=environment, **pipes) as demo:
        assert any(when in line for line in demo.stdout)
        while not psutil.Process(demo.pid).children():
            assert demo.poll() is None
        demo.send_signal(stop)
        assert demo.stdout.read().endswith(b"error: interrupted\n")
    assert demo.returncode == 128 + stop
    assert list(tmp_path.iterdir()) == processes_under(tmp_path) == []
