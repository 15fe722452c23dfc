"""The metrics. Anybody who reaches the port may read them, so they name no bucket, key or path."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import get_args

import psutil
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import generate_latest

from p2pstore.mesh.gossip.directory import State
from p2pstore.web.snapshot import Snapshot
from p2pstore.wire.messages.control import Condition, Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


@dataclass(frozen=True)
class Metrics:
    snapshot: Snapshot
    age_seconds: float
    s3_requests: Mapping[tuple[str, int], int] | None

    def render(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        status = self.snapshot.status
        identity = {"name": status.name, "id": status.id, "kernel": status.kernel}
        identity |= {"k": str(status.k), "r": str(status.r), "delta": str(status.delta)}
        info = GaugeMetricFamily("p2pstore_peer_info", "The peer and its code.", labels=[*identity])
        info.add_metric([*identity.values()], 1)
        yield info
        yield _gauge("status_age_seconds", "The age of these figures.", self.age_seconds)
        yield from _protection(self.snapshot)
        yield from _members(self.snapshot)
        yield from _peers(status)
        yield from _bytes(status)
        yield from _capacity(status)
        yield from _disks(status)
        if self.s3_requests is not None:
            requests = CounterMetricFamily(
                "p2pstore_s3_requests", "S3 requests answered.", labels=["operation", "code"]
            )
            for (operation, code), count in sorted(self.s3_requests.items()):
                requests.add_metric([operation, str(code)], count)
            yield requests
        yield from _process()


def _protection(snapshot: Snapshot) -> Iterator[Metric]:
    status, (alone, helped) = snapshot.status, snapshot.configured
    now, owed = status.protection, status.owed
    yield _gauge("protection_whole", "1 if protection is as configured.", not status.problems)
    yield _gauge("problems", "The ways in which protection is reduced.", len(status.problems))
    yield _gauge("warnings", "What needs attention, such as little room.", len(status.warnings))
    yield _gauges(
        "protection_margin_members",
        "How many more members the weakest row can lose. Below 0, it has lost too many.",
        "decoding",
        [("alone", now.alone), ("with_help", now.with_help)],
    )
    yield _gauges(
        "protection_configured_members",
        "The margin when nothing is wrong.",
        "decoding",
        [("alone", alone), ("with_help", helped)],
    )
    yield _gauge("owed_folds", "Folds that neighbors have yet to take.", owed.folds)
    yield _gauge("owed_unfolds", "Pieces that wait to be unfolded and dropped.", owed.unfolds)
    yield _gauge("owed_repairs", "Rows that lack a shard on a member which is there.", owed.repairs)


def _members(snapshot: Snapshot) -> Iterator[Metric]:
    conditions = snapshot.conditions
    counts = [(condition, conditions.count(condition)) for condition in get_args(Condition)]
    yield _gauges("members", "This peer's members in each state.", "state", counts)
    each = [(str(index), condition == "ok") for index, condition in enumerate(conditions)]
    yield _gauges("member_ok", "1 if the member is there, whole and writable.", "member", each)
    yield CounterMetricFamily("p2pstore_rebuilt_shards", "Shards rebuilt.", snapshot.mended)


def _peers(status: Status) -> Iterator[Metric]:
    states = Counter(peer.state for peer in status.peers)
    counts = [(state, states[state]) for state in get_args(State)]
    yield _gauges("peers", "The network's peers in each state, with this one.", "state", counts)
    departed = Counter[str](gone.state for gone in status.departed)
    under_way = [(state, departed[state]) for state in ("leaving", "evicting")]
    yield _gauges("departing_peers", "Departures under way.", "state", under_way)
    names = {*status.neighbors, *(partner.name for partner in status.partners)}
    # Two series with the same labels would spoil the scrape, and two peers can have one name.
    namesakes = Counter(peer.name for peer in status.peers)
    helpers = {
        peer.name if namesakes[peer.name] == 1 else f"{peer.name} at {peer.address}": peer
        for peer in status.peers
        if peer.name in names
    }
    yield _gauges(
        "helper_up",
        "1 if the neighbor or partner answers.",
        "peer",
        [(name, peer.state == "alive") for name, peer in helpers.items()],
    )
    margins = {n: p.margin if p.disk_margin is None else p.disk_margin for n, p in helpers.items()}
    yield _gauges(
        "helper_margin_members",
        "How many more members the neighbor or partner can lose and still decode alone.",
        "peer",
        [(name, margin) for name, margin in margins.items() if margin is not None],
    )


def _bytes(status: Status) -> Iterator[Metric]:
    usage, traffic = status.usage, status.traffic
    yield _gauge("piece_bytes", "The size of this cluster's own pieces.", usage.piece_bytes)
    yield _gauge("shard_bytes", "The size of all its shard files.", usage.shard_bytes)
    yield _gauge(
        "overhead_ratio",
        "Shard bytes over piece bytes, with the helpers that answer. Absent with no data.",
        status.overhead,
    )
    yield CounterMetricFamily("p2pstore_sent_bytes", "Sent to peers.", traffic.sent_bytes)
    yield CounterMetricFamily(
        "p2pstore_received_bytes", "Received from peers.", traffic.received_bytes
    )


def _capacity(status: Status) -> Iterator[Metric]:
    capacity = status.capacity
    assert capacity, "only a peer of an earlier release has none"
    yield _gauge(
        "capacity_free_bytes", "How much more fits with full protection.", capacity.free_bytes
    )
    yield _gauge(
        "capacity_unknown_sites", "Sites that cannot tell their room.", len(capacity.unknown)
    )
    least: dict[str, int] = {}  # Two peers can have one name.
    for site in capacity.sites:
        if site.free_bytes is not None:
            least[site.name] = min(site.free_bytes, least.get(site.name, site.free_bytes))
    yield _gauges(
        "capacity_site_free_bytes",
        "How much more of its data fits at a site.",
        "peer",
        least.items(),
    )
    yield _gauge("lent_bytes", "Parity that it has only for others.", capacity.lent_bytes)
    yield _gauge("shared_bytes", "Its own parity that serves others too.", capacity.shared_bytes)
    yield _gauge("lendable_bytes", "How much more it can lend.", capacity.lendable_bytes)
    yield _gauge("lend_limit_bytes", "The most that it lends, if set.", capacity.lend_limit_bytes)
    yield _gauge("keep_bytes", "The data of its own that it keeps room for.", capacity.keep_bytes)
    yield _gauge("refused_peers", "Neighbors whose folds it refuses.", len(capacity.refusing))


def _disks(status: Status) -> Iterator[Metric]:
    disks = [(str(position), disk) for position, disk in enumerate(status.disks)]
    used, free = [(n, d.used_bytes) for n, d in disks], [(n, d.free_bytes) for n, d in disks]
    yield _gauges("disk_used_bytes", "What the pool has on the disk.", "disk", used)
    yield _gauges("disk_free_bytes", "What puts may still use of it.", "disk", free)


def _process() -> Iterator[Metric]:
    """Under the usual names. prometheus-client's own collector has them only on Linux."""
    process = psutil.Process()
    memory, times = process.memory_info(), process.cpu_times()
    yield GaugeMetricFamily("process_resident_memory_bytes", "Resident memory.", memory.rss)
    yield GaugeMetricFamily("process_open_fds", "Open file descriptors.", process.num_fds())
    yield GaugeMetricFamily(
        "process_start_time_seconds", "The start, as Unix time.", process.create_time()
    )
    yield CounterMetricFamily(
        "process_cpu_seconds", "User and system CPU time.", times.user + times.system
    )


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    return GaugeMetricFamily(f"p2pstore_{name}", meaning, value)


def _gauges(name: str, meaning: str, label: str, values: Iterable[tuple[str, float]]) -> Metric:
    family = GaugeMetricFamily(f"p2pstore_{name}", meaning, labels=[label])
    for text, value in values:
        family.add_metric([text], value)
    return family
