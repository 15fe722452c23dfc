import inspect
import io
import threading

import pytest

import p2pstore
from p2pstore import AsyncClient, Client, InvalidError, P2PStoreWarning, UnreachableError
from tests.support import content


@pytest.fixture
def pair(network):
    network.local("up", "--topology", "complete:2", "--k", 1, "--r", 2, "--delta", 1)
    return network


def test_the_blocking_client_has_every_method_of_the_async_one():
    def methods(kind):
        public = (name for name in vars(kind) if not name.startswith("_") and name != "close")
        return {name: inspect.signature(getattr(kind, name)).parameters for name in public}

    assert methods(Client) == methods(AsyncClient)
    assert len(methods(Client)) == 33
    assert all(hasattr(p2pstore, name) for name in p2pstore.__all__)


def test_a_client_streams_warns_and_outlives_a_restart_of_its_peer(pair):
    data, steps = content(1, 5_000_000), []
    with Client(pair.home("p1")) as client:
        client.put("bucket/key", io.BytesIO(data), progress=lambda done, _: steps.append(done))
        assert (sum(steps), len(steps) > 1) == (len(data), True)
        pair.local("kill", "p1")
        with pytest.raises(UnreachableError):
            client.stat("bucket/key")
        pair.local("start", "p1")
        assert client.get_file("bucket/key", received := io.BytesIO()).size == len(data)
        assert received.getvalue() == data

        pair.local("kill", "p2")
        with pytest.warns(P2PStoreWarning, match="not yet protected by p2"):
            client.put("bucket/other", bytearray(b"x"))
        assert [(b.name, b.objects) for b in client.buckets()] == [("bucket", 2)]
        for wrong in ("text", io.StringIO("text")):
            with pytest.raises(InvalidError, match="binary"):
                client.put("bucket/key", wrong)
    with pytest.raises(InvalidError, match="closed"):
        client.status()
    assert "p2pstore" not in {thread.name for thread in threading.enumerate()}


def test_a_source_that_fails_midway_leaves_the_old_version(pair):
    class Failing(io.BytesIO):
        def read(self, size):
            if self.tell() > 2_000_000:
                raise OSError("the source broke")
            return super().read(size)

    pair["p1"].put("bucket/key", b"old")
    with pytest.raises(OSError, match="the source broke"):
        pair["p1"].put("bucket/key", Failing(bytes(9_000_000)))
    assert pair["p1"].get("bucket/key") == b"old"


def test_no_peer_is_an_error_at_once(tmp_path):
    with pytest.raises(UnreachableError, match="no peer is running"):
        Client(tmp_path)
