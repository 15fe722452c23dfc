import json
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import psutil
import trio

from p2pstore import Client
from p2pstore.lab.local import LocalNetwork
from tests.support import forked

COMMAND = [sys.executable, "-m", "p2pstore"]
FORK_COMMANDS = True
"""Off under --long, where every command starts an interpreter of its own."""


def cli(*arguments, status=0, stdin=b"", **options):
    """Run the command, and check its exit status and that it shows no traceback."""
    arguments = [*map(str, arguments)]
    if FORK_COMMANDS and not stdin and options.keys() <= {"cwd"}:
        done = forked.run(arguments, timeout=240, **options)
    else:
        done = subprocess.run(
            [*COMMAND, *arguments], input=stdin, capture_output=True, timeout=240, **options
        )
    assert done.returncode == status, done.stderr.decode()
    assert b"Traceback" not in done.stderr
    assert b"This is a bug" not in done.stderr
    return done


class Network:
    def __init__(self, folder):
        self.folder = folder
        self.warnings = []
        self._clients = {}
        self._cleanup = ExitStack()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._cleanup.close()
        network = LocalNetwork(self.folder)
        if network.exists:
            trio.run(lambda: network.down(kill=True))
            for log in self.folder.glob("*/peer.log"):
                assert "Traceback" not in log.read_text(), log.read_text()
            shutil.rmtree(self.folder)

    def __getitem__(self, name):
        if name not in self._clients:
            client = Client(self.home(name), on_warning=self.warnings.append)
            self._clients[name] = self._cleanup.enter_context(client)
        return self._clients[name]

    @property
    def names(self):
        return list(LocalNetwork(self.folder).blueprint.codes)

    def home(self, name):
        return self.folder / name

    def local(self, command, *arguments, **options):
        return cli("local", command, self.folder, *arguments, **options)

    def run(self, name, *arguments, **options):
        return cli("--home", self.home(name), *arguments, **options)

    def json(self, name, *arguments):
        return json.loads(self.run(name, *arguments, "--json").stdout)

    def pid(self, name):
        return LocalNetwork(self.folder).process(name).find().pid

    def erase(self, name, members):
        for index in members:
            shutil.rmtree(self.home(name) / "disks" / str(index))

    def destroy(self, name):
        self.local("kill", name)
        shutil.rmtree(self.home(name))

    @contextmanager
    def without_disks(self, erasures):
        """Move each named peer's first so many members away, for the length of the block."""
        disks = [
            self.home(n) / "disks" / str(i) for n, count in erasures.items() for i in range(count)
        ]
        for disk in disks:
            disk.rename(disk.with_suffix(".away"))
        try:
            yield
        finally:
            for disk in disks:
                disk.with_suffix(".away").rename(disk)
            for name in erasures:
                assert {member.state for member in self[name].status().members} == {"ok"}

    def received(self, name):
        return self[name].status().traffic.received_bytes


def processes_under(folder):
    found = psutil.process_iter(["cmdline"])
    return [p for p in found if any(str(folder) in part for part in p.info["cmdline"] or ())]
