"""Peers time their links by themselves, and read by the fastest. The clock is simulated."""

from random import Random

import pytest
import trio

from p2pstore.cli.decoding import graph_lines
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.lab.simulation.world import World


@pytest.mark.parametrize(("near", "far"), [("a", "b"), ("b", "a")])
async def test_a_read_waits_only_for_the_nearer_of_two_helpers(nursery, autojump_clock, near, far):
    world = World(Random(0), nursery, lambda _: None)
    await world.build(Cooperation(dict.fromkeys("xab", Parameters(3, 2, 1)), ["xa", "xb"]))
    sites = {site.name: site for site in world.sites}
    clients = {name: site.client(lambda _: None) for name, site in sites.items()}
    for name, client in clients.items():
        await client.put("bucket/key", name.encode() * 3000)
    world.switch.latency = lambda pair: 0.2 if sites[far].proves in pair else 0.016
    await trio.sleep(40)
    for member in (0, 1):
        sites["x"].unplug(member, for_good=True)

    explained = await clients["x"].explain("bucket/key")
    assert [(node.peer, node.link_ms) for node in explained.graph.children] == [(near, 32)]
    assert f"{near}, 32 ms away" in "".join(graph_lines(explained))
    assert await clients["x"].get("bucket/key") == b"x" * 3000
