"""`init`, `invite`, `join` and `serve`, as an operator runs them."""

import json
import subprocess
import time
from contextlib import ExitStack

import pytest

from p2pstore import Client, UnreachableError
from tests.support.processes import COMMAND, cli

SMALL = ("--k", 2, "--r", 2, "--delta", 1)


@pytest.fixture
def serve():
    def start(home):
        process = subprocess.Popen([*COMMAND, "--home", home, "serve"], stderr=subprocess.DEVNULL)
        cleanup.enter_context(process)
        cleanup.callback(process.kill)
        while process.poll() is None:
            try:
                Client(home).close()
                return process
            except UnreachableError:
                time.sleep(0.05)
        raise AssertionError(f"serve exited with {process.returncode}")

    with ExitStack() as cleanup:
        yield start


def test_three_sites_form_a_network_and_outlive_one(tmp_path, serve):
    oslo, lyon, graz = (tmp_path / ("très long " * 12) / name for name in ("oslo", "lyon", "graz"))
    disks = [part for i in range(4) for part in ("--member", tmp_path / f'disk "{i}"')]
    cli("--home", oslo, "init", *SMALL, *disks)
    token = cli("--home", oslo, "invite").stdout
    founder = serve(oslo)
    assert b"already running" in cli("--home", oslo, "serve", status=1).stderr
    cli("--home", oslo, "put", "-", "notes/before", stdin=b"stored alone")

    cli("--home", lyon, "join", token.decode().strip(), *SMALL)
    serve(lyon)
    assert b"lyon, oslo" in cli("--home", graz, "join", "-", *SMALL, stdin=token).stdout
    serve(graz)
    cli("--home", oslo, "sync", "--timeout", 60)
    status = json.loads(cli("--home", oslo, "status", "--json").stdout)
    assert (status["neighbors"], status["hierarchy"]) == (["graz", "lyon"], [1, 4])

    founder.terminate()
    assert founder.wait() == 0
    assert cli("--home", graz, "get", "oslo:notes/before", "-").stdout == b"stored alone"


def test_a_join_that_fails_says_why_and_leaves_nothing_behind(tmp_path, serve):
    first, second = tmp_path / "first", tmp_path / "new" / "second"
    cli("--home", first, "init", *SMALL)
    token = cli("--home", first, "invite").stdout.decode().strip()

    def refusal(*arguments):
        done = cli("--home", second, "join", *arguments, status=1)
        assert not second.parent.exists()
        return done.stderr.decode()

    assert "nothing listens at 127.0.0.1" in refusal(token)
    serve(first)
    assert "not a whole invitation" in refusal(token[:-9])
    assert "already named first" in refusal(token, "--name", "first")
    assert "no peer named third" in refusal(token, "--neighbors", "third")
    assert "first refused: block size" in refusal(token, "--block-size", 8192)
    assert "delta must be from 0 to r," in refusal(token, "--delta", 5)
    assert "k + r is 12, but 1 members" in refusal(token, "--member", tmp_path / "disk")
    assert "cannot dial 0.0.0.0" in refusal(token, "--listen", "0.0.0.0:0")
    assert [
        peer["name"]
        for peer in json.loads(cli("--home", first, "status", "--json").stdout)["peers"]
    ] == ["first"]
    assert b"already a peer's home" in cli("--home", first, "init", status=1).stderr
