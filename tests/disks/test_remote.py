"""Members that are served over the wire, beside members that are directories."""

import shutil
from contextlib import closing

import pytest
from cryptography import x509

from p2pstore import ChangedError, NotFoundError, RefusedError, UnreachableError
from p2pstore.daemon import enrol
from p2pstore.daemon.member_process import open_member
from p2pstore.disks.remote import messages
from p2pstore.runtime.host.system import SystemDisk
from p2pstore.wire.transport.links import Contact, Links
from p2pstore.wire.transport.tls import TlsNetwork
from tests.support import content


@pytest.fixture
async def served(grid, tmp_path):
    """p1's member 0 is served from the folder `remote`. Gives the address."""
    await grid.up()
    await grid["p1"].put("bucket/key", content(1, 40_000))
    grid.erase("p1", [0])
    async with open_member(tmp_path / "remote", enrol.invite_member(grid.home("p1"), 0)) as address:
        assert (await grid["p1"].replace_member(0, f"tcp://{address}")).outstanding == ()
        yield address


def links_as(nursery, authority, pem_file):
    return Links(TlsNetwork(authority, pem_file), nursery, lambda name: Contact(name, ""))


async def test_a_cluster_mixes_directories_and_remote_members(grid, served, tmp_path):
    await grid["p1"].put("bucket/later", content(2, 40_000))
    await grid.restart("p1")
    assert (await grid["p1"].status()).problems == ()
    for name in ("p2", "p3", "p4"):
        await grid.stop(name)
    grid.erase("p1", [1, 2])
    assert await grid.contents("p1", "bucket") == {
        "key": content(1, 40_000),
        "later": content(2, 40_000),
    }
    assert not any(grid.secret in path.read_bytes() for path in (tmp_path / "remote").glob("p2p*"))


async def test_a_wiped_remote_member_waits_for_replace(grid, served, tmp_path):
    shutil.rmtree(tmp_path / "remote")
    await grid["p1"].put("bucket/later", b"x")
    assert (await grid["p1"].status()).members[0].state == "missing"
    assert not (tmp_path / "remote").exists()
    assert (await grid["p1"].replace_member()).outstanding == ()
    assert len(list((tmp_path / "remote").glob("rows/0/*"))) == 2


async def test_status_says_that_a_remote_members_disk_is_locked(grid, served, tmp_path):
    (tmp_path / "remote").rename(tmp_path / "aside")
    await grid["p1"].status()
    with closing(SystemDisk().lock(tmp_path / "aside")):
        (tmp_path / "aside").rename(tmp_path / "remote")
        assert (await grid["p1"].status()).members[0].state.startswith("in use by another")


async def test_a_members_credentials_open_nothing_else(grid, served, tmp_path, nursery):
    credentials = enrol.invite_member(grid.home("p1"), 1)
    (tmp_path / "member.pem").write_bytes(credentials.pem)
    authority = x509.load_der_x509_certificate(credentials.authority)
    as_member = links_as(nursery, authority, tmp_path / "member.pem")
    as_other_peer = links_as(nursery, authority, grid.home("p2") / "run" / "tls.pem")
    for links, address in [
        (as_member, grid.address("p1")),
        (as_member, served),
        (as_other_peer, served),
    ]:
        with pytest.raises(UnreachableError):
            await links.meet(address)


async def test_a_request_of_an_earlier_session_is_refused(grid, served, tmp_path, nursery):
    authority = x509.load_der_x509_certificate(enrol.invite_member(grid.home("p1"), 0).authority)
    await grid.stop("p1")
    links = links_as(nursery, authority, grid.home("p1") / "run" / "tls.pem")
    member = await links.meet(served)
    earlier = (await links.call(member, messages.Attach())).session
    await links.call(member, messages.Attach())
    with pytest.raises(ChangedError):
        await links.call(member, messages.RemoveShard(earlier, 0, current=True))
    assert (tmp_path / "remote/rows/0/0").exists()


async def test_a_folder_is_served_only_with_credentials_of_its_own(grid, served, tmp_path):
    for error, folder, index in [
        (NotFoundError, tmp_path / "unmounted", None),
        (RefusedError, tmp_path / "remote", None),
        (RefusedError, grid.member("p1", 1), 2),
    ]:
        with pytest.raises(error):
            async with open_member(folder, index and enrol.invite_member(grid.home("p1"), index)):
                pass
    assert not (tmp_path / "unmounted").exists()
