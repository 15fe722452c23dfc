"""Networks of pools, set up by the planner's own commands or with no code named at all."""

import json
import shutil
from contextlib import ExitStack

import pytest

from p2pstore import Client
from tests.support import content
from tests.support.daemons import daemon
from tests.support.processes import cli

FOUR = "office=2x8TB+2x4TB+2x2TB,north=2x4TB+2x2TB,south=4TB+3TB,cabin=8TB"
PERCENT = {"office": 70, "north": 15, "south": 10, "cabin": 5}
BLOCK = 64 * 1024


class Sites:
    """Each has a folder, with its home and its disks in it."""

    def __init__(self, folder):
        self.folder = folder
        self.serving = {}
        self.warnings = []

    def run(self, name, *arguments, **options):
        return cli("--home", self.folder / name / "home", *arguments, **options)

    def enrol(self, name, arguments):
        """Run an `init` or a `join`, and serve. Returns what it printed."""
        token = self.serving and self.run(next(iter(self.serving)), "invite").stdout.decode()
        done = self.run(name, *(token.strip() if x == "TOKEN" else x for x in arguments))
        self.serving[name] = stack = ExitStack()
        home = self.folder / name / "home"
        stack.enter_context(daemon(self.folder / f"{name}.log", "--home", home, "serve"))
        return done.stdout.decode()

    def client(self, name):
        return Client(self.folder / name / "home", on_warning=self.warnings.append)

    def destroy(self, name):
        self.serving.pop(name).close()
        shutil.rmtree(self.folder / name)

    def shard_bytes(self):
        files = self.folder.glob("*/disk*/**/rows/*/*")
        return sum(file.stat().st_size for file in files if file.is_file())


@pytest.fixture
def sites(tmp_path):
    made = Sites(tmp_path)
    yield made
    with ExitStack() as cleanup:
        for stack in made.serving.values():
            cleanup.push(stack)


@pytest.mark.parametrize("placement", ["home", "spread"])
def test_four_unequal_sites_cost_what_was_planned_and_outlive_the_largest(sites, placement):
    amounts = ",".join(f"{name}={100 * percent}GB" for name, percent in PERCENT.items())
    folders = sites.folder / "{site}" / "disk{n}"
    options = "--stored", amounts, "--placement", placement, "--folders", folders, "--json"
    plan = json.loads(cli("plan", "--suggest", FOUR, *options).stdout)["pools"]
    for command in plan["commands"]:
        # Small blocks let little data fill many rows. The others adopt the founder's.
        small = ["--block-size", BLOCK] * (not sites.serving)
        sites.enrol(command["site"], [*command["arguments"], *small])

    stored = {name: content(name, percent * 150_000) for name, percent in PERCENT.items()}
    for name, data in stored.items():
        if plan["bucket_command"]:
            sites.run(name, *("data" if x == "BUCKET" else x for x in plan["bucket_command"]))
        with sites.client(name) as client:
            client.put("data/file", data)
    for name in stored:
        with sites.client(name) as client:
            client.sync(60)
            assert client.status().problems == ()
    assert sites.warnings == []
    cost = sites.shard_bytes() / sum(map(len, stored.values()))
    assert 0.98 * plan["overhead"] < cost < min(2.2, 1.15 * plan["overhead"])

    sites.destroy("office")
    with sites.client("cabin") as client:
        assert {name: client.get(f"{name}:data/file") for name in stored} == stored


def test_three_sites_with_one_disk_and_no_flags_outlive_one_at_one_and_a_half_times(sites):
    said = [
        sites.enrol(name, [*command, "--name", name, "--disk", sites.folder / name / "disk"])
        for name, command in (("a", ["init"]), ("b", ["join", "TOKEN"]), ("c", ["join", "TOKEN"]))
    ]
    assert all("Chose k=2 r=1 delta=1. Alone, it survives no lost disk." in x for x in said)
    assert ["does not yet survive the loss of its site" in x for x in said] == [True, True, False]
    stored = {name: content(name, 4 * 2**20) for name in "abc"}
    for name, data in stored.items():
        with sites.client(name) as client:
            client.put("data/file", data)
            client.sync(60)
    assert 1.5 < sites.shard_bytes() / sum(map(len, stored.values())) < 1.6
    sites.destroy("a")
    with sites.client("b") as client:
        assert {name: client.get(f"{name}:data/file") for name in stored} == stored
