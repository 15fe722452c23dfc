import pytest

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.enrol import PeerSpec
from p2pstore.lab.planning import usage
from p2pstore.lab.topology import load_topology
from tests.support import content


@pytest.mark.parametrize(("writers", "overhead"), [(5, 1.5), (3, 1.83), (1, 3.5)])
def test_uneven_fill_costs_what_the_limits_say_and_spreading_mends_it(writers, overhead):
    five = load_topology("complete:5").cooperation
    stored = dict.fromkeys(list(five.peers)[:writers], 10**9)
    assert round(usage.at_home(five, stored).overhead, 2) == overhead
    assert usage.spread(five, stored).overhead == 1.5


def test_partners_hold_parity_too():
    paper = load_topology("paper12", k=10, r=5, delta=1, levels=3).cooperation
    sites = usage.at_home(paper, {"p3": 100}).sites
    held = {name: site.disk_bytes for name, site in sites.items() if site.disk_bytes}
    assert held == {"p3": 150} | dict.fromkeys(["p2", "p4", "p8", "p9", "p10", "p11"], 50)


@pytest.mark.parametrize(
    ("placement", "model", "stored"),
    [
        ("home", usage.at_home, {"a": 3_000_000, "b": 2_000_000, "d": 1_000_000}),
        ("spread", usage.spread, {"b": 6_000_000}),
    ],
)
async def test_real_peers_use_the_disk_space_that_is_planned(grid, placement, model, stored):
    # d lends nothing, so it folds nothing of c's.
    codes = {"a": (2, 2, 1), "b": (3, 3, 2), "c": (2, 3, 1), "d": (2, 1, 0)}
    peers = {name: Parameters(*code) for name, code in codes.items()}
    path = Cooperation(peers, ["ab", "bc", "cd"])
    for name, own in peers.items():
        earlier = [other for other in path.neighbors[name] if other < name]
        await grid.add(PeerSpec(name, own, 2**18), earlier)
    for name, size in stored.items():
        await grid[name].create_bucket("bucket", placement=placement)
        await grid[name].put("bucket/key", content(name, size))
    await grid.sync()
    used = {name: sum(file.stat().st_size for file in grid.shard_files(name)) for name in peers}
    planned = {name: site.disk_bytes for name, site in model(path, stored).sites.items()}
    assert used == pytest.approx(planned, rel=0.03, abs=20_000)
