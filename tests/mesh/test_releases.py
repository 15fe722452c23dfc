"""No lean code reaches a peer that has not said that it understands one."""

import pytest

from p2pstore import RefusedError
from p2pstore.code.parameters import Parameters
from p2pstore.daemon import enrol
from p2pstore.home.home import Home
from p2pstore.wire import capabilities

LEAN, USUAL = Parameters(2, 1, 1), Parameters(2, 3, 2)


def spec(name, code):
    return enrol.PeerSpec(name, code, 16384)


@pytest.fixture
def earlier(monkeypatch):
    """The names of the peers that start without capabilities."""
    names, record = set(), Home.record

    def of_its_release(home, *arguments):
        with monkeypatch.context() as patch:
            if home.charter.name in names:
                patch.setattr(capabilities, "OWN", ())
            return record(home, *arguments)

    monkeypatch.setattr(Home, "record", of_its_release)
    return names


async def change_release(grid, name):
    await grid.restart(name)
    for other in grid.peers.keys() - {name}:
        await grid.peers[other].mesh.meet(grid.address(name))


async def test_a_lean_peer_joins_only_once_even_distant_peers_are_upgraded(grid, earlier):
    earlier.add("p3")
    await grid.up("complete:3", k=2, r=3, delta=2)
    arguments = grid.home("lean"), spec("lean", LEAN), enrol.invite(grid.home("p1")), ["p1"]
    with pytest.raises(RefusedError, match="upgrade p3 first"):
        await enrol.join(*arguments)
    assert not grid.home("lean").exists()
    assert not any(peer.mesh.directory.named("lean") for peer in grid.peers.values())
    earlier.clear()
    await change_release(grid, "p3")
    assert (await enrol.join(*arguments)).neighbors == ("p1",)


@pytest.mark.parametrize("neighbor", ["lean", "usual"])
async def test_a_newcomer_of_an_earlier_release_is_told_to_upgrade(grid, earlier, neighbor):
    await grid.add(spec("usual", USUAL))
    await grid.add(spec("lean", LEAN), ["usual"])
    earlier.add("old")
    invitation = enrol.invite(grid.home("usual"))
    with pytest.raises(RefusedError, match="upgrade old first"):
        await enrol.join(grid.home("old"), spec("old", USUAL), invitation, [neighbor])
    assert len(grid.peers[neighbor].mesh.agreements.all) == 1


async def test_a_peer_that_went_back_can_be_linked_to_all_but_a_lean_one(grid, earlier):
    await grid.add(spec("hub", USUAL))
    for name, code in {"old": USUAL, "usual": USUAL, "lean": LEAN}.items():
        await grid.add(spec(name, code), ["hub"])
    earlier.add("old")
    await change_release(grid, "old")
    for asker, other in (("lean", "old"), ("old", "lean")):
        with pytest.raises(RefusedError, match="upgrade old first"):
            await grid[asker].link(other)
        assert len(grid.peers[asker].mesh.agreements.all) == 1
    await grid["old"].link("usual")
    assert grid.peers["old"].mesh.neighbor_names == ("hub", "usual")


async def test_a_split_into_a_lean_half_waits_for_every_peer_to_be_upgraded(grid, earlier):
    earlier.add("p3")
    await grid.up("ring:4", k=2, r=3, delta=2)
    with pytest.raises(RefusedError, match="upgrade p3 first"):
        await grid.split("p1", "half", k=1, r=1, delta=1)
    assert not grid.home("half").exists()
    assert not any(peer.mesh.directory.lineage.divisions for peer in grid.peers.values())
    earlier.clear()
    await change_release(grid, "p3")
    await grid.split("p1", "half", k=1, r=1, delta=1)
    assert (await grid["half"].status()).hierarchy[0] == 0


def test_member_processes_are_never_given_a_lean_half(network):
    code = "--k", 2, "--r", 2, "--delta", 2
    network.local("up", "--topology", "complete:1", *code, "--member-processes")
    refusal = network.local("split", "p1", "half", status=1).stderr.decode()
    assert "the member process at tcp://" in refusal
    assert network["p1"].status().k == 2
