"""A network of real processes loses every home."""

import shutil

import trio

from p2pstore.lab.local import LocalNetwork
from tests.support import content
from tests.support.processes import cli

PAIRS = """
links = [["p1", "p2"], ["p3", "p4"]]
[defaults]
k = 2
r = 4
delta = 1
[[cycles]]
between = [["p1", "p2"], ["p3", "p4"]]
"""


def lose_every_home(network, names):
    for name in names:
        network.local("kill", name)
    for name in names:
        (network.home(name) / "disks").rename(network.folder / f"disks-of-{name}")
        shutil.rmtree(network.home(name))


def restore(network, kit, name, *options):
    disks = sorted((network.folder / f"disks-of-{name}").iterdir(), reverse=True)
    return network.run(name, "restore", "--kit", kit, name, "--member", *disks, *options)


def serve(network, name):
    """As `serve` alone does, which `local start` would help to find the others."""
    trio.run(LocalNetwork(network.folder).process(name).start)


def shape(network, name):
    status = network.json(name, "status")
    departed = [(peer["name"], peer["heir"]) for peer in status["departed"]]
    return status["id"], status["neighbors"], status["hierarchy"], status["partners"], departed


def test_old_kits_bring_back_splits_departures_and_every_object(network, tmp_path):
    network.local("up", "--topology", "complete:5", "--k", 4, "--r", 4, "--delta", 2)
    kits = {name: tmp_path / f"{name}.kit" for name in ("p1", "p2", "p5")}
    for name, kit in kits.items():
        network.run(name, "recovery-kit", kit)
    stored = {f"{name}:bucket/key": content(name, 300_000) for name in network.names}
    for address, data in stored.items():
        network[address[:2]].put(address, data)
    key = network.json("p1", "s3", "key", "create")
    network.run("p3", "leave", "--heir", "p2")
    network.destroy("p4")
    network.run("p1", "evict", "p4")
    network.local("split", "p1", "half")
    kits["half"] = kits["p1"]
    for name in kits:
        network.run(name, "sync")
    before = {name: shape(network, name) for name in kits}

    lose_every_home(network, kits)
    for name in ("half", "p5", "p2", "p1"):
        restore(network, kits[name], name)
        serve(network, name)
    for name in kits:
        network.run(name, "sync")
    for name in kits:
        network.run(name, "status", "--check")
        assert shape(network, name) == before[name]
        assert {address: network[name].get(address) for address in stored} == stored
    assert key["access_key"] in network.run("p1", "s3", "key", "list").stdout.decode()

    network["p2"].put("p3:bucket/later", b"later")
    network.destroy("p2")
    assert network["half"].get("p3:bucket/later") == b"later"
    assert network["half"].get("p2:bucket/key") == stored["p2:bucket/key"]


def test_sites_with_a_level_find_each_other_at_new_addresses(network, tmp_path):
    (topology := tmp_path / "pairs.toml").write_text(PAIRS)
    network.local("up", "--topology", topology)
    names, kit = network.names, tmp_path / "kit"
    kit.write_bytes(network.run("p1", "recovery-kit", "-").stdout)
    for name in names:
        network[name].put("bucket/key", content(name, 50_000))
    before = {name: shape(network, name) for name in names}
    assert any(partners for *_, partners, _ in before.values())

    lose_every_home(network, names)
    moved = ("--listen", "127.0.0.1:0")
    for name in ("p3", "p1"):
        assert b"meet HOST:PORT" in restore(network, kit, name, *moved).stderr
        serve(network, name)
    address = network.json("p3", "status")["address"]
    network.run("p1", "meet", address)
    for name in ("p4", "p2"):
        assert restore(network, kit, name, *moved, "--meet", address).stderr == b""
        serve(network, name)
    for name in names:
        network.run(name, "sync")
        assert shape(network, name) == before[name]
    network.destroy("p1")
    assert network["p3"].get("p1:bucket/key") == content("p1", 50_000)


def test_init_asks_for_a_kit_and_restore_names_a_slip_in_it(tmp_path):
    home, kit = tmp_path / "oslo", tmp_path / "kit"
    assert b"recovery-kit FILE" in cli("--home", home, "init").stdout
    assert b"inside the home" in cli("--home", home, "recovery-kit", home / "kit").stderr
    kit.write_text((home / "kit").read_text().replace("03: ", "03: 7"))
    restoring = ("--home", tmp_path / "new", "restore")
    assert b"line 03 has a typing slip" in cli(*restoring, "--kit", kit, "oslo", status=1).stderr
    cli(*restoring, "oslo", status=2)
    cli(*restoring, "--kit", kit, "token", "oslo", status=2)

    (home / "identity").unlink()
    cli("--home", home, "restore", "--kit", "-", "oslo", stdin=(home / "kit").read_bytes())
    assert '"disks/11"' in (home / "config.toml").read_text()
