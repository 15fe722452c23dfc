"""`status` and `sync`."""

from collections import Counter
from typing import Annotated

import typer

from p2pstore.cli import output, space
from p2pstore.cli.options import Json
from p2pstore.cli.output import counted, size
from p2pstore.cli.running import with_client
from p2pstore.client.asynchronous import SYNC_SECONDS, AsyncClient
from p2pstore.errors import P2PStoreError
from p2pstore.wire.messages.control import Status


def status(
    context: typer.Context,
    as_json: Json = False,
    check: Annotated[
        bool, typer.Option("--check", help="Exit with 1 if protection is not whole.")
    ] = False,
) -> None:
    """Show this peer's members, neighbors and protection."""
    report = with_client(context, AsyncClient.status)
    if as_json:
        output.print_json(report)
    else:
        _print(report)
    if check and report.problems:
        raise P2PStoreError(
            f"protection is below what was configured: {'; '.join(report.problems)}"
        )


def _print(report: Status) -> None:
    output.say(
        f"{report.name} at {report.address}: {'DEGRADED' if report.problems else 'all is well'}"
    )
    output.print_columns(_summary(report), indent="  ")
    for problem in report.problems:
        output.say(f"  problem: {problem}")
    for warning in report.warnings:
        output.say(f"  warning: {warning}")
    for reason in report.owed.reasons:
        output.say(f"  waiting: {reason}")
    output.say("peers")
    roles = dict.fromkeys(report.neighbors, "neighbor")
    roles |= {partner.name: f"partner at level {partner.level}" for partner in report.partners}
    rows: list[tuple[str, ...]] = [
        (peer.name, peer.state, peer.address, roles.get(peer.name, "")) for peer in report.peers
    ]
    rows += [(gone.name, gone.state, f"heir {gone.heir}", "") for gone in report.departed]
    output.print_columns(rows, indent="  ")


def _summary(report: Status) -> list[tuple[str, str]]:
    usage, traffic, owed = report.usage, report.traffic, report.owed
    work = [
        counted(owed.folds, "fold"),
        counted(owed.unfolds, "unfold"),
        counted(owed.repairs, "repair"),
    ]
    states = sorted(Counter(worker.state for worker in report.workers).items())
    code = f"k={report.k} r={report.r} delta={report.delta}, blocks of {size(report.block_bytes)}"
    return [
        ("code", code),
        ("kernel", report.kernel),
        *_protection(report),
        ("stored", f"{size(usage.piece_bytes)} of its own, in {size(usage.shard_bytes)} of shards"),
        *(space.summary(report.capacity) if report.capacity else []),
        (
            "overhead",
            f"{report.overhead:.2f}x, with its neighbors" if report.overhead else "no data yet",
        ),
        ("owed", ", ".join(work)),
        *((each.operation, f"{each.name}: {each.phase}") for each in report.operations),
        *([("workers", ", ".join(f"{n} {state}" for state, n in states))] if states else []),
        ("traffic", f"{size(traffic.sent_bytes)} sent, {size(traffic.received_bytes)} received"),
        *([("s3", report.endpoints.s3)] if report.endpoints.s3 else []),
        *([("page", report.endpoints.web)] if report.endpoints.web else []),
    ]


def _protection(report: Status) -> list[tuple[str, str]]:
    """In a pool, everything but the hierarchy itself is counted in disks."""
    noun, now = "disk" if report.pool else "member", report.protection
    alone, *_, helped = report.tolerance if report.pool else report.hierarchy
    site = f"{helped}, so NOT the loss of the whole site"
    site = "the whole site" if report.hierarchy[-1] >= report.k + report.r else site
    more = [f"{count} more" if count >= 0 else "none" for count in (now.alone, now.with_help)]
    working = sum(member.state == "ok" for member in report.members)
    mends = f"mends {counted(alone, f'lost {noun}')} alone"
    return [
        ("hierarchy", f"{report.hierarchy}: {mends}; with help, {site}"),
        ("now", f"the weakest row can lose {more[0]} alone, and {more[1]} with help"),
        (f"{noun}s", f"{working} of {len(report.members)} working"),
    ]


def sync(
    context: typer.Context,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", min=0)] = SYNC_SECONDS,
    as_json: Json = False,
) -> None:
    """Wait until this peer owes no fold, unfold or repair."""

    async def work(client: AsyncClient) -> None:
        try:
            await client.sync(timeout)
        except P2PStoreError as error:
            output.report(as_json, {"synced": False, "problem": str(error)})
            raise
        output.report(as_json, {"synced": True, "problem": ""})

    with_client(context, work)
