import runpy
from argparse import Namespace
from pathlib import Path

import pytest
import trio

from p2pstore import connect
from p2pstore.lab import changes
from p2pstore.lab.local import LocalNetwork
from tests.scenarios.losses.support import SMALL

TOOLS = Path(__file__).parents[3] / "tools" / "benchmarks"


@pytest.fixture
def soak(network, monkeypatch):
    """Runs so many rounds on three sites, and says whether any failed."""
    monkeypatch.syspath_prepend(TOOLS)
    network.local("up", *SMALL[:-2], "--block-size", 131072)
    run = runpy.run_path(TOOLS / "soak_restore.py")["soak"]
    return lambda rounds: trio.run(
        run, LocalNetwork(network.folder), Namespace(rounds=rounds, seed=0)
    )


def test_sites_destroyed_under_writes_are_rebuilt_and_lose_nothing(soak, capsys):
    assert not soak(2), capsys.readouterr().out
    assert "2 sites destroyed and rebuilt" in capsys.readouterr().out


@pytest.mark.long
def test_the_soak_fails_if_a_key_is_not_what_was_acknowledged(soak, network, monkeypatch, capsys):
    restore = changes.restore

    async def restore_and_meddle(local, name):
        await restore(local, name)
        async with connect(network.home(name), on_warning=lambda _: None) as client:
            for number in range(4):
                await client.put(f"near/{number}", b"never sent by the soak")

    monkeypatch.setattr(changes, "restore", restore_and_meddle)
    assert soak(1)
    assert "holds a value of size 22" in capsys.readouterr().out
