import gc
import math
import os
import signal

import pytest
from hypothesis import settings

from tests.support import processes
from tests.support.grid import Grid
from tests.support.processes import Network

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

LONG_TIMEOUT_SECONDS = 1800


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run every sweep in full")


def pytest_configure(config):
    config.addinivalue_line("markers", "long: runs only with --long")
    config.addinivalue_line("markers", "threads: the grid's disks work in threads, so may block")
    processes.FORK_COMMANDS = not config.getoption("--long")
    # In each process that the tests start, numpy's pool of threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # Peers make millions of short-lived objects.
    # A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--long"):
        for item in items:
            item.add_marker(pytest.mark.timeout(LONG_TIMEOUT_SECONDS))
    else:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("long")])
        items[:] = [item for item in items if not item.get_closest_marker("long")]


def pytest_collection_finish():
    gc.freeze()  # What has been imported stays, so no collection need walk it again.


@pytest.fixture(scope="session")
def long(request):
    """Whether sweeps are to run in full."""
    return request.config.getoption("--long")


@pytest.fixture(scope="session")
def stride(long):
    """A sweep over crash points takes every so many. Odd, so that both parities come up."""
    return 1 if long else 5


@pytest.fixture
async def grid(request, tmp_path, nursery, long, monkeypatch):
    """Peers in this process, with real TLS sockets and real files."""
    # On a busy machine loopback can look slow, which would change the neighbors and helpers chosen.
    monkeypatch.setattr("p2pstore.mesh.agreements.terms._NEAR_SECONDS", math.inf)
    monkeypatch.setattr("p2pstore.wire.transport.timing._NEAR_MS", math.inf)
    made = Grid(tmp_path, nursery, threads=long or bool(request.node.get_closest_marker("threads")))
    yield made
    await made.close()


@pytest.fixture
def network(tmp_path):
    """Peer processes, driven through the command line."""
    with Network(tmp_path / "net") as made:
        yield made
