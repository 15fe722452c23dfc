import os

from p2pstore.code.parameters import Parameters
from p2pstore.daemon.enrol import PeerSpec
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model import codec
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.host.system import system_runtime
from p2pstore.wire.identity import Identity
from tests.support.grid import until


def everyone(grid, knows):
    return until(lambda: all(knows(peer.mesh.directory) for peer in grid.peers.values()))


async def test_links_deaths_and_returns_reach_peers_that_are_far_away(grid):
    await grid.up("grid:6x1", k=2, r=2, delta=1)
    await grid.add(PeerSpec("alone", Parameters(2, 2, 1)))
    await grid.add(PeerSpec("far", Parameters(2, 2, 1)), ["p6"])
    far, p6 = grid.id("far"), grid.id("p6")
    await everyone(grid, lambda directory: directory.neighbors(far) == [p6])
    await grid.stop("far")
    await everyone(grid, lambda directory: not directory.alive(far))
    assert {p.name for p in (await grid["alone"].status()).peers if p.state == "dead"} == {"far"}
    await grid.start("far")
    await everyone(grid, lambda directory: directory.alive(far))


async def test_a_peer_that_is_wrongly_called_silent_refutes_it(grid):
    await grid.up("complete:3")
    directory, accused = grid.peers["p1"].mesh.directory, grid.id("p2")
    version = directory.record(accused).version
    directory.report_silence(accused, version)
    assert not directory.alive(accused)
    await everyone(grid, lambda d: d.alive(accused) and d.record(accused).version > version)


async def test_a_peer_on_a_new_address_is_found_by_its_identity(grid):
    await grid.up("grid:3x1")
    await grid.stop("p3")
    config = grid.home("p3") / "config.toml"
    config.write_text(config.read_text().replace("127.0.0.1:0", "localhost:0"))
    await grid.start("p3")
    await everyone(grid, lambda d: d.record(grid.id("p3")).address.startswith("localhost:"))
    await grid["p1"].put("p3:bucket/key", b"x")


async def test_only_a_peers_own_signature_changes_its_record(grid, tmp_path):
    await grid.up("complete:2")
    directory = grid.peers["p1"].mesh.directory
    genuine = directory.record(grid.id("p2"))
    changed = codec.replace(genuine, address="127.0.0.1:1", version=genuine.version + 1)

    def signed_by(secret, signer):
        identity = Identity(secret, signer, os.urandom(32))
        other = Directory(identity, Cell(system_runtime(), tmp_path / "unused"), changed)
        return other.statements([genuine.id])[0]

    tampered = codec.replace(directory.statements([genuine.id])[0], body=codec.encode(changed))
    directory.merge(
        [tampered, signed_by(grid.secret, "f" * 16), signed_by(os.urandom(32), genuine.id)]
    )
    assert directory.record(genuine.id) == genuine
    directory.merge([signed_by(grid.secret, genuine.id)])
    assert directory.record(genuine.id) == changed
