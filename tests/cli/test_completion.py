"""Tab in an interactive bash, on a terminal."""

import os
import pty
import select
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import trio

from p2pstore.cli import completion
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.lab.blueprint import Blueprint
from p2pstore.lab.local import LocalNetwork

pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="there is no bash")

ODD = "a b$(echo x)`echo y`*'\"!\\é;@=:z"


class Bash:
    """`p2pstore` is the real command for Tab, and prints its arguments for Enter."""

    def __init__(self, folder, script):
        self._terminal, theirs = pty.openpty()
        (folder / "script").write_text(script)
        self._process = subprocess.Popen(
            ["bash", "--norc", "--noprofile", "-i"],
            stdin=theirs,
            stdout=theirs,
            stderr=theirs,
            cwd=folder,
            start_new_session=True,
            env=os.environ | environment(folder),
        )
        os.close(theirs)
        self.type(
            "source ./script; p2pstore() { if [[ $_P2PSTORE_SHELL ]]; then command p2pstore; "
            "else printf '\\1'; printf '%s\\2' \"$@\"; printf '\\3'; fi; }; p2pstore"
        )

    def type(self, keys):
        """The arguments that these keys and Enter come to."""
        os.write(self._terminal, f"{keys}\n".encode())
        shown = b""
        while b"\3" not in shown:
            assert select.select([self._terminal], [], [], 60)[0], shown
            shown += os.read(self._terminal, 65536)
        return shown.decode().partition("\1")[2].split("\2")[:-1]

    def close(self):
        self._process.kill()
        self._process.wait()
        os.close(self._terminal)


def environment(folder):
    return {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "HOME": str(folder),
        "P2PSTORE_HOME": str(folder / "none"),
        "INPUTRC": os.devnull,
        "TERM": "dumb",
        "LC_ALL": "C.UTF-8",
    }


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    install = "p2pstore --install-completion && cat ~/.bash_completions/p2pstore.sh >&2; exit $?"
    env = os.environ | environment(folder)
    done = subprocess.run(["bash", "-c", install], env=env, capture_output=True, check=True)
    return done.stderr.decode()


@pytest.fixture
def bash(tmp_path, script):
    with closing(Bash(tmp_path, script)) as shell:
        yield shell


async def test_addresses_are_completed_a_step_at_a_time_and_stay_text(grid, bash):
    await grid.up("complete:2", k=1, r=2)
    for key in (f"dir/{ODD}", "dir/a\nb", "dir/a\x1b[2J", "other"):
        await grid["p2"].put(f"photos/{key}", b"")

    async def completed(keys):
        return (await trio.to_thread.run_sync(bash.type, f"p2pstore --home ~/p1 {keys}"))[3:]

    assert await completed("get p2\t\td\t\tnext") == [f"p2:photos/dir/{ODD}", "next"]
    assert await completed('rm "p2:photos/dir/a b\\$\t') == [f"p2:photos/dir/{ODD}"]
    assert await completed("leave --heir=\t") == ["--heir=p2"]


def test_commands_local_peers_and_topologies_are_completed(bash, tmp_path):
    peers = dict.fromkeys(["oslo", "new york"], Parameters())
    LocalNetwork(tmp_path / "net").create(Blueprint.of(Cooperation(peers, [])))
    assert bash.type("p2pstore local ki\tnet n\t") == ["local", "kill", "net", "new york"]
    assert bash.type("p2pstore local add net x --neighbors oslo,\t")[-1] == "oslo,new york"
    assert bash.type("p2pstore plan pap\t") == ["plan", "paper12"]
    assert bash.type("p2pstore put scr\t") == ["put", "script"]


def test_a_peer_that_is_absent_or_frozen_offers_nothing_and_says_nothing(tmp_path, monkeypatch):
    (tmp_path / "frozen" / "run").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as frozen:
        frozen.bind("frozen/run/control")
        frozen.listen()
        for home in ("absent", "frozen"):
            asking = {"_P2PSTORE_SHELL": "bash", "_P2PSTORE_LINE": f"p2pstore --home {home} ls "}
            env = os.environ | environment(tmp_path) | asking
            done = subprocess.run(["p2pstore"], env=env, capture_output=True, timeout=30)
            assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


@pytest.mark.parametrize(
    ("shell", "typed", "replies"),
    [
        ("bash", "a\\", ["a\\ b\\'"]),
        ("bash", "'a", ["'a b'\\'''"]),
        ("zsh", "a\\ ", ["a b'"]),
        ("fish", shlex.quote("a b"), ["a b'"]),
    ],
)
def test_a_word_may_be_cut_short_anywhere(monkeypatch, shell, typed, replies):
    monkeypatch.setattr(completion, "_candidates", lambda *_: ["a b'", "other"])
    assert completion._replies(None, shell, f"p2pstore ls {typed}", typed) == replies
