import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest
from blake3 import blake3

from p2pstore.code import kernel
from tests.support import content
from tests.support.processes import COMMAND, Network, cli

DATA = content("cli", 2_500_000)


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("cli") / ("déjà vu " * 15).strip()) as network:
        network.local("up", "--topology", "complete:3", "--k", 2, "--r", 2, "--delta", 1)
        network["p1"].put("fixed/data", DATA)
        yield network


def tree(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_a_file_goes_in_and_out_through_any_peer(net, tmp_path):
    (tmp_path / "in").write_bytes(DATA)
    done = net.run("p2", "put", tmp_path / "in", "p3:files/a/b")
    assert done.stdout == done.stderr == b""
    net.run("p1", "get", "p3:files/a/b", tmp_path / "out")
    net.run("p3", "get", "files/a/b", tmp_path)
    assert tree(tmp_path) == {"in": DATA, "out": DATA, "b": DATA}
    stat = net.json("p1", "stat", "p3:files/a/b")
    assert (stat["size"], stat["blake3"]) == (len(DATA), blake3(DATA).hexdigest())
    listed = net.json("p3", "ls")
    assert [(item["bucket"], item["key"], item["size"]) for item in listed] == [
        ("files", "a/b", len(DATA))
    ]
    net.run("p1", "rm", "p3:files/a/b")
    assert net.json("p3", "ls", "files") == []


def test_standard_input_and_output_stream(net):
    net.run("p1", "put", "-", "pipes/data", stdin=DATA)
    environment = {**os.environ, "P2PSTORE_HOME": str(net.home("p1"))}
    assert cli("get", "pipes/data", "-", env=environment).stdout == DATA
    assert cli("get", "pipes/data", "/dev/stdout", env=environment).stdout == DATA


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("0-0", DATA[:1]),
        ("5-2200000", DATA[5:2200001]),
        ("2499990-9999999", DATA[-10:]),
        ("7-", DATA[7:]),
    ],
    ids=["first", "across pieces", "past the end", "open"],
)
def test_a_range_includes_both_ends(net, text, wanted):
    assert net.run("p2", "get", "p1:fixed/data", "-", "--range", text).stdout == wanted


def test_a_tree_comes_back_as_it_went_in_and_small_files_share_segments(net, tmp_path):
    files = {f"d{i % 7}/한 {i}%+:.txt": content(i, i) for i in range(1100)} | {"big": DATA}
    for name, data in files.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_bytes(data)
    os.mkfifo(tmp_path / "in" / "pipe")
    assert b"skipped" in net.run("p2", "put", "-r", tmp_path / "in", "trees/copy/").stderr
    keys = [item["key"] for item in net.json("p1", "ls", "p2:trees/co")]
    assert keys == sorted(f"copy/{name}" for name in files)
    assert len(list(net.home("p2").glob("disks/0/rows/*/*"))) < len(files) / 4
    net.run("p1", "get", "-r", "p2:trees/copy", tmp_path / "out")
    assert tree(tmp_path / "out") == files

    net["p2"].put("trees/copy-2019", b"a sibling")
    net.run("p2", "rm", "-r", "trees/copy")
    assert [item["key"] for item in net.json("p2", "ls", "trees")] == ["copy-2019"]
    assert b"--prefix" in net.run("p2", "rm", "-r", "trees/copy", status=1).stderr
    net.run("p2", "rm", "--prefix", "trees/copy")
    assert net.json("p2", "ls", "trees") == []


