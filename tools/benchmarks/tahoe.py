"""A Tahoe-LAFS grid of ten storage nodes on loopback, measured through its web API."""

import http.client
import json
import os
import socket
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import NamedTuple

import psutil
from harness import MIB, environment, median_seconds, read_speed, report

NODES = 10
SETTINGS = [(3, "https"), (8, "https"), (3, "foolscap"), (8, "foolscap")]
SMALL_PUTS = 10
START_SECONDS = 300


class Figures(NamedTuple):
    put: float
    get: float
    small_puts: float
    idle_mib: float


def install():
    """A node's log port binds every interface and has no setting, so this copy is changed."""
    python = environment("tahoe", "tahoe-lafs==1.20.0")
    (source,) = python.parents[1].glob("lib/*/site-packages/allmydata/util/iputil.py")
    text = source.read_text().replace("s.bind(('', 0))", "s.bind(('127.0.0.1', 0))")
    if "s.bind(('127.0.0.1', 0))" not in text:
        sys.exit("Tahoe-LAFS cannot be kept on loopback")
    source.write_text(text)
    return python.with_name("tahoe")


def free_ports(count):
    with ExitStack() as held:
        bound = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [one.getsockname()[1] for one in bound]


def wait_for(what, look):
    deadline = time.monotonic() + START_SECONDS
    while time.monotonic() < deadline:
        with suppress(OSError):
            if found := look():
                return found
        time.sleep(0.2)
    sys.exit(f"Tahoe-LAFS: {what} did not come up")


class Grid:
    def __init__(self, folder):
        self.program, self.folder = install(), folder
        self.web_port, *self.ports = free_ports(NODES + 2)

    def create(self, kind, name, *options):
        command = [self.program, kind, *options, self.folder / name]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

    def listening(self):
        port = self.ports.pop()
        return f"--port=tcp:{port}:interface=127.0.0.1", f"--location=tcp:127.0.0.1:{port}"

    @contextmanager
    def running(self, name):
        """A node also stops when its standard input closes, so none outlives this process."""
        command, quiet = [self.program, "run", self.folder / name], subprocess.DEVNULL
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet) as node:
            try:
                yield psutil.Process(node.pid)
            finally:
                node.kill()

    def ask(self, method, path, body=None):
        with closing(http.client.HTTPConnection("127.0.0.1", self.web_port, timeout=600)) as web:
            web.request(method, path, body)
            response = web.getresponse()
            if response.status >= 300:
                raise OSError(f"Tahoe-LAFS answered {response.status}")
            return response.read()

    def is_connected(self):
        servers = json.loads(self.ask("GET", "/?t=json"))["servers"]
        states = [server["connection_status"].lower() for server in servers]
        return sum(state.startswith("connected") for state in states) == NODES

    def time_client(self, size):
        """Every put has new bytes: Tahoe skips an upload that it has seen."""
        data, caps = bytearray(os.urandom(size)), []

        def put(_):
            data[:16] = os.urandom(16)
            caps.append(self.ask("PUT", "/uri", data).decode())

        def put_small(_):
            for _ in range(SMALL_PUTS):
                self.ask("PUT", "/uri", os.urandom(4096))

        return (
            size / median_seconds(put) / 1e6,
            read_speed(lambda: self.ask("GET", f"/uri/{caps[-1]}"), data),
            SMALL_PUTS / median_seconds(put_small),
        )


def measure(folder, size):
    """The best of its settings, for each figure by itself."""
    print(f"Tahoe-LAFS 1.20, {size // MIB} MiB: put MB/s, get MB/s and 4 KiB puts a second")
    folder.mkdir()
    grid, results, idle_mib = Grid(folder), [], 0
    with ExitStack() as nodes:
        grid.create("create-introducer", "introducer", *grid.listening())
        nodes.enter_context(grid.running("introducer"))
        furl = wait_for("the introducer", (folder / "introducer/private/introducer.furl").read_text)
        joining, storage = f"--introducer={furl.strip()}", []
        for name in map(str, range(NODES)):
            grid.create("create-node", name, joining, "--webport=none", *grid.listening())
            storage.append(nodes.enter_context(grid.running(name)))
        for needed, transport in SETTINGS:
            name, web = (
                f"{transport}-{needed}",
                f"--webport=tcp:{grid.web_port}:interface=127.0.0.1",
            )
            shares = f"--shares-needed={needed}", f"--shares-happy={NODES}"
            grid.create("create-client", name, joining, web, *shares, f"--shares-total={NODES}")
            config, forced = folder / name / "tahoe.cfg", transport == "foolscap"
            section = f"[client]\nforce_foolscap = {forced}\n"
            config.write_text(config.read_text().replace("[client]\n", section))
            with grid.running(name):
                wait_for("the grid", grid.is_connected)
                idle_mib = idle_mib or statistics.median(n.memory_info().rss for n in storage) / MIB
                results.append(grid.time_client(size))
            print(f"  {needed} of {NODES}, {transport}:", *(f"{x:.1f}" for x in results[-1]))
    report("  memory of an idle storage node", idle_mib, "MiB")
    return Figures(*map(max, zip(*results, strict=True)), idle_mib)
