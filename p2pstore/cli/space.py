"""A peer's capacity in words, for `status` and `capacity`."""

from p2pstore.cli.output import size
from p2pstore.wire.messages.control import LIMITS, Capacity, describe_limit


def summary(capacity: Capacity) -> list[tuple[str, str]]:
    bound = "at most " if capacity.unknown else ""
    limit = describe_limit(capacity.limited_by, capacity.cause)
    lent = f"{size(capacity.lent_bytes)} of parity for others"
    if capacity.lend_limit_bytes is not None:
        lent += f", of at most {size(capacity.lend_limit_bytes)}"
    if capacity.shared_bytes:
        lent += f"; they also share {size(capacity.shared_bytes)} of its own"
    kept = f"room for {size(capacity.keep_bytes)} of its own data"
    return [
        ("free", f"{bound}{size(capacity.free_bytes)} more with full protection, {limit}"),
        *(("", f"cannot tell: {doubt}") for doubt in capacity.unknown),
        ("lent", lent),
        *([("kept", kept)] if capacity.keep_bytes else []),
    ]


def sites(capacity: Capacity) -> list[tuple[str, str, str]]:
    rows = [("SITE", "ROOM FOR", "LIMITED BY")]
    for site in capacity.sites:
        room = "?" if site.free_bytes is None else size(site.free_bytes)
        rows.append((site.name, room, site.doubt or LIMITS.get(site.cause, site.cause)))
    return rows
