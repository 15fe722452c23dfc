"""`restore` stands even if nobody can say what will be missing."""

from p2pstore.client.forecast import forecast
from p2pstore.errors import UnsupportedError
from p2pstore.home.home import Home
from p2pstore.membership.give_up import LossAdmin
from p2pstore.runtime.host.system import SystemDisk
from tests.scenarios.losses.support import up


async def test_an_inviter_that_is_too_old_or_has_stopped_gives_only_a_warning(grid, monkeypatch):
    async def unknown(*_):
        raise UnsupportedError("no such method")

    monkeypatch.setattr(LossAdmin, "_on_assess", unknown)
    await up(grid)
    await grid.destroy("p1")
    await grid.restore("p1", start=False)
    home, stopped = Home.load(SystemDisk(), grid.home("p1")), grid.address("p3")
    await grid.stop("p3")
    for address, cause in ((grid.address("p2"), "no such method"), (stopped, stopped)):
        losses, (warning,) = await forecast(home, address)
        assert losses is None
        assert warning.startswith("could not check what cannot be decoded")
        assert cause in warning
