"""Takes a new peer into a network.

The newcomer's home exists by now. Under the `join` command its peer runs no workers, so the network
hears only what these phases tell it.

| Phase | What happens | If it is cut short |
|---|---|---|
| Meeting | It learns the inviter's directory, and tells nothing | Nobody has heard of it |
| Linking | It proposes agreements, each stored before it is sent | A daemon repeats the proposals |
| Greeting | It gossips its record | Its neighbors spread it |
"""

from p2pstore.errors import P2PStoreError, RefusedError, UnreachableError
from p2pstore.mesh.agreements import releases, terms
from p2pstore.mesh.mesh import Mesh
from p2pstore.wire.messages.control import Joined


async def join(
    mesh: Mesh, address: str, neighbors: tuple[str, ...] | None, needy: tuple[str, ...] = ()
) -> Joined:
    """Enter the network through the peer at `address`. Return the neighbors, and what failed.

    If `neighbors` is None, link to peers until their deltas cover the loss of this whole site. If
    it is empty, link to none. Raise a RefusedError if the name is taken, if some peer would not
    understand the code, or if links were wanted and none was made. A newcomer that is refused
    leaves no trace in the network. It first links to the `needy`, by id, who lack its help.
    """
    inviter = await _meet(mesh, address)
    problems = await _link(mesh, inviter, neighbors, needy)
    problems += await _greet(mesh, inviter)
    return Joined(mesh.neighbor_names, tuple(problems))


async def _meet(mesh: Mesh, address: str) -> str:
    """Learn the directory of the peer at `address` without telling it anything; return its id."""
    inviter, name = await mesh.peer_at(address), mesh.directory.own.name
    await mesh.gossip.exchange(inviter, tell=False)
    if len(mesh.directory.named(name)) > 1:
        raise RefusedError(f"another peer is already named {name}: pick --name")
    if terms.parameters_of(mesh.agreements.terms).is_lean:
        releases.check_network(mesh.directory)
    return inviter


async def _link(
    mesh: Mesh, inviter: str, neighbors: tuple[str, ...] | None, needy: tuple[str, ...]
) -> list[str]:
    """Propose agreements and return the failures. Refuse if any was wanted and none is stored."""
    problems = []
    for peer in [*needy, *map(mesh.directory.find, neighbors or ())]:
        try:
            await mesh.link(peer)
        except P2PStoreError as error:
            problems.append(str(error))
    if neighbors == ():
        await _match_block(mesh, inviter)
    if neighbors is None:
        problems += await mesh.seeker.link_until(mesh.agreements.terms.k, inviter)
    if neighbors != () and not mesh.agreements.all:
        raise RefusedError("; ".join(problems) or "degree limit: no peer has room for a neighbor")
    return problems


async def _match_block(mesh: Mesh, inviter: str) -> None:
    """Take the inviter's block size if this peer may, so that later peers can link to both."""
    async with mesh.agreements.deciding():
        own, record = mesh.agreements.terms, mesh.directory.record(inviter)
        if record and own.min_block_bytes <= record.terms.block_bytes <= own.max_block_bytes:
            await mesh.agreements.set_block(record.terms.block_bytes)


async def _greet(mesh: Mesh, inviter: str) -> list[str]:
    """Save the directory and announce this peer. Return the error if the inviter is silent."""
    await mesh.directory.save()
    await mesh.gossip.greet()
    try:
        await mesh.gossip.exchange(inviter)
    except UnreachableError as error:
        return [str(error)]
    return []
