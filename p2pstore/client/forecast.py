"""Asks a live peer what a lost one will come back without, before its daemon has ever run."""

from typing import NamedTuple

from p2pstore.client.losses import describe_losses
from p2pstore.daemon import enrol
from p2pstore.errors import P2PStoreError
from p2pstore.home.home import Home
from p2pstore.membership.restore import from_network
from p2pstore.model import codec
from p2pstore.runtime import tasks
from p2pstore.runtime.host.system import system_runtime
from p2pstore.wire.messages.control import Losses
from p2pstore.wire.messages.succession import Assess, Forecast
from p2pstore.wire.transport.links import Contact, Links


class Outlook(NamedTuple):
    """`losses` is None if nobody could check. The `warnings` say all of it in words."""

    losses: Losses | None
    warnings: tuple[str, ...]


async def forecast(home: Home, address: str) -> Outlook:
    """What the peer at `address` cannot decode for the one that was just restored in `home`.

    The restore stands whatever the answer, so a failure to get one is only a warning.
    """
    name = home.charter.name
    try:
        found = await _ask(home, address)
    except P2PStoreError as error:
        advice = f"Once {name} serves, `give-up` lists it"
        return Outlook(None, (f"could not check what cannot be decoded ({error}). {advice}",))
    # The restored peer is silent, so the doubts would name it whatever the state of the others.
    losses = codec.replace(found.losses, doubts=())
    if lines := describe_losses(losses):
        heading = (
            f"the other sites cannot decode this now. Once {name} serves, `give-up` tells whether "
            "it is lost:"
        )
        lines.insert(0, heading)
    return Outlook(losses, (*lines, *found.notes))


async def _ask(home: Home, address: str) -> Forecast:
    network = enrol.network_of(from_network.visitor(system_runtime(), home.charter.secret))
    async with tasks.background() as nursery:
        links = Links(network, nursery, lambda _: Contact(f"the peer at {address}", address))
        return await links.call(await links.meet(address), Assess(home.charter.id))
