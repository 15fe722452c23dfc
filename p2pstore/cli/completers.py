"""What Tab offers for a parameter. These never print, and offer nothing if they cannot tell."""

import os
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from pathlib import Path

import trio
import typer

from p2pstore.client.asynchronous import open_session
from p2pstore.client.session import Session
from p2pstore.errors import P2PStoreError
from p2pstore.names import Address
from p2pstore.wire.messages.control import GetStatus
from p2pstore.wire.messages.objects import ListBuckets, ListObjects
from p2pstore.wire.transport.control import default_home

_PATIENCE_SECONDS = 1.0


def addresses(context: typer.Context, incomplete: str) -> list[str]:
    """Peers, then buckets, then keys one folder at a time."""
    if "/" in incomplete:
        return _ask(context, lambda session: _keys(session, incomplete))
    peer, colon, _ = incomplete.rpartition(":")

    async def buckets(session: Session) -> list[str]:
        page = await session.call(ListBuckets(peer, brief=True))
        return [f"{peer}{colon}{bucket.name}/" for bucket in page.buckets]

    async def owners(session: Session) -> list[str]:
        status = await session.call(GetStatus())
        others = [p.name for p in status.peers] + [gone.name for gone in status.departed]
        return [f"{name}:" for name in (status.name, *others)]

    return _ask(context, buckets) if colon else _ask(context, buckets, owners)


async def _keys(session: Session, incomplete: str) -> list[str]:
    place = Address.of_prefix(incomplete)
    page = await session.call(ListObjects(place.peer, place.bucket, place.key, delimiter="/"))
    keys = [*page.prefixes, *(info.key for info in page.objects)]
    if page.more:
        # The shell would fill in what the first page has in common, which later keys may not.
        keys.append(place.key)
    return [f"{incomplete.partition('/')[0]}/{key}" for key in keys]


def peers(context: typer.Context) -> list[str]:
    async def others(session: Session) -> list[str]:
        status = await session.call(GetStatus())
        return [peer.name for peer in status.peers if peer.name != status.name]

    return _ask(context, others)


def local_peers(context: typer.Context) -> list[str]:
    from p2pstore.lab.local import LocalNetwork

    # Before an option that has no value yet, the arguments are left unassigned.
    folder = context.params.get("folder") or next(iter(context.args), ".")
    try:
        return [*LocalNetwork(_expanded(folder)).blueprint.codes]
    except (P2PStoreError, OSError):
        return []


def local_neighbors(context: typer.Context, incomplete: str) -> list[str]:
    before, comma, _ = incomplete.rpartition(",")
    return [before + comma + n for n in local_peers(context) if n not in before.split(",")]


def topologies(incomplete: str) -> list[str]:
    """An example of each form. The shell offers files by itself only if there is nothing else."""
    from p2pstore.lab.topology.builtin import FORMS

    forms = [form.example for form in FORMS.values() if form.example.startswith(incomplete)]
    files = (path.name + "/" * path.is_dir() for path in Path().glob("[!.]*"))
    return _as_text([*forms, *files]) if forms else []


def _ask(
    context: typer.Context, *questions: Callable[[Session], Awaitable[list[str]]]
) -> list[str]:
    """The answers that come in time. A peer that is frozen must not freeze the shell."""
    given = context.find_root().params.get("home")
    found: list[str] = []

    async def ask() -> None:
        with trio.move_on_after(_PATIENCE_SECONDS):
            home = _expanded(given) if given else default_home()
            async with open_session(home, lambda _: None) as session:
                for question in questions:
                    found.extend(await question(session))

    with suppress(P2PStoreError, OSError):
        trio.run(ask)
    return _as_text(found)


def _expanded(path: str | Path) -> Path:
    """The shell hands over the line as it was typed."""
    return Path(os.path.expandvars(os.path.expanduser(path)))


def _as_text(names: Iterable[str]) -> list[str]:
    """Control codes would reach the terminal, and a newline would make two names of one."""
    return sorted({name for name in names if name.isprintable()})
