"""Runs pools of real daemons on memory file systems of unequal sizes, and checks what they promise.

It mounts them in a namespace of its own, so it needs `unshare`, and no rights.
"""

import argparse
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from p2pstore import Client, P2PStoreError, UnwritableError
from p2pstore.code import pooling

COMMAND = [sys.executable, "-m", "p2pstore"]
MB = 10**6
FOUR = {
    "office": [80, 80, 40, 40, 20, 20],
    "north": [40, 40, 20, 20],
    "south": [40, 30],
    "cabin": [80],
}
PERCENT = {"office": 70, "north": 15, "south": 10, "cabin": 5}
SMALL_BLOCK = 64 * 1024


def need(condition, complaint):
    if not condition:
        sys.exit(f"failed: {complaint}")


def content(name, size):
    return random.Random(name).randbytes(size)


class Sites(ExitStack):
    """Each site has a home, and disks that are file systems of their own."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.daemons = {}
        self.disks = {}
        self.clients = {}
        self.warnings = []
        self.callback(lambda: [self.unmount(name) for name in [*self.disks]])
        self.callback(lambda: [self.kill(name) for name in [*self.daemons]])

    def mount(self, name, megabytes):
        """Give a site one more disk, and return its path."""
        disks = self.disks.setdefault(name, [])
        (path := self.folder / name / f"disk{len(disks) + 1}").mkdir(parents=True)
        size = f"size={megabytes * MB},nr_inodes=0"
        subprocess.run(["mount", "-t", "tmpfs", "-o", size, "none", path], check=True)
        disks.append(path)
        return path

    def unmount(self, name):
        for path in self.disks.pop(name):
            subprocess.run(["umount", "--lazy", path], check=True)
        shutil.rmtree(self.folder / name)

    def options(self, name, sizes):
        return [part for size in sizes for part in ("--disk", self.mount(name, size))]

    def run(self, name, *arguments):
        words = [*COMMAND, "--home", self.folder / name / "home", *map(str, arguments)]
        done = subprocess.run(words, capture_output=True, text=True, timeout=600)
        need(done.returncode == 0, f"{name} {arguments[0]}: {done.stderr}")
        return done.stdout.strip()

    def token(self):
        return self.run(next(iter(self.daemons)), "invite")

    def add(self, name, sizes, *more):
        command = ["join", self.token()] if self.daemons else ["init"]
        self.run(name, *command, "--name", name, *self.options(name, sizes), *more)
        self.serve(name)

    def serve(self, name):
        home = self.folder / name / "home"
        with open(self.folder / f"{name}.log", "a") as log:
            self.daemons[name] = subprocess.Popen([*COMMAND, "--home", home, "serve"], stderr=log)
        self.until(lambda: self[name].status(), f"{name} does not start")

    def kill(self, name):
        (daemon := self.daemons.pop(name)).kill()
        daemon.wait()

    def __getitem__(self, name):
        if name not in self.clients:
            client = Client(self.folder / name / "home", on_warning=self.warnings.append)
            self.clients[name] = self.enter_context(client)
        return self.clients[name]

    @staticmethod
    def until(condition, complaint, seconds=120):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            with suppress(P2PStoreError):
                if condition():
                    return
            time.sleep(0.2)
        need(False, complaint)

    def settle(self):
        for name in self.daemons:
            self[name].sync(300)
        for name in self.daemons:
            self.until(lambda name=name: not self[name].status().problems, f"{name} is not well")

    def used(self, *names):
        return sum(shutil.disk_usage(path).used for name in names for path in self.disks[name])

    def received(self, *names):
        return sum(self[name].status().traffic.received_bytes for name in names)

    def check(self, reader, stored):
        for address, data in stored.items():
            need(self[reader].get(address) == data, f"{address} reads wrongly at {reader}")

    def lose_each_in_turn(self, sizes, stored):
        for name in sizes:
            self.kill(name)
            self.unmount(name)
            self.check(next(iter(self.daemons)), stored)
            self.run(name, "restore", self.token(), name, *self.options(name, sizes[name]))
            self.serve(name)
            self.settle()
            self.check(name, stored)


def one_disk_each(sites):
    sizes = {"a": [100], "b": [150], "c": [250]}
    for name in sizes:
        sites.add(name, sizes[name])
    stored = {f"{name}:data/file": content(name, 30 * MB) for name in sizes}
    for address, data in stored.items():
        sites[address[0]].put(address, data)
    sites.settle()
    cost, before = sites.used(*sizes) / sum(map(len, stored.values())), sites.received("a")
    sites.check("a", {"data/file": stored["a:data/file"]})
    traffic = sites.received("a") - before
    sites.lose_each_in_turn(sizes, stored)
    print(f"three sites with one disk each: {cost:.3f}x; {traffic} bytes received during a read")
    need(cost <= 1.6 and traffic < MB / 10, "it costs too much, or a read left its site")


def four_unequal(sites):
    described = ",".join(f"{n}={'+'.join(f'{size}GB' for size in s)}" for n, s in FOUR.items())
    amounts = ",".join(f"{name}={percent / 2}GB" for name, percent in PERCENT.items())
    options = "--stored", amounts, "--folders", sites.folder / "{site}" / "disk{n}", "--json"
    planned = sites.run("", "plan", "--suggest", described, "--placement", "home", *options)
    for command in json.loads(planned)["pools"]["commands"]:
        sites.options(name := command["site"], FOUR[name])
        words = [sites.token() if word == "TOKEN" else word for word in command["arguments"]]
        sites.run(name, *words)
        sites.serve(name)
    stored = {f"{name}:data/file": content(name, part * MB // 2) for name, part in PERCENT.items()}
    for address, data in stored.items():
        sites[address.partition(":")[0]].put(address, data)
    sites.settle()
    cost = sites.used(*FOUR) / sum(map(len, stored.values()))
    sites.lose_each_in_turn(FOUR, stored)
    print(f"four unequal sites, as planned: {cost:.3f}x")
    need(cost <= 2.2, "it costs too much")


def tenfold(sites):
    sizes, code = [40, 400, 400, 400, 200, 120], ("--k", 2, "--r", 2, "--delta", 1)
    sites.add("a", sizes, *code, "--block-size", 4 * SMALL_BLOCK)
    for name in ("b", "c"):
        sites.add(name, [3000], "--k", 2, "--r", 1, "--delta", 1)
    sites.settle()
    promised, data, count = sites["a"].status().capacity.free_bytes, content("", 4 * MB), 0
    with suppress(UnwritableError):
        while True:
            sites["a"].put(f"data/{count}", data)
            count += 1
    allowed, taken = 2 * MB * pooling.slot_bytes(sizes, 4, 1), count * len(data)
    print(f"disks that differ tenfold: {taken / allowed:.1%} of what their tolerance allows;")
    print(f"  status had promised {promised / taken:.1%} of what was then stored")
    need(not sites.warnings, sites.warnings[:1])
    need(taken >= 0.9 * allowed and abs(promised / taken - 1) <= 0.1, "too little, or mispredicted")
    sites["a"].delete_prefix("data/1")
    sites["a"].compact()
    sites.until(lambda: sites["a"].put("data/again", data), "deleting made no room")


def swap_under_kills(sites, rounds=4):
    """Site a's disks are swapped while it is killed, and its neighbors write into its parity."""
    rng, code = random.Random(0), ("--k", 2, "--r", 2, "--delta", 1, "--block-size", SMALL_BLOCK)
    for name in "abc":
        sites.add(name, [60, 80, 100, 120], *code)
    config = sites.folder / "a" / "home" / "config.toml"
    config.write_text(config.read_text().replace("second = 50", "second = 5"))
    stored = {f"a:data/{number}": content(number, 2 * MB) for number in range(10)}
    for address, data in stored.items():
        sites["a"].put(address, data)
    stop, kills, written = threading.Event(), 0, 0

    def write():
        nonlocal written
        while not stop.wait(0.2):
            address, data = f"{'bc'[written % 2]}:data/{written}", content(written, 200_000)
            sites[address[0]].put(address, data)
            stored[address], written = data, written + 1
            with suppress(P2PStoreError):
                sites["a"].get("data/0", length=1000)

    sites.settle()
    before = sites.received("b", "c")
    (writer := threading.Thread(target=write)).start()
    try:
        for old in sites.disks["a"][:rounds]:
            sites["a"].add_disk(sites.mount("a", 150))
            while str(old) in (disk.path for disk in sites["a"].disks()):
                with suppress(P2PStoreError):  # It has begun, and goes on by itself.
                    sites["a"].remove_disk(old, timeout=0)
                time.sleep(rng.uniform(0, 1.5))
                sites.kill("a")
                sites.serve("a")
                need((kills := kills + 1) < 50 * rounds, "the removal never ends")
            need(not [*old.iterdir()], f"{old} was not emptied")
    finally:
        stop.set()
        writer.join()
    sites.settle()
    # Each write sends the other writer half its bytes. The rest is gossip, audits and status.
    other = sites.received("b", "c") - before - written * 100_000
    sites.check("a", stored)
    need(sites["a"].scrub().mended == 0, "some shard was bad")
    sites.kill("a")
    sites.check("b", stored)
    print(f"{rounds} disks swapped under {kills} kills and {written} writes: nothing lost;")
    print(f"  the neighbors received {other} bytes beside those writes, as 40 MB of shards moved")
    need(other < 2 * MB, "data went to the neighbors")


PARTS = {part.__name__: part for part in (one_disk_each, four_unequal, tenfold, swap_under_kills)}


def main():
    parser = argparse.ArgumentParser(prog="tools/soak-disks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := {*options.parts} - PARTS.keys():
        parser.error(f"there is no part {min(unknown)}")
    if not options.inside:
        os.execvp("unshare", ["unshare", "-rm", sys.executable, *sys.argv, "--inside"])
    for name in options.parts or PARTS:
        with tempfile.TemporaryDirectory() as folder, Sites(Path(folder)) as sites:
            PARTS[name](sites)
            for log in Path(folder).glob("*.log"):
                need("Traceback" not in log.read_text(), log.read_text())


if __name__ == "__main__":
    main()
