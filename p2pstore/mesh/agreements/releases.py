"""Keeps lean codes, in which r = δ, and peers that do not understand them out of one network.

| Given | A peer without the capability |
|---|---|
| A record with a lean code | Passes it on, but can neither restore that peer nor change levels |
| A proposal or an acceptance from its peer | Fails, and the proposal is repeated for ever |
| A division with a lean half | Drops each record, and fails each request, that has it |

Divisions reach every peer, in the records of the halves and of their neighbors. So the whole
network must have the capability, and not only the peers that are linked.
"""

from collections.abc import Iterable

from p2pstore.errors import RefusedError
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model.lineage import Division
from p2pstore.wire import capabilities
from p2pstore.wire.messages.mesh import Declined, PeerRecord

_NAMED = 5


def has_lean_half(division: Division) -> bool:
    return any(division.half(side).is_lean for side in division.sides)


def outdated(records: Iterable[PeerRecord]) -> list[str]:
    """Return the names of the peers that do not say that they understand lean codes."""
    return sorted(r.name for r in records if capabilities.LEAN not in r.capabilities)


def check_network(directory: Directory) -> None:
    """Raise a RefusedError, which names the peers to upgrade, unless a lean code may be added."""
    if names := outdated(directory.records):
        more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
        raise RefusedError(
            "a code whose delta equals r needs a later release at every peer: upgrade "
            f"{', '.join(names[:_NAMED])}{more} first, or keep delta below r"
        )


def objection(directory: Directory, other: PeerRecord) -> Declined | None:
    """Return why `other` must be upgraded before it is linked to this peer, if it must.

    A peer that is in the network already is refused only by those that it would fail on, so that
    one which has gone back to an earlier release can still replace a neighbor.
    """
    if not outdated([other]):
        return None
    concerned = [directory.own] if directory.linked(other.id) else directory.records
    divided = any(map(has_lean_half, directory.lineage.divisions))
    if divided or any(record.terms.delta == record.terms.r for record in concerned):
        return Declined(
            "outdated",
            f"the release of {other.name} does not understand codes whose delta equals r, which "
            f"this network has: upgrade {other.name} first",
        )
    return None