def test_every_key_is_its_own_and_none_is_written_outside_the_destination(net, tmp_path):
    good = ["a", "caf\u00e9", "cafe\u0301", "x\x1b[31m\ny", "-r", "é" * 100]
    bad = ["a/", "a/b", "b//c", "../x", "/root", "link/x", "nul\0", "é" * 512]
    for key in good + bad:
        net["p1"].put(f"names/{key}", key.encode())
    assert [item["key"] for item in net.json("p1", "ls", "names")] == sorted(good + bad)
    shown = net.run("p1", "ls", "names").stdout
    assert (shown.count(b"\n"), b"\x1b" in shown) == (len(good + bad), False)

    out, elsewhere = tmp_path / "out", tmp_path / "elsewhere"
    out.mkdir()
    elsewhere.mkdir()
    (out / "link").symlink_to(elsewhere)
    complaints = net.run("p1", "get", "-r", "names", out, status=1).stderr.decode()
    assert tree(tmp_path) == {f"out/{key}": key.encode() for key in good}
    assert [key for key in bad if repr(key) not in complaints] == []


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["get", "fixed/absent", "out"], 1, "there is no object p1:fixed/absent"),
        (["stat", "absent/key"], 1, "there is no object p1:absent/key"),
        (["rm", "fixed/absent"], 1, "there is no object"),
        (["explain", "fixed/absent"], 1, "there is no object"),
        (["ls", "absent"], 1, "no bucket named absent"),
        (["get", "-r", "fixed/absent/", "out"], 1, "no key starts with"),
        (["get", "p9:fixed/data", "out"], 1, "no peer named p9"),
        (["get", "fixed", "out"], 1, "has no key"),
        (["put", "-", "Not_A_Bucket/key"], 1, "cannot name a bucket"),
        (["put", "-", "fixed/" + "k" * 1025], 1, "at most 1024 bytes"),
        (["put", "-", "fixed/\udcff"], 1, "not valid UTF-8"),
        (["put", "absent", "fixed/key"], 1, "absent: No such file"),
        (["put", ".", "fixed/key"], 1, "use put -r"),
        (["get", "fixed/data", "/dev/full"], 1, "No space left"),
        (["get", "fixed/data", "out", "--range", "2500000-2500001"], 1, "has 2500000 bytes"),
        (["get", "fixed/data", "out", "--range", "9-1"], 2, "FIRST-LAST"),
        (["put"], 2, "Missing argument"),
    ],
)
def test_bad_input_gets_a_clear_error_and_no_file(net, tmp_path, arguments, status, message):
    assert message in net.run("p1", *arguments, status=status, cwd=tmp_path).stderr.decode()
    assert list(tmp_path.iterdir()) == []


def test_a_home_without_a_peer_is_named(tmp_path):
    assert b"no peer is running in" in cli("--home", tmp_path, "ls", status=1).stderr
    assert b"run `init` or `join`" in cli("--home", tmp_path, "serve", status=1).stderr


def test_status_and_explain_read_well(net):
    shown = net.run("p1", "status").stdout.decode()
    assert f"kernel     {kernel.name()}" in shown
    assert "mends 1 lost member alone; with help, the whole site" in shown
    with net.without_disks({"p1": 3}):
        assert "disks/2): missing" in net.run("p1", "status").stdout.decode()
        shown = net.run("p1", "explain", "fixed/data").stdout.decode()
    assert "is read along the decoding graph" in shown
    assert "└─ p" in shown


def test_a_progress_bar_appears_on_a_terminal(net, tmp_path):
    screen, terminal = pty.openpty()
    arguments = ["--home", net.home("p1"), "get", "fixed/data", tmp_path / "out"]
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen([*COMMAND, *arguments], stderr=terminal, env=environment) as process:
        os.close(terminal)
        shown = b""
        with open(screen, "rb", buffering=0) as reader, suppress(OSError):
            while data := reader.read(4096):
                shown += data
    assert (process.returncode, b"2.4/2.4 MiB" in shown) == (0, True)


def test_neither_the_daemon_nor_the_client_loads_what_it_does_not_need():
    def loaded(module):
        code = f"import json, sys, {module}; print(json.dumps(list(sys.modules)))"
        return set(json.loads(subprocess.check_output([sys.executable, "-c", code])))

    assert not loaded("p2pstore.daemon.process, p2pstore.cli.main") & {
        "galois",
        "numba",
        "networkx",
    }
    assert not loaded("p2pstore.cli.main") & {"numpy", "cryptography"}
