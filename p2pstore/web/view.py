"""What the page is sent, as JSON. Every field is present, even at its default."""

from collections.abc import Mapping

import msgspec

from p2pstore.mesh.gossip.directory import State
from p2pstore.model import codec
from p2pstore.web.distant import Answer
from p2pstore.web.snapshot import Snapshot
from p2pstore.wire.messages.cluster import Health
from p2pstore.wire.messages.control import Condition, Endpoints, PeerStatus
from p2pstore.wire.messages.mesh import PeerRecord


class Cluster(msgspec.Struct, frozen=True):
    """A peer and its cluster. With no `margin`, it has not told how its members are.

    `age_seconds` is that of a distant peer's answer. Of a `pool`, the members and the margin are
    disks.
    """

    id: str
    name: str
    address: str
    state: State
    k: int
    r: int
    margin: int | None
    members: tuple[Condition, ...]
    repairs: int
    age_seconds: int
    pool: bool


class Link(msgspec.Struct, frozen=True, order=True):
    """Between two ids: neighbors, or `partners` in a cycle."""

    a: str
    b: str
    partners: bool


def overview(
    snapshot: Snapshot, age_seconds: float, answers: Mapping[str, Answer], now: float
) -> bytes:
    """`clusters` takes the place of the status's `peers`, which has no bound."""
    status = snapshot.status
    return to_json(
        {
            "status": codec.replace(status, peers=(), endpoints=Endpoints(status.endpoints.s3)),
            "age_seconds": round(age_seconds, 1),
            "configured": snapshot.configured,
            "mended": snapshot.mended,
            "peers": len(status.peers),
            "clusters": [_cluster(r, told, answers.get(r.id), now) for r, told in snapshot.nearest],
            "links": _links([record for record, _ in snapshot.nearest]),
        }
    )


def to_json(value: object) -> bytes:
    return msgspec.json.encode(_spelled_out(value))


def _spelled_out(value: object) -> object:
    if isinstance(value, msgspec.Struct):
        value = msgspec.structs.asdict(value)
    if isinstance(value, dict):
        return {name: _spelled_out(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [_spelled_out(item) for item in value]
    if isinstance(value, str):  # A path can hold bytes that are not UTF-8.
        return value.encode(errors="backslashreplace").decode()
    return value


def _cluster(record: PeerRecord, told: PeerStatus, answer: Answer | None, now: float) -> Cluster:
    health: PeerStatus | Health = told
    age = 0
    if told.margin is None and told.state != "dead" and answer and answer.health:
        health, age = answer.health, int(now - answer.at)
    pool = health.disk_margin is not None
    return Cluster(
        record.id,
        told.name,
        told.address,
        told.state,
        record.terms.k,
        record.terms.r,
        health.disk_margin if pool else health.margin,
        health.members,
        health.repairs,
        age,
        pool,
    )


def _links(records: list[PeerRecord]) -> list[Link]:
    drawn = {record.id for record in records}
    found = {
        (min(record.id, agreement.peer), max(record.id, agreement.peer)): bool(agreement.cycle)
        for record in records
        for agreement in record.agreements
        if agreement.peer in drawn and agreement.takes is not None
    }
    return sorted(Link(a, b, partners) for (a, b), partners in found.items())
