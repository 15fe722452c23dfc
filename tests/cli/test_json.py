"""`--json` gives one document on standard output, and changes no exit status."""

import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import trio
import typer
from blake3 import blake3

from p2pstore.cli import output
from p2pstore.cli.lab import demo
from p2pstore.cli.main import app
from p2pstore.client.asynchronous import open_session
from p2pstore.lab.demo import Sample, Stored, Verified
from p2pstore.lab.local import LocalNetwork
from p2pstore.wire.messages.objects import Attributes, Explanation, PutObject
from tests.support.processes import COMMAND, Network, cli

REPORT_NOTHING = {
    "bucket create",
    "local down",
    "local kill",
    "local start",
    "member serve",
    "s3 key revoke",
    "serve",
}
CODE = ("--k", 1, "--r", 2, "--delta", 1)


def document(done):
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("json") / "net") as made:
        made.up = document(made.local("up", "--topology", "complete:1", *CODE, "--json"))
        yield made


def test_every_command_takes_json_unless_it_reports_nothing():
    def without_json(command, *path):
        if hasattr(command, "commands"):
            for name, inner in command.commands.items():
                yield from without_json(inner, *path, name)
        elif not any("--json" in parameter.opts for parameter in command.params):
            yield " ".join(path)

    assert {*without_json(typer.main.get_command(app))} - REPORT_NOTHING == set()


def test_trees_are_summed_up_also_when_a_file_fails(net, tmp_path):
    (tmp_path / "a").write_bytes(b"12345")
    put = net.json("p1", "put", "-r", tmp_path, "tree/")
    assert put == {"objects": 1, "size": 5, "problems": [], "warnings": []}
    assert net.json("p1", "get", "--range", "1-2", "tree/a", tmp_path / "b")["size"] == 2
    net["p1"].put("tree/../escape", b"")
    got = document(net.run("p1", "get", "-r", "tree/", tmp_path / "out", "--json", status=1))
    assert (got["objects"], got["size"], len(got["problems"])) == (1, 5, 1)
    assert net.json("p1", "rm", "-r", "tree") == {"deleted": 2, "warnings": []}


def test_an_object_never_shares_standard_output_with_json(net):
    assert net.run("p1", "get", "tree/a", "/dev/stdout", "--json", status=2).stdout == b""


def test_stat_shows_the_etag_and_the_headers(net):
    headers = (("content-type", "text/plain"), ("x-amz-meta-note", "é\x1b[2J"))

    async def put():
        attributes = Attributes(b"\1" * 16, headers)
        async with open_session(net.home("p1")) as session:
            await session.call(PutObject("", "meta", "k", 0, blake3().digest(), b"", attributes))

    trio.run(put)
    stat = net.json("p1", "stat", "meta/k")
    assert (stat["etag"], stat["headers"]) == ("01" * 16, dict(headers))
    lines = [line.split() for line in net.run("p1", "stat", "meta/k").stdout.decode().splitlines()]
    assert lines[-3:] == [["etag", "01" * 16], [*headers[0]], [headers[1][0], r"é\x1b[2J"]]


def test_ls_loads_nothing_heavy(net):
    net["p1"].put("small/key", b"x")
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "--home", net.home("p1")]
    done = subprocess.run([*command, "ls", "small", "--json"], capture_output=True, check=True)
    assert [found["key"] for found in document(done)] == ["key"]
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.decode().splitlines()}
    assert not loaded & {"numpy", "rich", "networkx", "cryptography", "p2pstore.daemon"}


def test_changes_to_a_network_are_reported(net):
    [peer] = net.up["peers"]
    assert (peer["name"], peer["home"], net.up["not_started"]) == ("p1", str(net.home("p1")), [])
    added = document(net.local("add", "new", "--neighbors", "p1", "--json"))
    assert (added["name"], added["neighbors"], added["problems"]) == ("new", ["p1"], [])
    linked = net.json("p1", "link", "new")
    assert (linked["neighbors"], linked["survives_site_loss"]) == (["new"], True)
    net.run("p1", "compact")  # Or it may begin by itself, and be work that is outstanding below.
    net.run("p1", "sync")
    net.erase("p1", [2])
    assert net.json("p1", "member", "replace", "--missing") == {"members": [2], "outstanding": []}

    trio.run(LocalNetwork(net.folder).kill, "new")
    put = document(net.run("p1", "put", "-", "owed/key", "--json", stdin=b"abc"))
    assert (put["size"], "not yet protected by new" in put["warnings"][0]) == (3, True)
    sync = document(net.run("p1", "sync", "--timeout", 0, "--json", status=1))
    assert (sync["synced"], "owed" in sync["problem"]) == (False, True)
    assert net.json("p1", "evict", "new")["heir"] == "p1"


def test_a_new_home_is_reported_and_a_plain_failure_prints_nothing(tmp_path):
    home = tmp_path / "é home"
    made = document(cli("--home", home, "init", "--name", "solo", *CODE, "--json"))
    assert made == {"name": "solo", "home": str(home)}
    assert cli("--home", home, "sync", "--json", status=1).stdout == b""


def test_the_demo_is_summed_up(capsys):
    samples = [Sample(Path("/a"), "p1", "0", 1, "ab")]
    verified = Verified(samples, Counter(graph=1), 7, Explanation(True, "graph"))
    output.print_json(demo._summary(["Starting", Stored(samples, 9), "Deleting", verified]))
    summary = json.loads(capsys.readouterr().out)
    [read] = summary["reads"]
    assert (summary["files"][0]["path"], summary["shard_bytes"]) == ("/a", 9)
    assert (read["step"], read["methods"], read["crossed_bytes"]) == ("Deleting", {"graph": 1}, 7)
